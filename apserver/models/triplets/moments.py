"""From a group's bonds to the moments A_clm of `basis`, and from ∂E/∂A back to forces.

The lanes are the group's eight atoms. The sums over bonds are those of `centres/bond_terms.py`,
which are unrolled for one layout of channels and are not normalised.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from apserver.geometry.ghosts import site_of
from apserver.geometry.placement import FAR
from apserver.geometry.rows import Rows, add_to_centres
from apserver.models.centres.bond_terms import (
    DIRECTION,
    azimuths_of,
    bond_gradient,
    harmonic_norm,
    monic_legendre,
)
from apserver.models.centres.shape import Shape
from apserver.models.triplets.basis import ANY, LEVELLING, Channel, MomentBasis
from apserver.runtime.arrays import Floats, float_type
from apserver.runtime.jit import helper, inner
from apserver.runtime.simd.lanes import (
    by_register,
    difference,
    dot,
    empty_as,
    if_below,
    load,
    load3,
    maximum,
    minimum,
    settle,
    splat,
    sqrt,
    store,
    store_each,
    zeros_as,
)
from apserver.runtime.simd.records import gather4, load_rows4, scatter_add4
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import LANES, Vec

ABSENT = -2  # the species of an element that the structure lacks
FEW_CHANNELS = 5  # the R of three rows of so many fit the registers


@dataclass(frozen=True)
class Layout(Shape):
    """The channels that a kernel is compiled for. Each has one radial function for every l."""

    members: tuple[Channel, ...] = ()
    harmonics: int = 0  # the room of each channel among the moments; they are numbered l² + l + m
    elements: int = 0  # of the file

    @staticmethod
    def of(basis: MomentBasis, elements: int, is_single: bool = False, degree: int = 0) -> "Layout":
        """It has room up to `degree` at least."""
        counts = tuple(len(basis.having(l)) for l in range(basis.degree + 1))
        members = tuple(Channel(*map(int, each)) for each in basis.channels)
        room = (max(degree, basis.degree) + 1) ** 2
        return Layout(LANES, counts, is_single, True, members, room, elements)

    @property
    def columns(self) -> int:
        return len(self.members)

    @property
    def together(self) -> int:
        """The rows that are added in one pass, since a store costs more than a product."""
        return 3 if self.columns <= FEW_CHANNELS else 2

    @property
    def width(self) -> int:
        """The floats from one channel's moments to the next's."""
        return self.harmonics * LANES

    def column(self, l: int, channel: int) -> int:
        """Return the place among all of one of the channels that have this l."""
        return [c for c, each in enumerate(self.members) if each.degree >= l][channel]

    def moment(self, l: int, m: int, channel: int) -> int:
        return self.column(l, channel) * self.harmonics + l * l + l + m

    def first_moment(self, column: int, l: int) -> int:
        """Return the offset in `values` of the 2 l + 1 moments of one channel and degree."""
        return column * self.width + l * l * LANES

    def places(self) -> Iterator[tuple[int, float]]:
        """Yield the offset of each moment, and S_lm over the harmonic that the sums use."""
        for l, count in enumerate(self.channels):
            for m in range(-l, l + 1):
                norm = abs(harmonic_norm(l, m)) * math.sqrt((2 if m else 1) / (2 * l + 1))
                yield from ((self.moment(l, m, n) * LANES, norm) for n in range(count))


class Channels(NamedTuple):
    """What a kernel learns of a basis only as it runs."""

    species: Floats  # (elements,) of the file, as the structure numbers them, or ABSENT
    inner: float  # Å
    cutoff: float
    like: Floats  # empty, and in the precision that the moments are to have


class MomentScratch(NamedTuple):
    """The scratch of one group. Its arrays are flat, with the lane fastest."""

    room: int  # rows
    directions: Floats  # (rows, 4, 8) x̂, ŷ, ẑ, 1/r; in the end the first three are ∂E/∂bond
    radial: Floats  # (rows, channels, 2, 8) R and dR/dr
    values: Floats  # (channels, harmonics, 8) A, and 0 beyond a channel's degree
    adjoints: Floats  # ∂E/∂A


def channels_of(basis: MomentBasis, species_of: Sequence[int], is_single: bool = False) -> Channels:
    like = np.empty(0, float_type(is_single))
    return Channels(np.array(species_of, np.float64), float(basis.inner), float(basis.cutoff), like)


@traced
def _sizes(layout: Layout) -> tuple[int, int, int]:
    return layout.columns, layout.width, layout.together


@helper
def new_moments(layout: Layout, channels: Channels, rows: int) -> MomentScratch:
    count, width, together = _sizes(layout)
    like, room = channels.like, rows + together
    return MomentScratch(
        rows,
        empty_as(like, room * DIRECTION * LANES),
        empty_as(like, room * count * 2 * LANES),
        zeros_as(like, count * width),
        empty_as(like, count * width),
    )


@inner
def find_moments(
    layout: Layout, channels: Channels, group: int, rows: Rows, count: int, work: MomentScratch
) -> None:
    """Fill `work.values` from `count` rows. Those after them have only the spare site."""
    x, y, z, _ = load_rows4(rows.records, site_of(rows.patch, group * LANES))
    centres = if_below(x, 0.5 * FAR, x, -FAR), y, z  # an empty lane lies where the spare site does
    together = _sizes(layout)[2]
    count += -count % together
    for row in range(count):
        x, y, z, species = gather4(rows.records, rows.sites, row * LANES)
        x, y, z = difference((x, y, z), centres)
        r = sqrt(dot((x, y, z), (x, y, z)) + 1e-30)  # an overlap is reported elsewhere
        per_r = 1.0 / r
        direction = x * per_r, y * per_r, z * per_r, per_r
        store_each(work.directions, row * DIRECTION * LANES, direction)
        _store_radial(layout, channels, r, species, work.radial, row)
    _clear(layout, work.values)
    for row in range(0, count, together):
        _add_rows(layout, work.directions, work.radial, row, work.values)
    _normalise(layout, work.values)


@traced
def _store_radial(
    layout: Layout, channels: Any, r: Vec, species: Vec, radial: Any, row: int
) -> None:
    """Chebyshev's recurrence holds for R_n as it does for T_n."""
    of_elements, low, high, _ = channels
    scale = 2.0 / (high - low)
    straight = minimum((r - low) * scale, 2.0) - 1.0
    left = minimum(maximum(1.0 + (straight + 1.0) * (1.0 / LEVELLING), 0.0), 1.0)
    x = maximum(straight, -1.0) - (LEVELLING / 3.0) * (1.0 - left * left * left)
    by_r, rest = left * left * scale, 0.5 - 0.5 * x
    values, slopes = [rest * rest], [-rest * by_r]
    for n in range(max(each.order for each in layout.members)):
        value, slope = x * values[n], x * slopes[n] + by_r * values[n]
        values.append(2.0 * value - values[n - 1] if n else value)
        slopes.append(2.0 * slope - slopes[n - 1] if n else slope)
    for c, (order, element, _) in enumerate(layout.members):
        both = [values[order], slopes[order]]
        if element != ANY:
            both = [if_species(species, of_elements[element], each, 0.0) for each in both]
        store_each(radial, (row * layout.columns + c) * (2 * LANES), both)


