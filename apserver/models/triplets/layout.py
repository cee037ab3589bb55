"""The channels that a kernel of moments is compiled for, and where each moment is kept."""

from dataclasses import dataclass

from apserver.models.triplets.basis import Channel, MomentBasis
from apserver.runtime.simd.tracing import Static
from apserver.runtime.simd.values import LANES


@dataclass(frozen=True)
class Layout(Static):
    """The channels that a kernel is compiled for. Each has one radial function for every l."""

    channels: tuple[Channel, ...]
    harmonics: int  # the room of each channel among the moments; they are numbered l² + l + m
    elements: int  # of the file

    @staticmethod
    def of(basis: MomentBasis, elements: int, degree: int = 0) -> "Layout":
        """It has room up to `degree` at least."""
        channels = tuple(Channel(*map(int, each)) for each in basis.channels)
        return Layout(channels, (max(degree, basis.degree) + 1) ** 2, elements)

    @property
    def degree(self) -> int:
        return max(each.degree for each in self.channels)

    @property
    def order(self) -> int:
        return max(each.order for each in self.channels)

    @property
    def width(self) -> int:
        """The floats from one channel's moments to the next's."""
        return self.harmonics * LANES

    def having(self, l: int) -> list[int]:
        """Return the channels that have moments of degree l."""
        return [c for c, each in enumerate(self.channels) if each.degree >= l]

    def moment(self, c: int, l: int, m: int) -> int:
        """Return the offset of A_clm among the moments, in floats."""
        return c * self.width + (l * l + l + m) * LANES
