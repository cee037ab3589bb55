"""List each pair within the cutoff once, for the eight atoms of a group at a time.

Searching afresh costs no more than filtering a Verlet list would, and can never be out of date.
As in `nearby`, a listed pair may be a hair beyond the cutoff.
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import CELLS, GROUP_OF, Patch, gather_patch, node_box
from apserver.geometry.nearby import (
    beyond2,
    corners,
    entry_box,
    lanes_near,
    nearest2,
    room_for_lists,
    search_group,
)
from apserver.geometry.placement import Placement, groups_of
from apserver.geometry.tally import tally_partners
from apserver.geometry.tree import BLOCK_ATOMS
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.indices import SET_LANES, append_lanes, fill_indices
from apserver.runtime.simd.lanes import lanes_below, load, zeros_as
from apserver.runtime.simd.values import LANES


class PairList(NamedTuple):
    """The partners of a group's atoms, in vectors of eight partners of one atom.

    One loop can take all the vectors. A loop for each atom would end where the CPU cannot guess.
    """

    sites: Ints  # each atom's partners, padded with the spare site to whole vectors
    firsts: Ints  # (vectors,) where each starts in `sites`
    owners: Ints  # (vectors,) the site whose partners they are
    entries: Ints  # scratch
    ranks: Floats  # (patch entries,) a pair belongs to the entry of lower rank
    weighted: Floats  # (patch entries,) nonzero if any of its atoms has a weight


@helper
def half_patch(placed: Placement, block: int, cutoff: float) -> Patch:
    """Return the patch without the groups of earlier blocks. It starts with the block itself."""
    box = node_box(placed, placed.blocks[block])
    return gather_patch(placed, box, cutoff, groups_of(placed, block)[0])


@helper
def new_pair_list(patch: Patch, weights: Floats) -> PairList:
    room = patch.size + LANES
    ranks, weighted = zeros_as(patch.rough, room), zeros_as(patch.rough, room)
    rows = patch.entries
    for entry in range(patch.size):
        # Of two opposite images of a group, only the positive one outranks the group itself.
        cells = (rows[entry, CELLS], rows[entry, CELLS + 1], rows[entry, CELLS + 2])
        leading = cells[0] if cells[0] else cells[1] if cells[1] else cells[2]
        later = min(rows[entry, GROUP_OF] - rows[0, GROUP_OF], BLOCK_ATOMS)  # exact in float32
        ranks[entry] = 2 * later + (leading > 0)
        weighted[entry] = lanes_below(0.0, load(weights, rows[entry, GROUP_OF] * LANES))
    firsts, owners = np.empty(room * LANES, np.int32), np.empty(room * LANES, np.int32)
    entries = np.empty(room, np.int32)
    return PairList(room_for_lists(patch), firsts, owners, entries, ranks, weighted)


@inner
def has_weights(pairs: PairList) -> bool:
    """Say if any atom of the patch has a weight."""
    found = 0
    for at in range(0, len(pairs.weighted) - LANES, LANES):
        found |= lanes_below(0.0, load(pairs.weighted, at))
    return found != 0


@inner
def list_pairs(placed: Placement, patch: Patch, entry: int, cutoff: float, pairs: PairList) -> int:
    """Fill `pairs` for one of the block's own entries, and return the number of vectors."""
    others = pairs.entries[: _partner_entries(patch, entry, cutoff, pairs)]
    starts, ends = search_group(patch, entry, cutoff, others, pairs.sites)
    vectors = 0
    for lane in range(LANES):
        if placed.atoms[patch.entries[entry, GROUP_OF] * LANES + lane] >= 0:
            site = entry * LANES + lane
            later = lanes_near(patch, entry, site, cutoff) & (-2 << lane)
            end = append_lanes(pairs.sites, ends[lane], later, entry * LANES, SET_LANES)
            fill_indices(pairs.sites, end, patch.size * LANES, 0)
            count = (end - starts[lane] + LANES - 1) >> 3
            for k in range(0, count, LANES):
                fill_indices(pairs.firsts, vectors + k, starts[lane] + k * LANES, LANES)
                fill_indices(pairs.owners, vectors + k, site, 0)
            vectors += count
    return vectors


@inner
def _partner_entries(patch: Patch, entry: int, cutoff: float, pairs: PairList) -> int:
    """List the near entries of higher rank. Groups without weights ignore each other."""
    box, count = entry_box(patch, entry), 0
    for first in range(0, patch.size, LANES):
        low, high = corners(patch, first)
        wanted = lanes_below(nearest2(low, high, box), beyond2(patch, cutoff))
        wanted &= lanes_below(pairs.ranks[entry], load(pairs.ranks, first))
        wanted &= lanes_below(-pairs.weighted[entry], load(pairs.weighted, first))
        count = append_lanes(pairs.entries, count, wanted, first, SET_LANES)
    return count


@inner
def tally_pairs(pairs: PairList, vectors: int, bonds: Floats, columns: int, tally: Floats) -> None:
    """Add the per-atom virials of the listed pairs.

    `bonds` is flat (vectors, columns, 8), and its columns start with x, y, z and f / r.
    """
    if len(tally):
        for v in range(vectors):
            sites, own = pairs.sites[pairs.firsts[v] :], bonds[v * columns * LANES :]
            span = as_int(0), as_int(LANES)
            tally_partners(tally, as_int(pairs.owners[v]), sites, span, own, columns)
