"""From a group's bonds to the moments A_clm of `basis`, and from ∂E/∂A back to forces.

The lanes are the group's eight atoms. Harmonics are numbered l² + l + m and taken five at a time,
a *tile*, whose sums stay in registers. Only the highest l is fixed when a kernel compiles.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from apserver.geometry.ghosts import site_of
from apserver.geometry.placement import FAR
from apserver.geometry.rows import Rows, add_to_centres
from apserver.models.triplets.basis import ANY, LEVELLING, MomentBasis
from apserver.runtime.arrays import Floats, Ints, float_type
from apserver.runtime.jit import helper, inner
from apserver.runtime.simd.gradients import Tracked, gradient
from apserver.runtime.simd.lanes import (
    Vec3,
    difference,
    dot,
    empty_as,
    if_below,
    load,
    load3,
    maximum,
    minimum,
    splat,
    splat_as,
    sqrt,
    store,
    store_each,
    zeros_as,
)
from apserver.runtime.simd.records import gather4, load_rows4, scatter_add4
from apserver.runtime.simd.tracing import Static, traced
from apserver.runtime.simd.values import LANES, Vec

TILE = 5
ABSENT = -2  # the species of a channel whose element the structure lacks
ORDER, SPECIES, TILES = range(3)

Tile = tuple[Vec, Vec, Vec, Vec, Vec]


@dataclass(frozen=True)
class Degree(Static):
    """The highest l, which a kernel is compiled for."""

    highest: int


class Channels(NamedTuple):
    """A basis's channels, laid out for the kernels."""

    rows: Ints  # (channels, 3) ORDER, SPECIES and TILES
    inner: float  # Å
    cutoff: float
    orders: int  # of the radial functions
    tiles: int  # of the channel that has most
    width: int  # floats from one channel's moments to the next's; at least tiles × 5 × 8
    like: Floats  # empty, and in the precision that the moments are to have


class MomentScratch(NamedTuple):
    """The scratch of one group. Its arrays are flat, with the lane fastest."""

    room: int  # rows
    directions: Floats  # (rows, 4, 8) x̂, ŷ, ẑ, 1/r
    harmonics: Floats  # (rows, tiles × 5, 8)
    radial: Floats  # (rows, channels, 2, 8) R and dR/dr
    by_harmonic: Floats  # (tiles × 5, 8) ∂E/∂S for one row
    values: Floats  # (channels, tiles × 5, 8) A
    adjoints: Floats  # ∂E/∂A
    gradients: Floats  # (rows, 4, 8) ∂E/∂bond and a spare column, for per-atom virials


def channels_of(
    basis: MomentBasis, species_of: Sequence[int], is_single: bool = False
) -> tuple[Degree, Channels]:
    """`species_of` has each of the file's elements as a species of the structure, or ABSENT."""
    rows = [
        (order, ANY if element == ANY else species_of[element], math.ceil((degree + 1) ** 2 / TILE))
        for order, element, degree in basis.channels
    ]
    table = np.array(rows, np.int64)
    tiles = int(table[:, TILES].max())
    sizes = int(table[:, ORDER].max()) + 1, tiles, tiles * TILE * LANES
    like = np.empty(0, float_type(is_single))
    return Degree(basis.degree), Channels(
        table, float(basis.inner), float(basis.cutoff), *sizes, like
    )


def first_moment(channels: Channels, channel: int, l: int) -> int:
    """Return the offset in `values` of the 2 l + 1 moments of one channel and degree."""
    return channel * channels.width + l * l * LANES


@helper
def new_moments(channels: Channels, room: int) -> MomentScratch:
    count, width, like = len(channels.rows), channels.width, channels.like
    return MomentScratch(
        room,
        empty_as(like, room * 4 * LANES),
        zeros_as(like, room * width),  # the last tile may reach past the harmonics
        empty_as(like, room * count * 2 * LANES),
        empty_as(like, width),
        zeros_as(like, count * width),
        empty_as(like, count * width),
        empty_as(like, room * 4 * LANES),
    )


