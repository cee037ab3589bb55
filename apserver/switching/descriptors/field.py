"""What a descriptor gives: g at one geometry, and the forces that come from a function of g."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from apserver.geometry.placement import Placement
from apserver.geometry.sums import new_locks, zero_sums
from apserver.geometry.tally import Totals, zero_slot_virials
from apserver.runtime.arrays import Floats
from apserver.runtime.streams import zeros
from apserver.runtime.team import Team


class Forces(NamedTuple):
    """The ∇λ force and its per-atom virials. Each is the sum of a part by atom and one by slot."""

    by_atom: Floats  # (atoms, 3)
    by_slot: Floats  # (groups, 4, 8), as in geometry/sums.py
    atom_virials: Floats  # (atoms, 6); empty if not wanted
    slot_virials: Floats  # (2, groups, 4, 8), as in geometry/tally.py; empty if not wanted

    @staticmethod
    def zeros(placed: Placement, atoms: int, with_virials: bool, team: Team) -> "Forces":
        virials = np.zeros((atoms if with_virials else 0, 6))
        by_slot = zero_slot_virials(placed, with_virials)
        return Forces(zeros(team, atoms, 3), zero_sums(placed, team), virials, by_slot)

    def totals(self, placed: Placement) -> Totals:
        """Return the outputs for one kernel that adds by slot."""
        virials = np.zeros((len(placed.blocks), 6))
        return self.by_slot, virials, new_locks(placed), self.slot_virials


class Field(NamedTuple):
    """The g of all atoms at one geometry, and the way back from ∂E/∂g to forces."""

    values: Floats  # (components, slots)
    # Takes ∂E/∂g, shaped as `values`, and the threads worth waking. Returns the virial.
    add_forces: Callable[[Floats, Forces, int], Floats]


class Descriptor(Protocol):
    """A g for each atom, with one component or several."""

    reach: float  # Å, of its search for neighbours; 0 if it makes none
    is_signed: bool  # whether g can be negative
    reference_shape: tuple[float, ...]  # of each component, the part of d⁰ that it takes

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field: ...
