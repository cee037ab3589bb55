"""g and its forces; `novelty_file` has the symbols. The lanes are eight atoms."""

from typing import Any, NamedTuple

from apserver.geometry.ghosts import site_zeros
from apserver.geometry.placement import Placement, any_nonzero, groups_of
from apserver.geometry.rows import list_rows, rows_of_block, tally_group
from apserver.geometry.sums import deposit, keep_virial, site_virial
from apserver.geometry.tally import Totals, deposit_tally, new_tally
from apserver.models.triplets.moments import (
    Channels,
    Layout,
    MomentScratch,
    clear_adjoints,
    find_moments,
    new_moments,
    push_neighbours,
)
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.lanes import (
    Vec4,
    add_to,
    dot,
    empty_as,
    if_below,
    lanes_below,
    load,
    maximum,
    minimum,
    splat,
    splat_as,
    sqrt,
    store,
    store_each,
)
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import LANES, Vec
from apserver.runtime.team_kernel import team_kernel

UNKNOWN = 1000.0  # the g of an element that the file lacks
FARTHEST = 1e30  # g²
AT_ONCE = 4  # rows of a product, so that each sum need not wait for its last term


class Features(NamedTuple):
    """The tables that turn an atom's moments into g."""

    moments: Ints  # (k, 2) the offset of its moments within a channel, and their length, in floats
    width: int  # floats from one channel to the next
    mixing: Floats  # (known species, k, c)
    softness: float
    kinds: Ints  # (known species, 2) the first of its kinds j, and the end
    means: Floats  # (j, k)
    whitening: Floats  # (j, k, rows) the transpose of an upper triangle, padded to `AT_ONCE` rows
    species: Ints  # (known species,) as the structure numbers them
    finds_kinds: bool = False  # in place of g: the nearest kind, counted from its element's first


class _Scratch(NamedTuple):
    """The scratch of one group."""

    mixed: Floats  # flat (k, width) v
    features: Floats  # flat (k, 8) q
    deviations: Floats  # flat (k, 8) q - q̄
    whitened: Floats  # flat (j, rows, 8)
    shares: Floats  # flat (j, 8) first g_j², and then ∂g²/∂g_j²


@helper
def new_scratch(features: Features, like: Floats) -> _Scratch:
    count, kinds = len(features.moments), len(features.means)
    return _Scratch(
        empty_as(like, count * features.width),
        empty_as(like, count * LANES),
        empty_as(like, count * LANES),
        empty_as(like, kinds * features.whitening.shape[2] * LANES),
        empty_as(like, kinds * LANES),
    )


@team_kernel
def find_novelty(
    tickets: Ints,
    layout: Layout,
    channels: Channels,
    features: Features,
    placed: Placement,
    values: Floats,
    is_pushing: bool,
    out: Totals,
) -> None:
    """Fill `values` (slots,) with g. Or take ∂E/∂g from it, and add the forces to `out`.

    Both leave out the groups whose values are 0. One kernel does both, to be compiled only once.
    """
    work = new_moments(layout, channels, as_int(0))
    scratch = new_scratch(features, work.values)
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        if not any_nonzero(values, first, end):
            continue
        rows = rows_of_block(placed, block, channels.cutoff, work.values)
        received, tally = site_zeros(rows.patch, 4 * is_pushing), new_tally(rows.patch, out[3])
        for group in range(first, end):
            if not any_nonzero(values, group, group + 1):
                continue
            count = list_rows(placed, group, channels.cutoff, rows)
            if count > work.room:
                work = new_moments(layout, channels, count + 8)
            find_moments(layout, channels, group, rows, count, work)
            each_species(features, placed, group, work, scratch, values, is_pushing)
            if is_pushing:
                push_neighbours(layout, group, rows, count, work, received)
                tally_group(rows, group, count, work.directions, tally)
        if is_pushing:
            deposit(rows.patch, received, out[0], out[2])
            deposit_tally(rows.patch, tally, out[3], out[2])
            keep_virial(site_virial(rows.patch, received), out[1], block)


@inner
def each_species(
    features: Features,
    placed: Placement,
    group: int,
    work: MomentScratch,
    scratch: _Scratch,
    values: Floats,
    is_pushing: bool,
) -> None:
    species, found = load(placed.species, group * LANES), splat(UNKNOWN)
    if is_pushing:
        clear_adjoints(work)
    for a in range(len(features.species)):
        other = species - float(features.species[a])
        if lanes_below(other * other, 0.5):
            _find_features(features, a, work, scratch)
            g = _least_distance(features, a, scratch)
            own = _nearest_kind(features, a, scratch) if features.finds_kinds else g
            found = if_below(other * other, 0.5, own, found)
            if is_pushing:
                by_g = if_below(other * other, 0.5, load(values, group * LANES), 0.0)
                _pull_back(features, a, splat_as(work.values, by_g / g), work, scratch)
    if not is_pushing:
        store(values, group * LANES, if_below(load(placed.atoms, group * LANES), 0.0, 0.0, found))


