"""Many frames as one list of bonds, and the sparse matrices that both fits are built from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from apserver.formats.structure import Structure
from apserver.geometry.bonds import find_bonds
from apserver.models.splines import Knots
from apserver.runtime.arrays import Floats, Ints

Sparse = Any
VOIGT = np.array([0, 1, 2, 1, 0, 0]), np.array([0, 1, 2, 2, 2, 1])


class JoinedFrames:
    """Many frames as one, with each bond listed from both ends."""

    def __init__(self, structures: Sequence[Structure], cutoff: float) -> None:
        self.sizes = np.array([len(structure.positions) for structure in structures])
        self.frames = np.repeat(np.arange(len(structures)), self.sizes)  # of each atom
        self.species = np.concatenate([structure.species for structure in structures])
        self.elements = len(structures[0].elements)
        firsts = np.cumsum(self.sizes) - self.sizes
        parts = [find_bonds(structure, cutoff) for structure in structures]
        shifts = np.repeat(firsts, [len(part.lengths) for part in parts])
        centres, partners, self.vectors, self.lengths = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self.centres, self.partners = centres + shifts, partners + shifts

    def ordered_kinds(self) -> Ints:
        """Return a × elements + b for each bond from species a to species b."""
        return np.asarray(self.species[self.centres] * self.elements + self.species[self.partners])

    def unordered_kinds(self) -> Ints:
        return np.asarray(pair_kinds(self.elements).ravel()[self.ordered_kinds()])

    def splines(self, knots: Knots, kinds: Ints, count: int, derivative: int) -> Sparse:
        """(bonds, kinds × intervals): from the coefficients of `count` functions to values."""
        columns, values = knots.basis(self.lengths, derivative)
        return by_rows(values, columns + knots.intervals * kinds[:, None], count * knots.intervals)

    def to_centres(self, factors: Floats | float = 1.0) -> Sparse:
        """(atoms, bonds): the sum over each atom's bonds."""
        values = np.broadcast_to(factors, len(self.centres))
        return by_rows(values[:, None], self.centres[:, None], len(self.species)).T

    def to_forces(self) -> Sparse:
        """(3 × atoms, bonds): from ∂E/∂r of each bond to the forces."""
        directions = self.vectors / self.lengths[:, None]
        rows = np.hstack([3 * ends[:, None] + range(3) for ends in (self.centres, self.partners)])
        return by_rows(np.hstack([directions, -directions]), rows, 3 * len(self.species)).T

    def to_virials(self) -> Sparse:
        """(6 × frames, bonds): the same for each frame's virial, in Voigt order."""
        values = -self.vectors[:, VOIGT[0]] * self.vectors[:, VOIGT[1]] / self.lengths[:, None]
        rows = 6 * self.frames[self.centres, None] + range(6)
        return by_rows(values, rows, 6 * len(self.sizes)).T


def pair_kinds(elements: int) -> Ints:
    """Number the unordered pairs of species; the result is a symmetric matrix."""
    high, low = (extreme.outer(*[range(elements)] * 2) for extreme in (np.maximum, np.minimum))
    return np.asarray(high * (high + 1) // 2 + low)


def by_rows(values: Floats, columns: Ints, width: int) -> Sparse:
    """Return a matrix with the same number of entries in each row."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))


def scaled_rows(matrix: Sparse, factors: Floats) -> Sparse:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def roughness(knots: Knots, functions: int, order: int) -> Floats:
    """Return the rows of differences along each function, which ends in zeros."""
    padded = np.eye(knots.intervals + order - 1, knots.intervals)
    return np.kron(np.eye(functions), np.diff(padded, order, axis=0))
