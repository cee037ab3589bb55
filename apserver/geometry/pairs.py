"""List each pair within the cutoff once, for the eight atoms of a group at a time.

Searching afresh costs no more than filtering a Verlet list would, and can never be out of date.
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import (
    CELLS,
    GROUP_OF,
    Patch,
    entries_near,
    entry_box,
    gather_patch,
    lanes_near,
    node_box,
    point_at,
    search_group,
)
from apserver.geometry.placement import Placement, groups_of
from apserver.geometry.tally import tally_partners
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.lanes import (
    SET_LANES,
    append_all,
    append_lanes,
    lanes_below,
    load,
    store,
)
from apserver.runtime.simd.values import LANES


class PairList(NamedTuple):
    """The partners of a group's atoms, each atom's padded to whole vectors."""

    sites: Ints
    bounds: Ints  # (9,) lane k has sites[bounds[k] : bounds[k + 1]]
    entries: Ints  # scratch
    found: Ints  # scratch
    ranks: Ints  # (patch entries,) a pair belongs to the entry of lower rank
    weighted: Ints  # (patch entries,) nonzero if any of its atoms has a weight


@helper
def half_patch(placed: Placement, block: int, cutoff: float) -> Patch:
    """Return the patch without the groups of earlier blocks. It starts with the block itself."""
    box = node_box(placed, placed.blocks[block])
    return gather_patch(placed, box, cutoff, groups_of(placed, block)[0])


@helper
def new_pair_list(patch: Patch, weights: Floats) -> PairList:
    ranks, weighted = np.empty(patch.size, np.int32), np.empty(patch.size, np.int32)
    rows = patch.entries
    for entry in range(patch.size):
        # Of two opposite images of a group, only the positive one outranks the group itself.
        cells = (rows[entry, CELLS], rows[entry, CELLS + 1], rows[entry, CELLS + 2])
        leading = cells[0] if cells[0] else cells[1] if cells[1] else cells[2]
        ranks[entry] = 2 * rows[entry, GROUP_OF] + (leading > 0)
        weighted[entry] = lanes_below(0.0, load(weights, rows[entry, GROUP_OF] * LANES))
    sites = np.empty((patch.size + 2) * LANES * LANES, np.int32)
    bounds, entries = np.zeros(LANES + 1, np.int32), np.empty(patch.size + LANES, np.int32)
    return PairList(sites, bounds, entries, np.empty(len(sites), np.int32), ranks, weighted)


@inner
def list_pairs(placed: Placement, patch: Patch, entry: int, cutoff: float, pairs: PairList) -> None:
    """Fill `pairs` for one of the block's own entries. Groups without weights ignore each other."""
    partners = 0
    for k in range(entries_near(patch, entry_box(patch, entry), cutoff, pairs.entries)):
        other = pairs.entries[k]
        pairs.entries[partners] = other
        matters = (pairs.weighted[entry] | pairs.weighted[other]) != 0
        partners += matters & (pairs.ranks[other] > pairs.ranks[entry])
    starts, ends = search_group(patch, entry, cutoff, pairs.entries[:partners], pairs.found)
    count = 0
    for lane in range(LANES):
        if placed.atoms[patch.entries[entry, GROUP_OF] * LANES + lane] >= 0:
            point = point_at(patch.positions, entry * LANES + lane)
            later_lanes = lanes_near(patch, entry, point, cutoff) & (-2 << lane)
            count = append_lanes(pairs.sites, count, later_lanes, entry * LANES, SET_LANES)
            count = append_all(pairs.sites, count, pairs.found, starts[lane], ends[lane])
            store(pairs.sites, count, float(patch.size * LANES))
            count = (count + LANES - 1) & -LANES
        pairs.bounds[lane + 1] = count


@inner
def tally_pairs(pairs: PairList, entry: int, bonds: Floats, columns: int, tally: Floats) -> None:
    """Add the per-atom virials of the listed pairs. `bonds` is as for `tally_partners`."""
    if len(tally):
        for lane in range(LANES):
            span = as_int(pairs.bounds[lane]), as_int(pairs.bounds[lane + 1])
            tally_partners(tally, entry * LANES + lane, pairs.sites, span, bonds, columns)
