"""g and its forces; `novelty_file` has the symbols. The lanes are eight atoms."""

from typing import Any, NamedTuple

from apserver.geometry.ghosts import site_zeros
from apserver.geometry.placement import Placement, any_nonzero, groups_of
from apserver.geometry.rows import list_rows, rows_of_block, tally_group
from apserver.geometry.sums import deposit, keep_virial, site_virial
from apserver.geometry.tally import Totals, deposit_tally, new_tally
from apserver.models.triplets.layout import Layout
from apserver.models.triplets.moments import (
    Channels,
    MomentScratch,
    clear_adjoints,
    find_moments,
    new_moments,
    push_neighbours,
    sizes_of,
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
    looped,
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
    """The tables that turn an atom's moments into g. The features are sorted by their degrees."""

    starts: Ints  # the first k of each degree l, and then their number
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
    deviations: Floats  # flat (k, 8) q - q̄, and in the end ∂E/∂q
    whitened: Floats  # flat (j, rows, 8)
    shares: Floats  # flat (j, 8) first g_j², and then ∂g²/∂g_j²


@helper
def new_scratch(layout: Layout, features: Features, like: Floats) -> _Scratch:
    kinds, count = features.means.shape
    return _Scratch(
        empty_as(like, count * sizes_of(layout)[2]),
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
    scratch = new_scratch(layout, features, work.values)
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
            each_species(layout, features, placed, group, work, scratch, values, is_pushing)
            if is_pushing:
                push_neighbours(layout, channels, group, rows, count, work, received)
                tally_group(rows, group, count, work.directions, tally)
        if is_pushing:
            deposit(rows.patch, received, out[0], out[2])
            deposit_tally(rows.patch, tally, out[3], out[2])
            keep_virial(site_virial(rows.patch, received), out[1], block)


@inner
def each_species(
    layout: Layout,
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
            mixing, starts, softness = features.mixing[a], features.starts, features.softness
            _find_features(
                layout, mixing, starts, softness, work.values, scratch.mixed, scratch.features
            )
            g = _least_distance(features, a, scratch)
            own = _nearest_kind(features, a, scratch) if features.finds_kinds else g
            found = if_below(other * other, 0.5, own, found)
            if is_pushing:
                by_g = if_below(other * other, 0.5, load(values, group * LANES), 0.0)
                _slopes_by_features(features, a, splat_as(work.values, by_g / g), scratch)
                _add_adjoints(layout, mixing, starts, scratch, work.adjoints)
    if not is_pushing:
        store(values, group * LANES, if_below(load(placed.atoms, group * LANES), 0.0, 0.0, found))


@traced
def _find_features(
    layout: Layout, mixing: Any, starts: Any, softness: Any, moments: Any, mixed: Any, q: Any
) -> None:
    """Fill `mixed` with v, and q. `mixing` is that of one species."""
    for l in range(layout.degree + 1):
        for k in looped(starts[l], starts[l + 1]):
            row = _row(layout, mixing, k, l)
            v = [
                dot([load(moments, layout.moment(c, l, m)) for c in row], [*row.values()])
                for m in range(-l, l + 1)
            ]
            store_each(mixed, k * layout.width, v)
            store(q, k * LANES, sqrt(dot([softness, *v], [softness, *v])) if l else v[0])


def _row(layout: Layout, mixing: Any, k: int, l: int) -> dict[int, Vec]:
    """Return M_kc for the channels that have the degree of k."""
    return {c: mixing[k * len(layout.channels) + c] for c in layout.having(l)}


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
    count = features.means.shape[1]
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
def _slopes_by_features(features: Features, a: int, factor: Vec, scratch: _Scratch) -> None:
    """Put ∂E/∂q in the deviations, after `_least_distance`. `factor` is (∂E/∂g) / g."""
    for k in range(features.means.shape[1]):
        by_q = splat_as(scratch.shares, 0.0)
        for j in range(features.kinds[a, 0], features.kinds[a, 1]):
            own = splat_as(scratch.shares, 0.0)
            for row in range(k + 1):
                z = load(scratch.whitened, (j * features.whitening.shape[2] + row) * LANES)
                own += features.whitening[j, k, row] * z
            by_q += own * load(scratch.shares, j * LANES)
        store(scratch.deviations, k * LANES, by_q * factor)


@traced
def _add_adjoints(layout: Layout, mixing: Any, starts: Any, scratch: Any, adjoints: Any) -> None:
    """Take ∂E/∂q back to ∂E/∂A."""
    mixed, q, by_q, *_ = scratch
    for l in range(layout.degree + 1):
        for k in looped(starts[l], starts[l + 1]):
            row, slope = _row(layout, mixing, k, l), load(by_q, k * LANES)
            per_v = slope / load(q, k * LANES)
            for m in range(-l, l + 1):
                by_v = per_v * load(mixed, k * layout.width + (l + m) * LANES) if l else slope
                for c, factor in row.items():
                    add_to(adjoints, layout.moment(c, l, m), factor * by_v)
