"""The vacancies that a doped compound has on one of its sublattices, and cells with them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings, distances_to
from apserver.runtime.arrays import Ints
from apserver.workflows.bulk.cells import SHELLS, SOLUTE_ATOMS, Cells
from apserver.workflows.bulk.defects import without
from apserver.workflows.bulk.interstitials import PAIRED
from apserver.workflows.bulk.phases import sightings_of
from apserver.workflows.bulk.places import Places

COMMON = 0.005  # share of all sites
ENRICHED = 0.02  # likewise; fewer are made so many, for a fit to see enough of them
SHELL = 1.2  # times the least distance of an element from a vacancy, within which it is beside one


class Vacant(NamedTuple):
    """A sublattice with vacancies."""

    sites: Ints  # of the motif
    share: float  # of all sites


def vacant_sublattice(structure: Structure, host: Cells, scale: float = 1.0) -> Vacant | None:
    """Return the one with most vacancies, if they are common. `scale` is the structure's size.

    A lattice vector takes an atom to a site of its own kind, which may be empty. Surfaces and
    boundaries empty all kinds alike, so only what exceeds the fullest kind counts.
    """
    motif = host.motif
    if motif.is_sheet or not motif.kinds.any():
        return None
    cell = host.block(1, np.random.default_rng(0))
    cell = replace(cell, species=motif.occupancy.argmax(axis=1).astype(np.int32))
    own = Places(cell, motif.spacing, host.elements).of()
    places, kinds = np.unique(own.round(4), axis=0, return_inverse=True)
    if not (seen := sightings_of(structure, motif)):
        return None
    atoms, unmet = (np.concatenate(each) for each in zip(*(s.unmet for s in seen), strict=True))
    atoms, of_atom = np.unique(atoms, return_inverse=True)
    found = Places(structure, scale * motif.spacing, host.elements).of(atoms)
    nearest = cdist(found, places).argmin(axis=1)[of_atom]
    counts = np.bincount(nearest, minlength=len(places))
    empty = np.bincount(nearest, unmet, len(places)) / counts.clip(1)
    shares = (empty - empty[counts > 0].min()) * np.bincount(kinds.ravel()) / len(own)
    if shares.max() < COMMON:
        return None
    return Vacant(np.flatnonzero(kinds.ravel() == shares.argmax()), float(shares.max()))


class Vacancies(Cells):
    """A builder of cells of a compound with vacancies on one sublattice, each relaxed."""

    is_phase = False

    def __init__(
        self, host: Cells, vacant: Vacant, relax: Callable[[Structure], Structure]
    ) -> None:
        super().__init__(host.motif, host.elements)
        self._host, self._vacant, self._relax, self.is_ordered = host, vacant, relax, False

    @property
    def title(self) -> str:
        element = self.elements[self.motif.occupancy[self._vacant.sites[0]].argmax()]
        return f"{self._host.title} with vacancies of {element}"

    def slip_cells(self, thickness: float, random: np.random.Generator) -> list[Structure]:
        return self._host.slip_cells(thickness, random)

    def block(self, atoms: float, random: np.random.Generator) -> Structure:
        cell = self._host.block(atoms, random)
        own, gone = self._sublattice(cell), list[int]()
        for _ in range(int(np.ceil(max(self._vacant.share, ENRICHED) * len(cell.species)))):
            chances = 1.0 * ~np.isin(own, gone)
            if gone and random.random() < PAIRED:
                chances /= distances_to(cell, cell.positions[gone[-1]], own).clip(1.0) ** 6
            gone.append(random.choice(own, p=chances / chances.sum()))
        return self._relax(without(cell, np.array(gone)))

    def arrangements(self, random: np.random.Generator) -> list[Structure]:
        """Return the host with one alone, with a pair in each near shell, and in mid-jump."""
        sites = self._host.block(SOLUTE_ATOMS, random)
        own = self._sublattice(sites)
        lengths = distances_to(sites, sites.positions[own[0]], own).round(3)
        others = own[np.unique(lengths, return_index=True)[1][: SHELLS + 1]]
        found = [without(sites, np.array([own[0], other])) for other in others]
        bonds = Surroundings(sites, lengths[lengths > 0].min() + 0.01).bonds(own[:1])
        half_way = sites.positions.copy()
        half_way[others[1]] -= bonds.vectors[bonds.partners == others[1]][0] / 2
        return [*found, without(replace(sites, positions=half_way), own[0])]

    def places(self, frame: Structure) -> Ints:
        """Give 1 to the atoms of a block that are nearest to a vacancy of all of their element."""
        counts = np.rint(np.diag(frame.cell @ np.linalg.inv(self.motif.cell))).astype(int)
        steps = np.indices(counts).reshape(3, -1).T
        sites = ((steps[:, None] + self.motif.sites[self._vacant.sites]) / counts).reshape(-1, 3)
        every = np.arange(len(frame.species))
        lengths = np.array([distances_to(frame, site, every) for site in sites @ frame.cell])
        lengths = lengths[lengths.min(axis=1) > 0.5 * self.motif.spacing].min(axis=0)
        least = [np.sort(lengths[frame.species == a])[:4].mean() for a in np.unique(frame.species)]
        of_atom = np.take(least, np.unique(frame.species, return_inverse=True)[1])
        return np.asarray(lengths < SHELL * of_atom, np.int64)

    def _sublattice(self, cell: Structure) -> Ints:
        every = np.arange(len(cell.species))
        return every[np.isin(every % len(self.motif.sites), self._vacant.sites)]
