"""What one evaluation returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from apserver.runtime.arrays import Floats


@dataclass(frozen=True)
class Result:
    """One evaluation. The arrays are the caller's to keep, and follow the order of the atoms.

    Attributes:
        energy: In eV.
        forces: (atoms, 3), in eV/Å.
        virial: (3, 3), minus the stress times the volume, in eV.
        atom_energies: (atoms,), in eV.
        switching: (atoms,) λ, which is 1 for a fast atom and 0 for a precise one.
        descriptor: (atoms,) d, from which λ follows. It is empty if it was not asked for.
        atom_virials: (atoms, 6) xx yy zz yz xz xy, which sum to the virial. They are empty if they
            were not asked for.
    """

    energy: float
    forces: Floats
    virial: Floats
    atom_energies: Floats
    switching: Floats
    descriptor: Floats
    atom_virials: Floats = field(default_factory=lambda: np.empty((0, 6)))


class Counts(NamedTuple):
    """How many atoms there are of each kind."""

    fast: int  # λ = 1
    mixed: int
    precise: int  # λ = 0

    @property
    def precise_share(self) -> float:
        """The share of atoms that need the precise model."""
        return (self.mixed + self.precise) / sum(self)
