"""Searches within a patch. They use its rough copy, of which a register holds twice as much.

Each reach is widened by the patch's slack. So nothing within reach is ever missed, but a site that
lies a hair beyond it may be listed, and the kernel must give that no weight.
Boxes and points are rough here: they count from the middle of the patch.
"""

from typing import Any, cast

import numpy as np

from apserver.geometry.ghosts import (
    GROUP_OF,
    SPARE_ENTRIES,
    Box,
    Patch,
    Point,
    gather_patch,
    point_at,
)
from apserver.geometry.placement import FAR, GROUP, Placement
from apserver.runtime.arrays import Flags, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.indices import SET_LANES, append_lanes, append_twice
from apserver.runtime.simd.lanes import (
    Number,
    Vec3,
    difference,
    dot,
    lanes_below,
    load3,
    magnitude,
    maximum,
    side_by_side,
)
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import LANES, Vec

Ends = tuple[int, int, int, int, int, int, int, int]


@inner
def entry_box(patch: Patch, entry: int) -> Box:
    b, k = patch.boxes, entry // LANES * 6 * LANES + entry % LANES
    return (b[k], b[k + 8], b[k + 16]), (b[k + 24], b[k + 32], b[k + 40])


@inner
def site_box(patch: Patch, site: int) -> Box:
    point = point_at(patch.rough, site)
    return point, point


@inner
def corners(patch: Patch, first_entry: int) -> tuple[Vec3, Vec3]:
    """Return the boxes of eight entries, from a multiple of eight."""
    return load3(patch.boxes, first_entry * 6), load3(patch.boxes, first_entry * 6 + GROUP)


@traced
def nearest2(low: Vec3, high: Vec3, box: Box) -> Vec:
    """Return the least squared distance between a box and each of eight others, Å²."""
    gaps = [maximum(maximum(low[k] - box[1][k], box[0][k] - high[k]), 0.0) for k in range(3)]
    return dot(gaps, gaps)


@traced
def farthest2(low: Vec3, high: Vec3, box: Box) -> Vec:
    """Return the greatest squared distance between a box and each of eight others, Å²."""
    spans = [maximum(high[k] - box[0][k], box[1][k] - low[k]) for k in range(3)]
    return dot(spans, spans)


@traced
def extreme2(points: Vec3, box: Box, sign: Number) -> Vec:
    """Return the least squared distance to a box where the sign is -1, and the greatest for 1."""
    spans = []
    for point, low, high in zip(points, *box, strict=True):
        from_middle = magnitude(point - 0.5 * (low + high))
        spans.append(maximum(from_middle + Vec.of(sign) * (0.5 * (high - low)), 0.0))
    return dot(spans, spans)


@inner
def beyond2(patch: Patch, reach: float) -> float:
    """Return the rough squared distance from which a site is surely out of reach."""
    return (reach + patch.slack) ** 2


@inner
def within2(patch: Patch, reach: float) -> float:
    """Return the rough squared distance below which a site is surely within reach."""
    return max(reach - patch.slack, 0.0) ** 2


@inner
def entries_near(patch: Patch, box: Box, reach: float, found: Ints) -> int:
    """List the entries whose box is within reach of `box`. `found` needs size + 8 places."""
    count, limit = 0, beyond2(patch, reach)
    for first in range(0, patch.size, LANES):
        low, high = corners(patch, first)
        near = lanes_below(nearest2(low, high, box), limit)
        count = append_lanes(found, count, near, first, SET_LANES)
    return count


@inner
def leave_out(patch: Patch, is_unwanted: Flags) -> int:
    """Hide some groups from `entries_near`, and return the number of entries that are left."""
    left = 0
    for entry in range(patch.size):
        if is_unwanted[patch.entries[entry, GROUP_OF]]:
            patch.boxes[entry // LANES * 6 * LANES + entry % LANES] = FAR
        else:
            left += 1
    return left


@inner
def lanes_near(patch: Patch, entry: int, site: int, reach: float) -> int:
    """Return the mask of an entry's lanes that are within reach of a site."""
    bond = difference(load3(patch.rough, entry * GROUP), point_at(patch.rough, site))
    return lanes_below(dot(bond, bond), beyond2(patch, reach))


@inner
def lanes_within(patch: Patch, entry: int, point: Point, reach: float) -> int:
    """Like `lanes_near`, but exact, and for a point that is not rough."""
    bond = difference(load3(patch.positions, entry * GROUP), point)
    return lanes_below(dot(bond, bond), reach * reach)


@traced
def _search_two(
    positions: Any, both: Any, centres: Any, reach2: float, lists: Any, ends: Ends, set_lanes: Any
) -> Ends:
    x, y, z = map(side_by_side, *(load3(positions, entry * GROUP) for entry in both))
    longer: Any = []
    for lane, end in enumerate(ends):
        bond = difference((x, y, z), [centres[lane + axis * LANES] for axis in range(3)])
        near = lanes_below(dot(bond, bond), reach2)
        longer.append(append_twice(lists, end, near, [entry * LANES for entry in both], set_lanes))
    return cast(Ends, longer)


@helper
def room_for_lists(patch: Patch) -> Ints:
    return np.empty((patch.size + SPARE_ENTRIES) * LANES * LANES, np.int32)


@inner
def search_group(
    patch: Patch, own: int, reach: float, entries: Ints, lists: Ints
) -> tuple[Ends, Ends]:
    """For each lane of the entry `own`, list the sites of some other entries that are within reach.

    Return where the eight lists start and end in `lists`, which is from `room_for_lists`.
    """
    room, limit = (len(entries) + SPARE_ENTRIES) * LANES, beyond2(patch, reach)
    starts = ends = 0 * room, room, 2 * room, 3 * room, 4 * room, 5 * room, 6 * room, 7 * room
    centres = patch.rough[own * GROUP : (own + 1) * GROUP]
    for k in range(0, len(entries), 2):  # sixteen float32 fill the widest registers
        both = as_int(entries[k]), entries[k + 1] if k + 1 < len(entries) else patch.size
        ends = _search_two(patch.rough, both, centres, limit, lists, ends, SET_LANES)
    return starts, ends


@inner
def neighbours_of(patch: Patch, site: int, reach: float, entries: Ints, sites: Ints) -> int:
    """List exactly the other sites within reach of one. `sites` needs 8 × (size + 1) places."""
    near = entries_near(patch, site_box(patch, site), reach, entries)
    return neighbours_among(patch, site, reach, entries[:near], sites)


@inner
def neighbours_among(patch: Patch, site: int, reach: float, entries: Ints, sites: Ints) -> int:
    """Like `neighbours_of`, in the given entries alone."""
    point, count = point_at(patch.positions, site), 0
    for entry in entries:
        itself = 1 << site % LANES if entry == site // LANES else 0
        near = lanes_within(patch, entry, point, reach) & ~itself
        count = append_lanes(sites, count, near, entry * LANES, SET_LANES)
    return count


@helper
def patch_of_slots(placed: Placement, slots: Ints, cutoff: float) -> Patch:
    """Return the patch with all that is within a cutoff of some slots."""
    low = high = point_at(placed.positions.ravel(), slots[0])
    for slot in slots:
        x, y, z = point_at(placed.positions.ravel(), slot)
        low = min(low[0], x), min(low[1], y), min(low[2], z)
        high = max(high[0], x), max(high[1], y), max(high[2], z)
    return gather_patch(placed, (low, high), cutoff, as_int(0))