@inner
def find_moments(
    degree: Degree,
    channels: Channels,
    group: int,
    rows: Rows,
    count: int,
    work: MomentScratch,
) -> None:
    """Fill `work.values` from `count` rows."""
    x, y, z, _ = load_rows4(rows.records, site_of(rows.patch, group * LANES))
    centres = if_below(x, 0.5 * FAR, x, -FAR), y, z  # an empty lane lies where the spare site does
    width, step = channels.width, len(channels.rows) * 2 * LANES
    for row in range(count):
        x, y, z, species = gather4(rows.records, rows.sites, row * LANES)
        x, y, z = difference((x, y, z), centres)
        r = sqrt(dot((x, y, z), (x, y, z)) + 1e-30)  # an overlap is reported elsewhere
        per_r = 1.0 / r
        unit = x * per_r, y * per_r, z * per_r
        store_each(work.directions, 4 * row * LANES, (unit[0], unit[1], unit[2], per_r))
        _store_harmonics(degree, unit, work.harmonics, row * width)
        _store_radial(channels, r, species, work, row * step)
    for tile in range(channels.tiles):
        for c in range(len(channels.rows)):
            if tile < channels.rows[c, TILES]:
                sums, at = _zero_tile(work.values), tile * TILE * LANES
                for row in range(count):
                    radial = load(work.radial, row * step + 2 * c * LANES)
                    sums = _add_scaled(sums, _load_tile(work.harmonics, row * width + at), radial)
                store_each(work.values, c * width + at, sums)


@inner
def _store_radial(channels: Channels, r: Vec, species: Vec, work: MomentScratch, at: int) -> None:
    """Chebyshev's recurrence holds for R_n as it does for T_n."""
    scale = 2.0 / (channels.cutoff - channels.inner)
    straight = minimum((r - channels.inner) * scale, 2.0) - 1.0
    left = minimum(maximum(1.0 + (straight + 1.0) * (1.0 / LEVELLING), 0.0), 1.0)
    x = maximum(straight, -1.0) - (LEVELLING / 3.0) * (1.0 - left * left * left)
    by_r, rest = left * left * scale, 0.5 - 0.5 * x
    value, slope = rest * rest, -rest * by_r
    before, slope_before = x * value, x * slope + by_r * value  # T₋₁ is T₁
    for n in range(channels.orders):
        for c in range(len(channels.rows)):
            if channels.rows[c, ORDER] == n:
                own, own_slope = value, slope
                if channels.rows[c, SPECIES] != ANY:
                    other = species - float(channels.rows[c, SPECIES])
                    own = if_below(other * other, 0.5, value, 0.0)
                    own_slope = if_below(other * other, 0.5, slope, 0.0)
                store(work.radial, at + 2 * c * LANES, own)
                store(work.radial, at + (2 * c + 1) * LANES, own_slope)
        following = 2.0 * x * value - before, 2.0 * (x * slope + by_r * value) - slope_before
        before, slope_before = value, slope
        value, slope = following


@inner
def clear_adjoints(work: MomentScratch) -> None:
    for at in range(0, len(work.adjoints), LANES):
        store(work.adjoints, at, 0.0)


