"""List each pair within the cutoff once, for the eight atoms of a group at a time.

Searching afresh costs no more than filtering a Verlet list would, and can never be out of date.
"""

from typing import NamedTuple

import numpy as np

from apserver.arrays import Floats, Ints
from apserver.geometry.frame import GROUP, Frame, groups_of
from apserver.geometry.halo import (
    CELLS,
    GROUP_OF,
    Halo,
    entries_near,
    entry_box,
    gather_halo,
    lanes_near,
    node_box,
    point_at,
    search_entries,
)
from apserver.jit import helper, inner
from apserver.simd.lanes import SET_LANES, append_all, append_lanes, lanes_below, load, store
from apserver.simd.values import LANES


class PairList(NamedTuple):
    """The partners of a group's atoms, each atom's padded to whole vectors."""

    sites: Ints
    bounds: Ints  # (9,) lane k has sites[bounds[k] : bounds[k + 1]]
    entries: Ints  # scratch
    found: Ints  # scratch
    ranks: Ints  # (halo entries,) a pair belongs to the entry of lower rank
    weighted: Ints  # (halo entries,) nonzero if any of its atoms has a weight


@helper
def half_halo(frame: Frame, block: int, cutoff: float) -> Halo:
    """Return the halo without the groups of earlier blocks. It starts with the block itself."""
    box = node_box(frame, frame.blocks[block])
    return gather_halo(frame, box, cutoff, groups_of(frame, block)[0])


@helper
def new_pair_list(halo: Halo, weights: Floats) -> PairList:
    ranks, weighted = np.empty(halo.size, np.int32), np.empty(halo.size, np.int32)
    rows = halo.entries
    for entry in range(halo.size):
        # Of two opposite images of a group, only the positive one outranks the group itself.
        cells = (rows[entry, CELLS], rows[entry, CELLS + 1], rows[entry, CELLS + 2])
        leading = cells[0] if cells[0] else cells[1] if cells[1] else cells[2]
        ranks[entry] = 2 * rows[entry, GROUP_OF] + (leading > 0)
        weighted[entry] = lanes_below(0.0, load(weights, rows[entry, GROUP_OF] * LANES))
    sites = np.empty((halo.size + 2) * LANES * LANES, np.int32)
    bounds, entries = np.zeros(LANES + 1, np.int32), np.empty(halo.size + LANES, np.int32)
    return PairList(sites, bounds, entries, np.empty(len(sites), np.int32), ranks, weighted)


@inner
def list_pairs(frame: Frame, halo: Halo, entry: int, cutoff: float, pairs: PairList) -> None:
    """Fill `pairs` for one of the block's own entries. Groups without weights ignore each other."""
    partners = 0
    for k in range(entries_near(halo, entry_box(halo, entry), cutoff, pairs.entries)):
        other = pairs.entries[k]
        pairs.entries[partners] = other
        matters = (pairs.weighted[entry] | pairs.weighted[other]) != 0
        partners += matters & (pairs.ranks[other] > pairs.ranks[entry])
    room = (partners + 1) * LANES
    starts = 0, room, 2 * room, 3 * room, 4 * room, 5 * room, 6 * room, 7 * room
    centres = halo.positions[entry * GROUP : (entry + 1) * GROUP]
    ends = search_entries(halo, centres, cutoff, pairs.entries[:partners], pairs.found, starts)
    count = 0
    for lane in range(LANES):
        if frame.atoms[halo.entries[entry, GROUP_OF] * LANES + lane] >= 0:
            point = point_at(halo.positions, entry * LANES + lane)
            later_lanes = lanes_near(halo, entry, point, cutoff) & (-2 << lane)
            count = append_lanes(pairs.sites, count, later_lanes, entry * LANES, SET_LANES)
            count = append_all(pairs.sites, count, pairs.found, starts[lane], ends[lane])
            store(pairs.sites, count, float(halo.size * LANES))
            count = (count + LANES - 1) & -LANES
        pairs.bounds[lane + 1] = count
