"""The local average of several or signed components, and its norm d (equation 6)."""

import numpy as np

from apserver.geometry.ghosts import (
    Box,
    Patch,
    gather_patch,
    node_box,
    point_at,
    site_of,
    site_values,
)
from apserver.geometry.nearby import beyond2, entries_near, entry_box, extreme2
from apserver.geometry.placement import GROUP, Placement, groups_of
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, inner
from apserver.runtime.simd.indices import SET_LANES, append_lanes
from apserver.runtime.simd.lanes import (
    Vec3,
    aligned_empty,
    difference,
    dot,
    lanes_below,
    load,
    load3,
    maximum,
    splat,
    sqrt,
    store,
)
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES, Vec
from apserver.runtime.team_kernel import team_kernel
from apserver.switching.aggregates.average import Averages, Thresholds
from apserver.switching.transition import transition


@team_kernel
def find_vector_averages(
    tickets: Ints, placed: Placement, limits: Thresholds, x: Floats, means: Floats, out: Averages
) -> None:
    """Fill `out`, and `means`, which like x is (components, slots)."""
    for block in claimed(tickets, len(placed.blocks)):
        patch = gather_patch(placed, node_box(placed, placed.blocks[block]), limits.r_hi, as_int(0))
        room = (patch.size + 1) * LANES
        site_x = [site_values(patch, x[component], x[0]) for component in range(len(x))]
        entries, sites = np.empty(room, np.int32), np.empty(room, np.int32)
        weights = aligned_empty(room * LANES)
        first, end = groups_of(placed, block)
        for group in range(first, end):
            box = entry_box(patch, site_of(patch, group * LANES) // LANES)
            count = _sites_near(patch, box, limits.r_hi, entries, sites)
            centres = load3(placed.positions, group * GROUP)
            norm = maximum(_weigh(patch, centres, limits, sites[:count], weights), 1.0)
            square = splat(0.0)
            for component in range(len(x)):
                mean = _weighted_sum(site_x[component], sites[:count], weights) / norm
                store(means, component * x.shape[1] + group * LANES, mean)
                square += mean * mean
            store(out.descriptor, group * LANES, sqrt(square))
            store(out.norms, group * LANES, norm)


@inner
def _sites_near(patch: Patch, box: Box, reach: float, entries: Ints, sites: Ints) -> int:
    count = 0
    for k in range(entries_near(patch, box, reach, entries)):
        points = load3(patch.rough, entries[k] * GROUP)
        near = lanes_below(extreme2(points, box, -1.0), beyond2(patch, reach))
        count = append_lanes(sites, count, near, entries[k] * LANES, SET_LANES)
    return count


@inner
def _weigh(patch: Patch, centres: Vec3, limits: Thresholds, sites: Ints, weights: Floats) -> Vec:
    """Note w from each site to eight centres, and return Σ w."""
    norm = splat(0.0)
    for k in range(len(sites)):
        bond = difference(centres, point_at(patch.positions, as_int(np.uint32(sites[k]))))
        weight = transition(sqrt(dot(bond, bond)), limits.r_lo, limits.r_hi)
        store(weights, k * LANES, weight)
        norm += weight
    return norm


@inner
def _weighted_sum(values: Floats, sites: Ints, weights: Floats) -> Vec:
    even = odd = splat(0.0)  # two chains, so that one addition need not wait for the last
    for k in range(len(sites)):
        even, odd = odd, even + load(weights, k * LANES) * values[np.uint32(sites[k])]
    return even + odd
