"""The sizes that a kernel is compiled for, and where each quantity is kept."""

from dataclasses import dataclass

from apserver.models.centres.pieces import ACCURACIES
from apserver.runtime.simd.tracing import Lanes


@dataclass(frozen=True)
class Shape(Lanes):
    """The channels of a model. Each is one radial function, and one column of the radial table.

    Those of l = 0 are plain sums over neighbours, and start with the core repulsion V. In an ACE,
    each density's whole rank-1 term Σ_k c̃_k g_k follows.
    """

    channels: tuple[int, ...]  # by l
    is_single: bool
    shares_radial: bool = False  # whether every l > 0 has the same radial functions

    @property
    def terms(self) -> int:
        """Of each polynomial in the radial table."""
        return ACCURACIES[self.is_single].degree + 1

    @property
    def lmax(self) -> int:
        return len(self.channels) - 1

    @property
    def columns(self) -> int:
        return sum(self.channels[: 2 if self.shares_radial else None])

    @property
    def column_vectors(self) -> int:
        return -(-self.columns // self.lanes)

    @property
    def moments(self) -> int:
        """The number of A for each species of neighbour."""
        return self.moment(self.lmax + 1, -self.lmax - 1, 0)

    def column(self, l: int, channel: int) -> int:
        return sum(self.channels[: min(l, 1) if self.shares_radial else l]) + channel

    def moment(self, l: int, m: int, channel: int) -> int:
        """Return the index of a real A: m ≥ 0 is the cosine part and m < 0 the sine part."""
        before = sum((2 * k + 1) * count for k, count in enumerate(self.channels[:l]))
        return before + (m + l) * sum(self.channels[l : l + 1]) + channel


CORE_CHANNEL = 0
FIRST_RANK_ONE_CHANNEL = 1
