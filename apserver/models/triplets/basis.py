"""The moments of an atom's near neighbours, which the triplets and "novelty" are built from.

    A_clm = Σ_j R_c(r_ij) S_lm(r̂_ij),      Σ_m S_lm(u) S_lm(v) = P_l(u · v)

A channel c has the radial function R_n = T_n(x) (1 - x)² / 4, with the Chebyshev polynomial T_n
and x from -1 at `inner` to 1 at `cutoff`. It counts all neighbours, or those of one element.
Below `inner`, x levels off, so that no moment grows without bound as atoms close in.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from apserver.runtime.arrays import Floats, Ints

ANY = -1  # the element of a channel that counts every neighbour
LEVELLING = 0.3  # x would fall by this much more while it levels off, and falls by a third of it
HIGHEST_DEGREE, HIGHEST_ORDER, MOST_CHANNELS = 8, 15, 100
LARGEST_CUTOFF = 20.0  # Å


class Channel(NamedTuple):
    """One radial function, for the neighbours of one element or of any."""

    order: int  # n
    element: int  # an index into the file's elements, or ANY
    degree: int  # the highest l


class MomentBasis(NamedTuple):
    """The channels that the moments are taken in, and their range."""

    inner: float  # Å
    cutoff: float  # Å
    channels: tuple[Channel, ...]

    @property
    def degree(self) -> int:
        return max(channel.degree for channel in self.channels)

    def having(self, l: int) -> list[int]:
        """Return the channels that have moments of degree l."""
        return [c for c, channel in enumerate(self.channels) if channel.degree >= l]

    def radial(self, r: Floats, species: Ints) -> tuple[Floats, Floats]:
        """Return (..., channels) each: R and dR/dr, for neighbours of these species."""
        scale = 2 / (self.cutoff - self.inner)
        straight = np.minimum((r - self.inner) * scale, 2) - 1
        left = np.clip(1 + (straight + 1) / LEVELLING, 0, 1)
        x = np.maximum(straight, -1) - LEVELLING / 3 * (1 - left**3)
        orders, elements, _ = np.array(self.channels).T
        plain = chebyshev.chebvander(x, orders.max() + 1)
        slopes = plain[..., :-1] @ chebyshev.chebder(np.eye(orders.max() + 2))
        plain, slopes, rest = plain[..., orders], slopes[..., orders], (1 - x[..., None]) / 2
        counted = (elements == ANY) | (elements == species[..., None])
        slopes = (slopes * rest - plain) * rest * (scale * left**2)[..., None]
        return plain * rest**2 * counted, slopes * counted

    def check(self, elements: int) -> None:
        """Raise a ValueError unless the kernels can take it."""
        if not 0 <= self.inner < self.cutoff <= LARGEST_CUTOFF:
            raise ValueError(f"its range is {self.inner} to {self.cutoff} Å")
        if not 0 < len(self.channels) <= MOST_CHANNELS:
            raise ValueError(f"it has {len(self.channels)} channels")
        for order, element, degree in self.channels:
            if not (
                0 <= order <= HIGHEST_ORDER
                and ANY <= element < elements
                and 0 <= degree <= HIGHEST_DEGREE
            ):
                raise ValueError(f"it has the channel {[order, element, degree]}")
