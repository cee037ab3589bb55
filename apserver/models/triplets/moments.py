"""From a group's bonds to the moments A_clm of `basis`, and from ∂E/∂A back to forces.

The lanes are the group's eight atoms. Both ways lead through the sums S of `power_sums`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from apserver.geometry.ghosts import site_of
from apserver.geometry.placement import FAR
from apserver.geometry.rows import Rows, add_to_centres
from apserver.models.centres.bond_terms import DIRECTION
from apserver.models.triplets.basis import LEVELLING, MomentBasis
from apserver.models.triplets.layout import Layout
from apserver.models.triplets.power_sums import (
    HIGHEST_IN_SINGLE,
    RADIAL,
    TOGETHER,
    add_rows,
    clear_sums,
    find_gradient,
    places,
    to_coefficients,
    to_moments,
)
from apserver.runtime.arrays import Floats, float_type
from apserver.runtime.jit import helper, inner
from apserver.runtime.simd.lanes import (
    Vec4,
    difference,
    dot,
    empty_as,
    if_below,
    load3,
    maximum,
    minimum,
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
    radial: Floats  # (rows, 4, 8) as `RADIAL` says
    sums: Floats  # (sums, 8) S, and in the end ∂E/∂S
    values: Floats  # (channels, harmonics, 8) A, and 0 beyond a channel's degree
    adjoints: Floats  # ∂E/∂A


def channels_of(basis: MomentBasis, species_of: Sequence[int], is_single: bool = False) -> Channels:
    is_single &= all(channel.order <= HIGHEST_IN_SINGLE for channel in basis.channels)
    like = np.empty(0, float_type(is_single))
    return Channels(np.array(species_of, np.float64), float(basis.inner), float(basis.cutoff), like)


@traced
def sizes_of(layout: Layout) -> tuple[int, int, int]:
    """Return the floats of the sums, of the moments, and of one channel's moments."""
    return len(places(layout)) * LANES, len(layout.channels) * layout.width, layout.width


@helper
def new_moments(layout: Layout, channels: Channels, rows: int) -> MomentScratch:
    sums, moments, _ = sizes_of(layout)
    like, room = channels.like, rows + TOGETHER
    return MomentScratch(
        rows,
        empty_as(like, room * DIRECTION * LANES),
        empty_as(like, room * RADIAL * LANES),
        empty_as(like, sums),
        zeros_as(like, moments),
        empty_as(like, moments),
    )


@inner
def find_moments(
    layout: Layout, channels: Channels, group: int, rows: Rows, count: int, work: MomentScratch
) -> None:
    """Fill `work.values` from `count` rows. Those after them have only the spare site."""
    x, y, z, _ = load_rows4(rows.records, site_of(rows.patch, group * LANES))
    centres = if_below(x, 0.5 * FAR, x, -FAR), y, z  # an empty lane lies where the spare site does
    count += -count % TOGETHER
    for row in range(count):
        x, y, z, species = gather4(rows.records, rows.sites, row * LANES)
        x, y, z = difference((x, y, z), centres)
        r = sqrt(dot((x, y, z), (x, y, z)) + 1e-30)  # an overlap is reported elsewhere
        per_r = 1.0 / r
        direction = x * per_r, y * per_r, z * per_r, per_r
        store_each(work.directions, row * DIRECTION * LANES, direction)
        store_each(work.radial, row * RADIAL * LANES, _radial(r, species, channels))
    clear_sums(layout, work.sums)
    for row in range(0, count, TOGETHER):
        add_rows(layout, channels.species, work.directions, work.radial, row, work.sums)
    to_moments(layout, work.sums, work.values)


@traced
def _radial(r: Vec, species: Vec, channels: Any) -> Vec4:
    _, low, high, _ = channels
    scale = 2.0 / (high - low)
    straight = minimum((r - low) * scale, 2.0) - 1.0
    left = minimum(maximum(1.0 + (straight + 1.0) * (1.0 / LEVELLING), 0.0), 1.0)
    x = maximum(straight, -1.0) - (LEVELLING / 3.0) * (1.0 - left * left * left)
    rest = 0.5 - 0.5 * x
    return x, rest * rest, left * left * scale * rest, species


@inner
def clear_adjoints(work: MomentScratch) -> None:
    for at in range(0, len(work.adjoints), LANES):
        store(work.adjoints, at, 0.0)


@inner
def push_neighbours(
    layout: Layout,
    channels: Channels,
    group: int,
    rows: Rows,
    count: int,
    work: MomentScratch,
    received: Floats,
) -> None:
    """Add -Σ (∂E/∂A) ∇A, from `work.adjoints`, to flat (sites, 4) records."""
    to_coefficients(layout, work.adjoints, work.sums)
    own_x = own_y = own_z = splat(0.0)
    for row in range(count):
        find_gradient(layout, channels.species, work.directions, work.radial, row, work.sums)
        x, y, z = load3(work.directions, row * DIRECTION * LANES)
        scatter_add4(received, rows.sites, row * LANES, (-x, -y, -z, 0.0))
        own_x, own_y, own_z = own_x + x, own_y + y, own_z + z
    add_to_centres(rows, group, (own_x, own_y, own_z), received)
