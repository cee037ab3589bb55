"""Tell an atom's place in a crystal by the distances and the elements of its neighbours."""

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings
from apserver.runtime.arrays import Floats, Ints

NEIGHBOURS, REACH = 40, 4.0  # that count; and the atomic spacings within which they are sought
FITS = 0.05  # the misfit, within which two atoms are in the same place
NEAR, OF_COMPOSITION = 1.7, 0.3  # so much change in an element's share, so near, is such a misfit


class Places:
    """The places of a structure's atoms, as points whose distances are their misfits."""

    def __init__(self, structure: Structure, spacing: float, elements: tuple[str, ...]) -> None:
        """Only points that are made with the same `elements` compare."""
        self.around, self._spacing = Surroundings(structure, REACH * spacing), spacing
        self._members = np.equal.outer(structure.elements, elements)[structure.species]

    def of(self, atoms: Ints | None = None) -> Floats:
        """Return (atoms, k); by default of all."""
        around = self.around
        atoms = np.arange(len(self._members)) if atoms is None else atoms
        lengths, near = around.tree.query(around.points[atoms], NEIGHBOURS + 1)
        lengths = lengths[:, 1:] / self._spacing
        members = self._members[around.atoms.take(near, mode="clip")]
        weights = np.maximum(NEAR - lengths[..., None], 0)
        shares = (weights * members[:, 1:]).sum(axis=1) / weights.sum(axis=1).clip(1e-9)
        of_lengths = np.log(np.minimum(lengths, REACH)) / NEIGHBOURS**0.5
        return np.hstack([of_lengths, members[:, 0], shares * FITS / OF_COMPOSITION])