def if_species(species: Vec, wanted: Vec, then: Vec, otherwise: Vec | float) -> Vec:
    """For traced functions only."""
    other = species - wanted
    return if_below(other * other, 0.5, then, otherwise)


@traced
def _clear(layout: Layout, moments: Any) -> None:
    for at, _ in layout.places():
        store(moments, at, 0.0)


@traced
def _add_rows(layout: Layout, directions: Any, radial: Any, row: int, moments: Any) -> None:
    for own_directions, own_radial, own_moments in by_register(directions, radial, moments):
        _add_lanes(layout, own_directions, own_radial, row, own_moments)


def _add_lanes(layout: Layout, directions: Any, radial: Any, row: int, moments: Any) -> None:
    """A_clm += R_c Q_l|m|(ẑ) × azimuth_m(x̂, ŷ), for a few rows from `row`.

    Unlike an ACE's, these R serve every l. So with m outermost, all factors fit the registers.
    """
    rows = [row + k for k in range(layout.together)]
    units = [[load(directions, (k * DIRECTION + axis) * LANES) for axis in range(3)] for k in rows]
    azimuths = [azimuths_of(x, y, layout.lmax) for x, y, _ in units]
    of_rows = [
        [load(radial, (k * layout.columns + c) * (2 * LANES)) for k in rows]
        for c in range(layout.columns)
    ]
    for size in range(layout.lmax + 1):
        legendre = [monic_legendre(z, size, layout.lmax) for _, _, z in units]
        for l, m in product(range(size, layout.lmax + 1), {size, -size}):
            harmonics = [q[l] * part[m] for q, part in zip(legendre, azimuths, strict=True)]
            for n in range(layout.channels[l]):
                moment = load(moments, at := layout.moment(l, m, n) * LANES)
                for harmonic, own in zip(harmonics, of_rows[layout.column(l, n)], strict=True):
                    moment += own * harmonic
                store(moments, at, moment)
            settle(harmonics)


@traced
def _normalise(layout: Layout, moments: Any) -> None:
    """The same factors take the sums to A, and ∂E/∂A to the slopes by the sums."""
    for at, norm in layout.places():
        if not math.isclose(norm, 1.0):
            store(moments, at, load(moments, at) * norm)


@inner
def clear_adjoints(work: MomentScratch) -> None:
    for at in range(0, len(work.adjoints), LANES):
        store(work.adjoints, at, 0.0)


@traced
def _find_gradient(layout: Layout, directions: Any, radial: Any, row: int, adjoints: Any) -> None:
    """Replace a row's directions with ∂E/∂bond."""
    for own, own_radial, own_adjoints in by_register(directions, radial, adjoints):
        for axis, part in enumerate(bond_gradient(layout, own, own_radial, row, own_adjoints, 0)):
            store(own, (row * DIRECTION + axis) * LANES, part)


@inner
def push_neighbours(
    layout: Layout, group: int, rows: Rows, count: int, work: MomentScratch, received: Floats
) -> None:
    """Add -Σ (∂E/∂A) ∇A, from `work.adjoints`, to flat (sites, 4) records."""
    _normalise(layout, work.adjoints)
    own_x = own_y = own_z = splat(0.0)
    for row in range(count):
        _find_gradient(layout, work.directions, work.radial, row, work.adjoints)
        x, y, z = load3(work.directions, row * DIRECTION * LANES)
        scatter_add4(received, rows.sites, row * LANES, (-x, -y, -z, 0.0))
        own_x, own_y, own_z = own_x + x, own_y + y, own_z + z
    add_to_centres(rows, group, (own_x, own_y, own_z), received)