@inner
def _find_features(features: Features, a: int, work: MomentScratch, scratch: _Scratch) -> None:
    count, width = len(features.moments), features.width
    for k in range(count):
        start, length = features.moments[k, 0], features.moments[k, 1]
        square = splat_as(work.values, features.softness * features.softness)
        v = splat_as(work.values, 0.0)
        for at in range(0, length, LANES):
            v = splat_as(work.values, 0.0)
            for c in range(features.mixing.shape[2]):
                v += features.mixing[a, k, c] * load(work.values, c * width + start + at)
            store(scratch.mixed, k * width + at, v)
            square += v * v
        store(scratch.features, k * LANES, v if length == LANES else sqrt(square))


@inner
def _least_distance(features: Features, a: int, scratch: _Scratch) -> Vec:
    """Return g. The powers are of ratios to the least g_j², so that none can overflow."""
    first, end = features.kinds[a, 0], features.kinds[a, 1]
    least = splat_as(scratch.shares, FARTHEST)
    for j in range(first, end):
        square = _square_distance(features, j, scratch)
        store(scratch.shares, j * LANES, square)
        least = minimum(least, square)
    if end - first == 1:
        store(scratch.shares, first * LANES, splat_as(scratch.shares, 1.0))
        return sqrt(least)
    total = splat_as(scratch.shares, 0.0)
    for j in range(first, end):
        ratio = least / load(scratch.shares, j * LANES)
        fourth = (ratio * ratio) * (ratio * ratio)
        total += fourth * fourth
        store(scratch.shares, j * LANES, fourth * fourth * ratio)
    root = sqrt(sqrt(sqrt(total)))
    for j in range(first, end):
        store(scratch.shares, j * LANES, load(scratch.shares, j * LANES) / (total * root))
    return sqrt(least / root)


@inner
def _nearest_kind(features: Features, a: int, scratch: _Scratch) -> Vec:
    """After `_least_distance`, it is the one with the greatest share."""
    nearest = most = splat_as(scratch.shares, 0.0)
    for j in range(features.kinds[a, 0], features.kinds[a, 1]):
        share = load(scratch.shares, j * LANES)
        nearest = if_below(most, share, float(j - features.kinds[a, 0]), nearest)
        most = maximum(most, share)
    return nearest


@inner
def _square_distance(features: Features, j: int, scratch: _Scratch) -> Vec:
    count = len(features.moments)
    for k in range(count):
        deviation = load(scratch.features, k * LANES) - features.means[j, k]
        store(scratch.deviations, k * LANES, deviation)
    square = splat_as(scratch.shares, 1e-20)  # keeps the slope finite at the very mean
    zero, rows = splat_as(scratch.shares, 0.0), features.whitening.shape[2]
    for row in range(0, rows, AT_ONCE):
        z = zero, zero, zero, zero
        for k in range(row, count):
            deviation = load(scratch.deviations, k * LANES)
            z = _add_products(z, features.whitening, (j * count + k) * rows + row, deviation)
        store_each(scratch.whitened, (j * rows + row) * LANES, z)
        square += dot(z, z)
    return square


@traced
def _add_products(sums: Vec4, table: Any, at: int, factor: Vec) -> Vec4:
    a, b, c, d = (each + table[at + k] * factor for k, each in enumerate(sums))
    return a, b, c, d


@inner
def _pull_back(
    features: Features, a: int, factor: Vec, work: MomentScratch, scratch: _Scratch
) -> None:
    """Add ∂E/∂A to the adjoints, after `_least_distance`. `factor` is (∂E/∂g) / g."""
    count, width = len(features.moments), features.width
    for k in range(count):
        by_q = splat_as(work.values, 0.0)
        for j in range(features.kinds[a, 0], features.kinds[a, 1]):
            own = splat_as(work.values, 0.0)
            for row in range(k + 1):
                z = load(scratch.whitened, (j * features.whitening.shape[2] + row) * LANES)
                own += features.whitening[j, k, row] * z
            by_q += own * load(scratch.shares, j * LANES)
        by_q *= factor
        start, length = features.moments[k, 0], features.moments[k, 1]
        if length > LANES:
            by_q /= load(scratch.features, k * LANES)
        for at in range(0, length, LANES):
            by_v = by_q * load(scratch.mixed, k * width + at) if length > LANES else by_q
            for c in range(features.mixing.shape[2]):
                add_to(work.adjoints, c * width + start + at, features.mixing[a, k, c] * by_v)
