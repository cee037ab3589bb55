"""What a descriptor gives: g at one geometry, and the forces that come from a function of g."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from apserver.geometry.placement import Placement
from apserver.runtime.arrays import Floats


class Forces(NamedTuple):
    """The ∇λ force is the sum of both; a descriptor adds to whichever suits it."""

    by_atom: Floats  # (atoms, 3)
    by_slot: Floats  # (groups, 4, 8), as in geometry/sums.py


class Field(NamedTuple):
    values: Floats  # (components, slots)
    # Takes ∂E/∂g, shaped as `values`, and the threads worth waking. Returns the virial.
    add_forces: Callable[[Floats, Forces, int], Floats]


class Descriptor(Protocol):
    is_signed: bool  # whether g can be negative
    reference_shape: tuple[float, ...]  # of each component, the part of d⁰ that it takes

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field: ...
