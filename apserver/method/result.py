"""What one evaluation returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from apserver.runtime.arrays import Floats


@dataclass(frozen=True)
class Result:
    """In eV and Å. The arrays are the caller's to keep, and follow the structure's atom order."""

    energy: float
    forces: Floats  # (atoms, 3)
    virial: Floats  # (3, 3) -stress × volume
    atom_energies: Floats  # (atoms,)
    switching: Floats  # (atoms,) λ: 1 is fast, 0 is precise
    descriptor: Floats  # (atoms,) d, Å²; empty if it was not asked for
    # (atoms, 6) xx yy zz yz xz xy, which sum to the virial; empty if they were not asked for
    atom_virials: Floats = field(default_factory=lambda: np.empty((0, 6)))


class Counts(NamedTuple):
    fast: int  # λ = 1
    mixed: int
    precise: int  # λ = 0

    @property
    def precise_share(self) -> float:
        """The share of atoms that need the precise model."""
        return (self.mixed + self.precise) / sum(self)
