"""Hand the pairs of one pass to a later pass of the same step, which then need not search.

Each block has a shelf of its own. The room is bounded, since it would add a quarter to the memory
of a large system. A group whose pairs do not fit is simply searched again.
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import Patch
from apserver.geometry.pairs import PairList
from apserver.geometry.placement import Placement
from apserver.runtime.arrays import Ints
from apserver.runtime.jit import as_int, inner
from apserver.runtime.simd.indices import copy_indices
from apserver.runtime.simd.values import LANES

MOST_VECTORS = 1_500_000  # of 18 bytes; beyond 32 MB, the system would map new pages for each step
DENSITY = 0.1  # atoms per Å³, about that of a dense metal
MOST_SITES = 2**15

Shelf = tuple[int, int]  # the first free vector, and the one after the last


class KeptPairs(NamedTuple):
    """The pairs that one pass has found, for a later one."""

    spans: Ints  # (groups, 2) the first vector and the number of them, or -1 if they are not kept
    sites: Ints  # (vectors, 8) as in `PairList`, but int16
    owners: Ints  # (vectors,)


def room_to_keep(placed: Placement, cutoff: float) -> KeptPairs:
    groups = len(placed.positions)
    each = int(DENSITY * 2 / 3 * np.pi * cutoff**3) + LANES  # vectors of a group, with the padding
    vectors = min(groups * each, MOST_VECTORS)
    sites, owners = np.empty((vectors, LANES), np.int16), np.empty(vectors, np.int16)
    return KeptPairs(np.empty((groups, 2), np.int32), sites, owners)


@inner
def shelf_of(kept: KeptPairs, patch: Patch, first: int, end: int) -> Shelf:
    """Return the room of a block, whose groups are from `first` up to `end`."""
    vectors = len(kept.owners) if (patch.size + 1) * LANES <= MOST_SITES else 0
    return first * vectors // len(kept.spans), end * vectors // len(kept.spans)


@inner
def keep_pairs(kept: KeptPairs, group: int, pairs: PairList, vectors: int, shelf: Shelf) -> Shelf:
    """Return what is left of the shelf."""
    start, end = shelf
    if start + vectors > end:
        kept.spans[group, 1] = -1
        return shelf
    kept.spans[group, 0], kept.spans[group, 1] = start, vectors
    for v in range(vectors):
        copy_indices(kept.sites, (start + v) * LANES, pairs.sites, pairs.firsts[v])
        kept.owners[np.uint64(start + v)] = pairs.owners[v]
    return start + vectors, end


@inner
def restore_pairs(kept: KeptPairs, group: int, pairs: PairList) -> int:
    """Fill `pairs` as `list_pairs` did, and return the number of vectors, or -1."""
    start, vectors = kept.spans[group, 0], as_int(kept.spans[group, 1])
    for v in range(vectors):
        copy_indices(pairs.sites, v * LANES, kept.sites, (start + v) * LANES)
        pairs.firsts[v], pairs.owners[v] = v * LANES, kept.owners[np.uint64(start + v)]
    return vectors
