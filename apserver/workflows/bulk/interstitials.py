"""Solutes that sit between a crystal's sites: where a structure has them, and cells with them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings, distances_to
from apserver.runtime.arrays import Floats, Ints
from apserver.workflows.bulk.cells import LEAST_SHARE, SHELLS, SOLUTE_ATOMS, Cells
from apserver.workflows.bulk.motif import Motif

HOSTS = 14  # the nearest, whose distances tell one kind of hole from another
SAMPLE = 200  # solutes
GRID = 24  # points along each edge, which include every third, quarter and eighth
MOST_HOLES = 6  # of one kind, for each site; more are points of no special symmetry
FITS = 0.1  # misfit of those distances, within which a solute is in a hole
NEARLY = 0.03  # more misfit than the least, within which a kind of hole is as good
ROOM = 0.5  # atomic spacings, from any place of a solute to the nearest site
JUMPS = 3  # of different lengths, that are fitted
APART = 0.8  # atomic spacings, which two solutes keep
PAIRED = 0.3  # share of the solutes that are put close to another; chance would give too few


class Solute(NamedTuple):
    """An interstitial element."""

    element: str
    share: float  # of the structure's atoms, for those that are in its hole
    distances: Floats  # (HOSTS,) from that hole, in atomic spacings


def interstitial(structure: Structure, element: str, motif: Motif) -> Solute:
    """Find the kind of hole in a crystal that most atoms of an element are in."""
    is_own = structure.species == structure.elements.index(element)
    is_host = motif.occupancy.sum(axis=0)[structure.species] > 0
    around = Surroundings(structure, 3 * motif.spacing)
    own = np.random.default_rng(0).permutation(np.flatnonzero(is_own))[:SAMPLE]
    hosts = KDTree(around.points[is_host[around.atoms]])
    found = hosts.query(around.points[own], HOSTS)[0].clip(0, 1e3) / motif.spacing
    holes, places = _kinds_of_hole(motif)
    misfits = np.sqrt(np.mean(np.log(found[:, None] / holes) ** 2, axis=2))
    # Heat spreads the distances, as a shift off the centre would. So the most symmetric is taken.
    usual = np.median(misfits, axis=0)
    best = min(
        np.flatnonzero(usual < usual.min() + NEARLY), key=lambda k: (len(places[k]), usual[k])
    )
    return Solute(element, float(is_own.mean() * np.mean(misfits[:, best] < FITS)), holes[best])


def _kinds_of_hole(motif: Motif) -> tuple[Floats, list[Floats]]:
    """Return the distances (kinds, HOSTS) from each, and the fractional places of each."""
    species, periodic = np.zeros(len(motif.sites), np.int32), np.ones(3, np.bool_)
    cell = Structure(("X",), species, motif.sites @ motif.cell, motif.cell, periodic)
    places = (np.indices([GRID] * 3).reshape(3, -1).T / GRID + motif.sites[0]) % 1
    lengths = Surroundings(cell, 3 * motif.spacing).tree.query(places @ motif.cell, HOSTS)[0]
    kinds, of_place, counts = np.unique(
        (lengths / motif.spacing).round(5), axis=0, return_inverse=True, return_counts=True
    )
    special = np.flatnonzero((counts <= MOST_HOLES * len(motif.sites)) & (kinds[:, 0] > ROOM))
    return kinds[special], [places[of_place.ravel() == kind] for kind in special]


class Interstitials(Cells):
    """A builder of cells of a crystal with solutes in its holes, each relaxed."""

    is_phase = False

    def __init__(
        self, host: Cells, solutes: Sequence[Solute], relax: Callable[[Structure], Structure]
    ) -> None:
        super().__init__(host.motif, host.elements)
        self._host, self._solutes, self._relax, self.is_ordered = host, solutes, relax, False
        kinds, places = _kinds_of_hole(host.motif)
        closest = [np.abs(np.log(kinds / each.distances)).sum(axis=1).argmin() for each in solutes]
        self._holes = [places[kind] for kind in closest]
        self.interstitials = tuple(host.elements.index(each.element) for each in solutes)
        self.is_present[list(self.interstitials)] = True

    @property
    def title(self) -> str:
        names = ", ".join(each.element for each in self._solutes)
        return f"{self._host.title} with interstitial {names}"

    def slip_cells(self, thickness: float, random: np.random.Generator) -> list[Structure]:
        return self._host.slip_cells(thickness, random)

    def block(self, atoms: float, random: np.random.Generator) -> Structure:
        cell = self._host.block(atoms, random)
        hosts = len(cell.species)
        for number, solute in enumerate(self._solutes):
            holes = self._holes_in(cell, number)
            for _ in range(int(np.ceil(max(solute.share, LEAST_SHARE) * hosts))):
                cell = self._added(cell, number, self._next_hole(cell, hosts, holes, random))
        return self._relax(cell)

    def arrangements(self, random: np.random.Generator) -> list[Structure]:
        """Return the host with each solute alone, as a pair in each near shell, and in mid-jump.

        Half way through a jump, its surroundings may be as regular as in its hole, and so be fast.
        """
        sites, found = self._host.block(SOLUTE_ATOMS, random), []
        for number in range(len(self._solutes)):
            holes = self._holes_in(sites, number)
            found.append(one := self._added(sites, number, holes.positions[0]))
            lengths = distances_to(holes, holes.positions[0], np.arange(len(holes.species)))
            lengths, others = np.unique(lengths.round(3), return_index=True)
            others = others[lengths > APART * self.motif.spacing][:SHELLS]
            found += [self._added(one, number, place) for place in holes.positions[others]]
            found += [self._added(sites, number, place) for place in self._half_ways(sites, holes)]
        return found

    def _half_ways(self, sites: Structure, holes: Structure) -> Floats:
        """Return the middles of the shortest jumps from the first hole, where there is room."""
        jumps = Surroundings(holes, 2 * self.motif.spacing).bonds(np.array([0]))
        shortest = np.unique(jumps.lengths.round(3), return_index=True)[1][:JUMPS]
        places = holes.positions[0] + jumps.vectors[shortest] / 2
        room = Surroundings(sites, 2 * self.motif.spacing).tree.query(places)[0]
        return np.asarray(places[room > ROOM * self.motif.spacing])

    def _next_hole(
        self, cell: Structure, hosts: int, holes: Structure, random: np.random.Generator
    ) -> Floats:
        every: Ints = np.arange(len(holes.species))
        gaps = [distances_to(holes, each, every) for each in cell.positions[hosts:]]
        free = np.min([np.full(len(every), np.inf), *gaps], axis=0) / self.motif.spacing
        chances = 1.0 * (free > APART)
        if gaps and random.random() < PAIRED:
            chances /= np.maximum(free, APART) ** 6
        return np.asarray(random.choice(holes.positions, p=chances / chances.sum()))

    def _holes_in(self, cell: Structure, number: int) -> Structure:
        counts = np.rint(np.diag(cell.cell @ np.linalg.inv(self.motif.cell))).astype(int)
        steps = np.indices(counts).reshape(3, -1).T
        places = (steps[:, None] + self._holes[number]).reshape(-1, 3) @ self.motif.cell
        return replace(cell, species=np.zeros(len(places), np.int32), positions=places)

    def _added(self, cell: Structure, number: int, place: Floats) -> Structure:
        species = np.append(cell.species, np.int32(self.interstitials[number]))
        return replace(cell, species=species, positions=np.vstack([cell.positions, place]))