@inner
def push_neighbours(
    degree: Degree,
    channels: Channels,
    group: int,
    rows: Rows,
    count: int,
    work: MomentScratch,
    received: Floats,
) -> None:
    """Add -Σ (∂E/∂A) ∇A, from `work.adjoints`, to flat (sites, 4) records."""
    width, step = channels.width, len(channels.rows) * 2 * LANES
    own_x = own_y = own_z = splat(0.0)
    for row in range(count):
        by_r = splat_as(work.values, 0.0)
        for tile in range(channels.tiles):
            sums, at = _zero_tile(work.values), tile * TILE * LANES
            for c in range(len(channels.rows)):
                if tile < channels.rows[c, TILES]:
                    radial = load(work.radial, row * step + 2 * c * LANES)
                    sums = _add_scaled(sums, _load_tile(work.adjoints, c * width + at), radial)
            store_each(work.by_harmonic, at, sums)
            # Apart from the loop above, so that either's vectors fit the registers of AVX2.
            harmonics = _load_tile(work.harmonics, row * width + at)
            for c in range(len(channels.rows)):
                if tile < channels.rows[c, TILES]:
                    along = dot(_load_tile(work.adjoints, c * width + at), harmonics)
                    by_r += along * load(work.radial, row * step + (2 * c + 1) * LANES)
        x, y, z = _bond_gradient(degree, work.directions, 4 * row * LANES, work.by_harmonic, by_r)
        store_each(work.gradients, 4 * row * LANES, (x, y, z))
        scatter_add4(received, rows.sites, row * LANES, (-x, -y, -z, 0.0))
        own_x, own_y, own_z = own_x + x, own_y + y, own_z + z
    add_to_centres(rows, group, (own_x, own_y, own_z), received)


def _harmonics(highest: int, x: Tracked, y: Tracked, z: Tracked) -> dict[int, Tracked]:
    """Return S_lm of a unit vector by their numbers. S₀₀ is 1, and is left out."""
    found: dict[int, Tracked] = {}
    parts: dict[int, Any] = {0: 1.0, 1: x, -1: y}  # Re (x + iy)^m under m, and Im under -m
    for m in range(1, highest):
        parts[m + 1] = parts[m] * x - parts[-m] * y
        parts[-m - 1] = parts[m] * y + parts[-m] * x
    for m in range(highest + 1):
        before: Any = 0.0
        polar: Any = math.sqrt((2 if m else 1) * math.comb(2 * m, m) / 4**m)
        for l in range(m, highest + 1):
            if l > m:
                rise, norm = z * ((2 * l - 1) / math.sqrt(l * l - m * m)), l * l - m * m
                fall = math.sqrt(((l - 1) ** 2 - m * m) / norm)
                before, polar = polar, (rise * polar - before * fall if fall else rise * polar)
            for signed in {m, -m} if l else ():
                found[l * l + l + signed] = parts[signed] * polar if m else polar
    return found


@traced
def _store_harmonics(degree: Degree, unit: Vec3, harmonics: Any, at: int) -> None:
    store(harmonics, at, 1.0)
    for number, harmonic in _harmonics(degree.highest, *map(Tracked, unit)).items():
        store(harmonics, at + number * LANES, harmonic.value)


@traced
def _bond_gradient(degree: Degree, directions: Any, at: int, by_harmonic: Any, by_r: Vec) -> Vec3:
    """Return ∂E/∂bond. Only the part of ∂E/∂r̂ that lies across the bond turns it."""
    unit, per_r = load3(directions, at), load(directions, at + 3 * LANES)
    tracked = [Tracked(part) for part in unit]
    harmonics = _harmonics(degree.highest, *tracked)
    weights = [load(by_harmonic, number * LANES) for number in harmonics]
    by_unit = gradient(list(harmonics.values()), weights, tracked)
    along = by_r - dot(by_unit, unit) * per_r
    x, y, z = (along * part + by * per_r for part, by in zip(unit, by_unit, strict=True))
    return x, y, z


@traced
def _zero_tile(like: Any) -> Tile:
    zeros: Any = [splat_as(like, 0.0)] * TILE
    return cast(Tile, zeros)


@traced
def _load_tile(array: Any, at: int) -> Tile:
    tile: Any = [load(array, at + k * LANES) for k in range(TILE)]
    return cast(Tile, tile)


@traced
def _add_scaled(sums: Tile, tile: Tile, factor: Vec) -> Tile:
    more: Any = [total + value * factor for total, value in zip(sums, tile, strict=True)]
    return cast(Tile, more)
