"""The sizes that an ACE kernel is compiled for, and where each quantity is kept."""

from dataclasses import dataclass

from apserver.models.ace.pieces import ACCURACIES
from apserver.runtime.simd.tracing import Lanes


@dataclass(frozen=True)
class Shape(Lanes):
    """A channel is one radial function, and one column of the radial table.

    The channels of l = 0 start with the core repulsion V and, for each density, its whole rank-1
    term Σ_k c̃_k g_k. Both are plain sums over neighbours, just as A_n00 is.
    """

    channels: tuple[int, ...]  # by l
    is_single: bool

    @property
    def terms(self) -> int:
        """Of each polynomial in the radial table."""
        return ACCURACIES[self.is_single].degree + 1

    @property
    def lmax(self) -> int:
        return len(self.channels) - 1

    @property
    def column_vectors(self) -> int:
        return -(-sum(self.channels) // self.lanes)

    @property
    def moments(self) -> int:
        """The number of A for each species of neighbour."""
        return self.moment(self.lmax + 1, -self.lmax - 1, 0)

    def column(self, l: int, channel: int) -> int:
        return sum(self.channels[:l]) + channel

    def moment(self, l: int, m: int, channel: int) -> int:
        """Return the index of a real A: m ≥ 0 is the cosine part and m < 0 the sine part."""
        before = sum((2 * k + 1) * count for k, count in enumerate(self.channels[:l]))
        return before + (m + l) * sum(self.channels[l : l + 1]) + channel


CORE_CHANNEL = 0
FIRST_RANK_ONE_CHANNEL = 1
