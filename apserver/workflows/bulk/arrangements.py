"""Ways to arrange elements on one lattice: coherent interfaces and antiphase boundaries."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.defects import cut
from apserver.workflows.bulk.motif import Motif
from apserver.workflows.bulk.phases import misfit

COHERENT = 0.04  # misfit, up to which two phases are taken to share a lattice
THICKNESS = 18.0  # atomic spacings, so that a flat boundary does not feel the next


class Interface(Cells):
    """A builder of cells that are partly a precipitate and partly its matrix, on one lattice."""

    is_phase = False

    def __init__(self, precipitate: Cells, matrix: Cells) -> None:
        scale = np.sqrt(matrix.motif.spacing / precipitate.motif.spacing)
        motif = precipitate.motif._replace(cell=precipitate.motif.cell * scale)
        super().__init__(motif, precipitate.elements)
        self.precipitate, self.matrix, self.is_ordered = Cells(motif, self.elements), matrix, False
        self.is_present |= matrix.is_present

    @property
    def title(self) -> str:
        return f"the interface of {self.precipitate.title} with {self.matrix.title}"

    def arrangements(self, random: np.random.Generator) -> list[Structure]:
        """Return a stack of both on each of the densest planes, and the antiphase boundaries."""
        host = self.matrix.host() or self.matrix
        stacks = self.precipitate.slip_cells(THICKNESS * self.motif.spacing, random)
        flat = [_with_matrix(each, host, _fractional(each)[:, 2] < 0.5, random) for each in stacks]
        return flat + _antiphase_boundaries(self.precipitate, random)

    def _filled(self, motif: Motif, matrix: Ints, random: np.random.Generator) -> Structure:
        """One long wave cuts it into flat layers, and more give steps, edges and corners."""
        cell = super()._filled(motif, matrix, random)
        waves = [random.permutation([1, *random.integers(-1, 2, 2) * (random.random() < 0.6)])]
        waves += [random.permutation([1, 0, 0]) for _ in range(random.integers(3))]
        phases = _fractional(cell) @ np.transpose(waves) + random.random(len(waves))
        heights = np.cos(2 * np.pi * phases).sum(axis=1)
        return _with_matrix(cell, self.matrix, heights > random.uniform(-0.4, 0.4), random)


def interfaces_of(phases: list[Cells]) -> list[Interface]:
    """Return one for each two that share a lattice, if one of them has no order of its own."""
    found = []
    for pair in combinations(phases, 2):
        matrix, precipitate = sorted(pair, key=lambda each: each.motif.kinds.any())
        if not matrix.motif.kinds.any() and misfit(matrix.motif, precipitate.motif) < COHERENT:
            found.append(Interface(precipitate, matrix))
    return found


def _antiphase_boundaries(cells: Cells, random: np.random.Generator) -> list[Structure]:
    """Return one on each of the densest planes that have atoms of unlike elements."""
    found = []
    for cell in cells.slip_cells(THICKNESS * cells.motif.spacing, random):
        bonds = Surroundings(cell, 2 * cells.motif.spacing).bonds(np.arange(len(cell.species)))
        in_plane = np.abs(bonds.vectors @ np.linalg.inv(cell.cell)[:, 2]) < 1e-6
        usable = in_plane & (cell.species[bonds.centres] != cell.species[bonds.partners])
        if cells.is_ordered and usable.any():
            shift = bonds.vectors[usable][bonds.lengths[usable].round(6).argmin()]
            found.append(cut(cell, 0.5 + 1e-3, shift))
    return found


def _fractional(cell: Structure) -> Floats:
    return np.asarray((cell.positions @ np.linalg.inv(cell.cell)).round(6) % 1)


def _with_matrix(
    cell: Structure, matrix: Cells, where: Flags, random: np.random.Generator
) -> Structure:
    drawn = random.choice(len(cell.elements), len(where), p=matrix.motif.occupancy[0])
    return replace(cell, species=np.where(where, drawn, cell.species).astype(np.int32))
