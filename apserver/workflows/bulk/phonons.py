"""The phonons of an ordered crystal, from the forces of small displacements in a periodic cell."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase import units
from ase.data import atomic_masses
from numpy.typing import NDArray

from apserver.formats.structure import Structure
from apserver.geometry.deformations import repeated
from apserver.models.budget import Budget
from apserver.runtime.arrays import Floats
from apserver.workflows.bulk.cells import Cells

MOVE = 0.004  # Å
SOFTEST = 0.03  # of the highest frequency; a mode below that is a translation, or is unstable
THZ = 1e3 * units.fs / (2 * np.pi)  # in one of ASE's angular frequencies

# The forces (atoms, 3, ...) in a frame, of which one atom has moved. Those at rest may be added.
Response = Callable[[Structure, int], Floats]
Complexes = NDArray[np.complex128]


class Modes(NamedTuple):
    """A model's normal modes, by wave vector, with the lowest first."""

    squares: Floats  # (q, modes) ω²
    vectors: Complexes  # (q, 3 sites, modes)

    @property
    def frequencies(self) -> Floats:
        """In THz. An imaginary one is negative."""
        return np.asarray(np.sign(self.squares) * np.sqrt(np.abs(self.squares)) * THZ)

    @property
    def are_real(self) -> NDArray[np.bool_]:
        return np.asarray(self.squares > SOFTEST**2 * self.squares.max())


class PhononCell:
    """A block of primitive cells, which has the phonons of as many wave vectors."""

    def __init__(self, cell: Structure, counts: tuple[int, int, int]) -> None:
        self.block, self._counts = repeated(cell, counts), counts
        self._roots = np.repeat(np.sqrt(atomic_masses[cell.numbers]), 3)

    @staticmethod
    def of(cells: Cells, budget: Budget) -> "PhononCell | None":
        """Return None for a random alloy, and for a cell that is too large for the budget."""
        if not cells.is_ordered:
            return None
        motif, counts = cells.motif.primitive(), np.ones(3, np.int64)
        if len(motif.sites) > budget.phonon_sites:
            return None
        heights = motif.heights
        while counts.prod() * len(motif.sites) < budget.phonon_atoms:
            counts += np.isclose(heights * counts, np.min(heights * counts))
        species = motif.occupancy.argmax(axis=1).astype(np.int32)
        vectors, periodic = np.ascontiguousarray(motif.cell), np.ones(3, np.bool_)
        cell = Structure(cells.elements, species, motif.sites @ vectors, vectors, periodic)
        return PhononCell(cell, (int(counts[0]), int(counts[1]), int(counts[2])))

    def modes(self, response: Response) -> Modes:
        matrices = np.stack(list(self._rows(response)), axis=1)
        return Modes(*np.linalg.eigh((matrices + matrices.conj().swapaxes(1, 2)) / 2))

    def squares_of(self, modes: Modes, response: Response) -> Floats:
        """Return (q, modes, columns): the ω² = e† D e of these modes, for several responses."""
        found = np.zeros(1)
        for a, row in enumerate(self._rows(response)):
            along = modes.vectors.swapaxes(1, 2) @ row
            found = found + (modes.vectors[:, a, :, None].conj() * along).real
        return found

    def _rows(self, response: Response) -> Iterator[Complexes]:
        """Yield (q, 3 sites, ...), each row of the dynamical matrices D."""
        for a, root in enumerate(self._roots):
            ahead, behind = (response(self._moved(a, way * MOVE), a // 3) for way in (1, -1))
            constants = (behind - ahead).reshape(*self._counts, len(self._roots), -1) / (2 * MOVE)
            waves = np.fft.fftn(constants / (root * self._roots[:, None]), axes=(0, 1, 2))
            yield waves.reshape(-1, len(self._roots), *ahead.shape[2:])

    def _moved(self, coordinate: int, move: float) -> Structure:
        positions = self.block.positions.copy()
        positions.flat[coordinate] += move
        return replace(self.block, positions=positions)


def largest_error(ours: Modes, right: Modes) -> float:
    """Return that of any frequency, THz. The three translations are rounding alone."""
    errors = np.abs(ours.frequencies - right.frequencies)
    errors[0, np.argsort(np.abs(right.squares[0]))[:3]] = 0.0
    return float(errors.max())
