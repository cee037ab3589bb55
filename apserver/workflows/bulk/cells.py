"""Periodic cells of any crystal, and the crystal as a model would have it at rest."""

import itertools
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from ase.formula import Formula
from scipy.optimize import minimize

from apserver.formats.structure import Structure
from apserver.geometry.bonds import distances_to
from apserver.geometry.crystals import CUBIC
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Floats, Ints
from apserver.workflows.bulk.elasticity import FARTHEST
from apserver.workflows.bulk.motif import Motif, symmetrised

LEAST_SHARE = 0.04  # a rarer element is enriched, so that a fit sees enough of it
CUBES = {"fcc": (4, 4, 4), "bcc": (4, 6, 6)}  # some 270 atoms
STRAY = 0.02  # occupancy; an element that has a site of its own is a defect elsewhere
TRACE = 0.01  # occupancy; less than that, of another phase's element, is from their boundary
DILUTE = 0.08  # share of the solutes; below it, many atoms have none of them for a neighbour
SOLUTE_ATOMS, SHELLS = 250, 4  # of a cell with solutes; and the shells that a pair of them is in


class Cells:
    """A builder of periodic cells of one crystal."""

    is_phase = True  # and not a crystal with another one, or with interstitials, put into it
    interstitials: tuple[int, ...] = ()  # the elements that sit between its sites

    def __init__(self, motif: Motif, elements: tuple[str, ...]) -> None:
        """`motif.occupancy` has a column for each element."""
        self.motif, self.elements = motif, elements
        self.is_ordered = bool(motif.occupancy.max(axis=1).min() == 1)
        self.is_present = np.array(motif.occupancy.any(axis=0))  # by element

    @staticmethod
    def of(
        motif: Motif,
        present: tuple[str, ...],
        fitted: tuple[str, ...],
        elsewhere: Collection[str] = (),
    ) -> "Cells | None":
        """Leave out the elements that are not fitted, with any site that only they fill.

        Those that are `elsewhere`, in another phase, are not added to this one. Return None if no
        site is left.
        """
        shares = motif.occupancy[:, [present.index(element) for element in fitted]]
        if not (filled := shares.sum(axis=1) > 0.5).any():
            return None
        shares = shares[filled] / shares[filled].sum(axis=1, keepdims=True)
        shares[(shares < STRAY) & (shares.max(axis=0) > 0.5)] = 0
        for element, own in zip(fitted, shares.T, strict=True):
            if element in elsewhere and own.max() < TRACE:
                own[:] = 0
            elif own.max() < LEAST_SHARE:
                own[own == own.max()] = LEAST_SHARE
        shares /= shares.sum(axis=1, keepdims=True)
        return Cells(motif._replace(sites=motif.sites[filled], occupancy=shares), fitted)

    @property
    def title(self) -> str:
        """Such as "fcc Al", "Pm-3m Al3Li" or "fcc Al 96%, Li 4%"."""
        sums = self.motif.occupancy.sum(axis=0)
        totals = {self.elements[a]: float(sums[a]) for a in np.argsort(-sums, kind="stable")}
        if self.is_ordered:
            counts = {element: round(total) for element, total in totals.items() if total}
            return f"{self.motif.name} {Formula.from_dict(counts).reduce()[0]}"
        parts = (f"{e} {n / len(self.motif.sites):.0%}" for e, n in totals.items() if n)
        return f"{self.motif.name} {', '.join(parts)}"

    def host(self) -> "Cells | None":
        """Return a dilute alloy's crystal without its solutes."""
        occupancy = self.motif.occupancy
        if self.is_ordered or occupancy.max(axis=1).min() < 1 - DILUTE:
            return None
        pure = np.eye(len(self.elements))[occupancy.argmax(axis=1)]
        return Cells(self.motif._replace(occupancy=pure), self.elements)

    def arrangements(self, random: np.random.Generator) -> list[Structure]:
        """Return a dilute alloy's host with each solute alone, and as a pair in each near shell."""
        if (host := self.host()) is None:
            return []
        sites, found = host.block(SOLUTE_ATOMS, random), []
        every = np.arange(len(sites.species))
        is_solute = self.motif.occupancy > host.motif.occupancy
        for element in np.flatnonzero(is_solute.any(axis=0)):
            own = every[is_solute[every % len(is_solute), element]]
            distances = distances_to(sites, sites.positions[own[0]], own).round(3)
            for other in own[np.unique(distances, return_index=True)[1][: SHELLS + 1]]:
                species = sites.species.copy()
                species[[own[0], other]] = element
                found.append(replace(sites, species=species))
        return found

    def block(self, atoms: float, random: np.random.Generator) -> Structure:
        """Return about so many atoms, in conventional cells and as thick one way as another."""
        heights, counts = self.motif.heights, np.ones(3, np.int64)
        while counts.prod() * len(self.motif.sites) < 0.8 * atoms:
            counts[np.argmin(np.round(heights * counts, 6))] += 1
        return self._filled(self.motif, np.diag(counts), random)

    def cubes(
        self,
        constant: float,
        random: np.random.Generator,
        counts: tuple[int, int, int] | None = None,
    ) -> Structure:
        """Return a block of cubes of a `cubic_phase`, with edges of `constant`, in Å.

        By default it has `CUBES`. Any is widened until the order of the elements fits.
        """
        lattice = CUBIC[self.motif.name]
        cell = self.motif.cell / self.motif.spacing / np.cbrt(len(lattice.basis))  # in edges
        rows = []
        for axis, least in zip(np.eye(3), counts or CUBES[lattice.name], strict=True):
            steps = (count * axis @ np.linalg.inv(cell) for count in itertools.count(least))
            rows.append(next(np.rint(s) for s in steps if np.abs(s - np.rint(s)).max() < 1e-6))
        motif = self.motif._replace(cell=constant * np.rint(2 * cell) / 2)
        return self._filled(motif, np.array(rows, np.int64), random)

    def smallest(self, random: np.random.Generator) -> Structure:
        """Return the least that stands for the crystal at rest."""
        return self.block(1 if self.is_ordered else 40, random)

    def slip_cells(self, thickness: float, random: np.random.Generator) -> list[Structure]:
        """Return a cell for each of the most widely spaced families of planes, spanned by a, b."""
        motif, wide = self.motif.primitive(), 1 if self.is_ordered else 2
        matrices = (np.diag([wide, wide, 1]) @ each for each in self.slip_matrices(thickness))
        return [self._filled(motif, matrix, random) for matrix in matrices]

    def slip_matrices(self, thickness: float, families: int = 3) -> list[Ints]:
        """Return the vectors of the least such cells, in those of the primitive one."""
        motif = self.motif.primitive()
        steps = np.array(
            [s for s in itertools.product(range(-2, 3), repeat=3) if np.gcd.reduce(s) == 1]
        )
        steps = steps[
            np.argsort(np.linalg.norm(steps @ motif.cell, axis=1).round(6), kind="stable")
        ]
        spacings = 1 / np.linalg.norm(steps @ np.linalg.inv(motif.cell).T, axis=1)
        spacings[motif.is_sheet & (steps[:, 2] != 0)] = 0.0  # a sheet is cut across
        matrices = []
        for spacing in np.unique(spacings.round(4))[::-1][:families]:
            rises = steps @ steps[np.argmin(np.abs(spacings - spacing))]
            a, *others = steps[rises == 0]
            b = next(step for step in others if np.cross(a, step).any())
            c = steps[rises == 1][0] * int(np.ceil(thickness / spacing))
            matrices.append(np.array([a, b, c]))
        return matrices

    def _filled(self, motif: Motif, matrix: Ints, random: np.random.Generator) -> Structure:
        corners = np.array(list(itertools.product((0, 1), repeat=3))) @ matrix
        steps = np.indices(np.ptp(corners, axis=0) + 1).reshape(3, -1).T + corners.min(axis=0)
        within = (steps @ np.linalg.inv(matrix)).round(9)
        steps = steps[((within >= 0) & (within < 1)).all(axis=1)]
        positions = (steps[:, None] + motif.sites).reshape(-1, 3) @ motif.cell
        limits = np.tile(motif.occupancy.cumsum(axis=1)[:, :-1], (len(steps), 1))
        # Evenly spread chances give each cell nearly the right composition.
        chances = (random.permutation(len(limits)) + random.random()) / len(limits)
        species = (chances[:, None] >= limits).sum(axis=1).astype(np.int32)
        cell = np.ascontiguousarray(matrix @ motif.cell)
        return Structure(self.elements, species, positions, cell, np.ones(3, np.bool_))

    def relaxed(self, probe: Probe, random: np.random.Generator) -> "Cells | None":
        """Return the crystal at zero stress, or None if that is far from this one."""
        start = self.block(1 if self.is_ordered else 250, random)
        count, motif = len(start.species), self.motif

        def unpacked(x: Floats) -> tuple[Floats, Floats]:
            strain = x[:9].reshape(3, 3) / np.sqrt(10 * count)  # so that all are about as stiff
            return np.eye(3) + 0.5 * (strain + strain.T), x[9:].reshape(-1, 3)

        def energy(x: Floats) -> tuple[float, Floats]:
            change, moves = unpacked(x)
            positions = (start.positions + moves) @ change
            found = probe(replace(start, positions=positions, cell=start.cell @ change))
            by_change = -np.linalg.solve(change, found.virial) / np.sqrt(10 * count)
            by_moves = -found.forces @ change * self.is_ordered  # an alloy keeps its mean sites
            return found.energies.sum(), np.append(0.5 * (by_change + by_change.T), by_moves)

        limit = FARTHEST * np.sqrt(10 * count)
        bounds = [(-limit, limit)] * 9 + [(-0.3, 0.3)] * (3 * count)
        options = {"gtol": 1e-6, "ftol": 0, "maxfun": 100}
        x = minimize(energy, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options).x
        if np.abs(x[:9]).max() > 0.99 * limit:
            return None
        change, moves = unpacked(x)
        sites = motif.sites + (moves @ np.linalg.inv(motif.cell) if self.is_ordered else 0)
        found = motif._replace(cell=motif.cell @ change, sites=sites)
        return Cells(symmetrised(found, 0.002 if self.is_ordered else 0.03), self.elements)
