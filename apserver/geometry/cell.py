"""From any user's cell to a compact basis of the same lattice."""

from copy import copy
from typing import NamedTuple

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce

from apserver.errors import InputError
from apserver.runtime.arrays import Flags, Floats

LEAST_HEIGHT = 0.5  # Å between opposite faces
LEAST_VOLUME = 1.0  # Å³ an atom; diamond has 5.7
UPRIGHT = 0.5  # a vector's height over the other two, by its length; compact bases have over 0.7


class Basis(NamedTuple):
    """Three independent vectors: the periodic ones span the lattice, the rest are unit normals."""

    vectors: Floats  # (3, 3) rows, Å
    inverse: Floats  # (3, 3); fractional = position @ inverse
    periodic: Floats  # (3,) 1.0 or 0.0


class Periodicity:
    """The periodicity of a structure, and the change of basis that makes its cell compact.

    That change is fixed by the reference cell, so that a bond keeps its fractional coordinates
    while the cell deforms. Only a cell that has become very oblique is reduced again.
    """

    def __init__(self, cell: Floats, periodic: Flags, atom_count: int) -> None:
        self.periodic = periodic
        self._atom_count = atom_count
        self._complete(cell)  # reduction needs independent vectors
        self.reduction = np.asarray(minkowski_reduce(cell, periodic)[1], np.float64)
        self._latest: dict[bytes, tuple[Floats, Basis]] = {}  # for one cell
        self._at(cell)

    def with_atom_count(self, count: int) -> "Periodicity":
        other = copy(self)
        other._atom_count, other._latest = count, {}
        return other

    def basis(self, cell: Floats) -> Basis:
        return self._at(cell)[1]

    def following(self, cell: Floats) -> Floats:
        """Return what the reference's compact vectors have become, if the basis is the same."""
        return self._at(cell)[0]

    def _at(self, cell: Floats) -> tuple[Floats, Basis]:
        if (key := cell.tobytes()) not in self._latest:
            vectors = self._complete(self.reduction @ cell)
            self._latest = {key: (vectors, self._compact(cell, vectors))}
        return self._latest[key]

    def _compact(self, cell: Floats, vectors: Floats) -> Basis:
        inverse = np.linalg.inv(vectors)
        if (np.linalg.norm(inverse, axis=0) * np.linalg.norm(vectors, axis=1)).max() > 1 / UPRIGHT:
            vectors = np.array(minkowski_reduce(vectors, self.periodic)[0], order="C")
            inverse = np.linalg.inv(vectors)
        height = 1 / np.linalg.norm(inverse, axis=0).max()
        if height < LEAST_HEIGHT:
            raise _collapsed(cell, f"it is only {height:.3g} Å thick")
        volume = abs(np.linalg.det(vectors)) / self._atom_count
        if self.periodic.all() and volume < LEAST_VOLUME:
            raise _collapsed(cell, f"it leaves only {volume:.3g} Å³ for each atom")
        return Basis(vectors, inverse, self.periodic.astype(np.float64))

    def _complete(self, cell: Floats) -> Floats:
        """Replace the vectors of open directions, which may be zero, with unit normals."""
        if not np.isfinite(cell).all():
            raise InputError(
                f"the cell {cell.tolist()} is not finite. Check the barostat and the time step."
            )
        vectors = np.where(self.periodic[:, None], cell, 0.0)
        count = int(self.periodic.sum())
        _, sizes, directions = np.linalg.svd(vectors)
        if count and sizes[count - 1] <= 1e-12 * sizes[0]:
            raise _collapsed(cell, "its periodic vectors are zero or not independent")
        vectors[~self.periodic] = directions[count:]
        return vectors


def _collapsed(cell: Floats, reason: str) -> InputError:
    return InputError(
        f"the cell {np.round(cell, 6).tolist()} has collapsed: {reason}. "
        "Give a cell in Å, and check the barostat and the periodicity (pbc) of the structure."
    )
