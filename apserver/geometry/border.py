"""What a step asks of the atoms beyond its own, when space is divided among MPI ranks.

A rank's placement then holds *ghosts*: copies of its neighbours' groups. Its blocks cover only its
own groups, so a kernel takes only those as centres, but it may read and add to the ghosts' slots.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from apserver.geometry.placement import Placement
from apserver.runtime.arrays import Floats, Ints, evenly

Rows = TypeVar("Rows", bound=NDArray[Any])


class Border:
    """This one is for a process that has every atom. In a subclass, all ranks call together.

    The first axis of `values` runs over the slots or the groups.
    """

    is_first, is_shared = True, False

    def fill(self, *values: Floats) -> None:
        """Give the ghosts their owners' values."""

    def collect(self, *values: Floats) -> None:
        """Move what was added to the ghosts to their owners."""

    def clear(self, *values: Floats) -> None:
        """Set the ghosts' values to 0."""

    def filled(self, values: Floats) -> Floats:
        """Like `fill`, but it leaves its argument as it is."""
        return values

    def own(self, placed: Placement) -> Placement:
        """Return the placement with the ghosts' lanes marked as empty."""
        return placed

    def named(self, placed: Placement) -> Placement:
        """Return the placement with the atoms numbered as the user knows them, for messages."""
        return placed

    def total(self, values: Floats) -> Floats:
        return values

    def greatest(self, values: Floats) -> Floats:
        return values

    def any(self, holds: object) -> bool:
        return bool(self.greatest(np.array([1.0 if holds else 0.0]))[0])

    def joined(self, rows: Rows) -> Rows:
        """Return the rows of all ranks, which must be few."""
        return rows

    def evenly(self, values: Ints, most: int) -> Ints:
        """Return this rank's part of a sample at even steps through the values of all."""
        return evenly(values, most)

    def together(self) -> AbstractContextManager[None]:
        """An `InputError` on any rank is raised on all. No rank may wait for another within."""
        return nullcontext()


ALONE = Border()
