"""The groups, with their periodic images, that lie within reach of a box.

A kernel copies the patch of one block into a few small arrays and then works inside the cache.
A site is one lane of that copy: entry × 8 + lane. After the last entry comes a spare one, far
from everything, with which lists are padded to whole vectors.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from apserver.geometry.placement import FAR, GROUP, Placement
from apserver.geometry.tree import CHILD, END, FIRST
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.lanes import (
    SET_LANES,
    Vec3,
    aligned_empty,
    aligned_zeros,
    append_lanes,
    difference,
    dot,
    empty_as,
    lanes_below,
    load,
    load3,
    maximum,
    splat,
    store,
)
from apserver.runtime.simd.records import store_rows4
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import LANES, Vec

Point = tuple[float, float, float]
Ends = tuple[int, int, int, int, int, int, int, int]
Box = tuple[Point, Point]  # the least corner and the greatest

MARGIN = 1e-6  # Å added to a reach, so that rounding in a box never hides a pair
SPARE_ENTRIES = 3  # each list has room for the own entry, and to be padded and read in vectors
FIRST_ROOM = 2048  # entries
NODE, GROUP_OF, CELLS = range(3)


class Patch(NamedTuple):
    size: int  # entries
    unshifted: int  # the first so many entries are no images, and are in the order of groups
    entries: Ints  # (size, 5) NODE, GROUP_OF, and from CELLS the image's three cell counts
    positions: Floats  # flat (size + 1, 3, 8) Å
    boxes: Floats  # flat (⌈size / 8⌉, 6, 8) Å
    middle: Point  # of the box that it was made for


@inner
def node_box(placed: Placement, node: int) -> Box:
    b = placed.boxes
    return (b[node, 0], b[node, 1], b[node, 2]), (b[node, 3], b[node, 4], b[node, 5])


@inner
def entry_box(patch: Patch, entry: int) -> Box:
    b, k = patch.boxes, entry // LANES * 6 * LANES + entry % LANES
    return (b[k], b[k + 8], b[k + 16]), (b[k + 24], b[k + 32], b[k + 40])


@inner
def point_at(positions: Floats, site: int) -> Point:
    """Return the position of a patch's site."""
    k = site // LANES * GROUP + site % LANES
    return positions[k], positions[k + LANES], positions[k + 2 * LANES]


@inner
def slot_of(patch: Patch, site: int) -> int:
    return patch.entries[site // LANES, GROUP_OF] * LANES + site % LANES


@inner
def site_of(patch: Patch, slot: int) -> int:
    """Return the unshifted site of a slot that lies in the box that the patch was made for."""
    low, high = 0, patch.unshifted
    while high - low > 1:
        middle = (low + high) // 2
        if patch.entries[middle, GROUP_OF] <= slot // LANES:
            low = middle
        else:
            high = middle
    return low * LANES + slot % LANES


@helper
def gather_patch(placed: Placement, box: Box, reach: float, least_group: int) -> Patch:
    """Return every image, within `reach` of the box, of the groups from `least_group` on."""
    room, size, unshifted = FIRST_ROOM, -1, 0
    while size < 0:
        entries, levels = np.empty((room, 5), np.int32), np.empty((2, room), np.int32)
        size, unshifted = _list_images(placed, box, reach + MARGIN, least_group, entries, levels)
        room *= 4
    positions = aligned_empty((size + 1) * GROUP)
    boxes = aligned_empty((size + LANES - 1) // LANES * 6 * LANES)
    (x, y, z), high = box
    middle = 0.5 * (x + high[0]), 0.5 * (y + high[1]), 0.5 * (z + high[2])
    patch = Patch(size, unshifted, entries, positions, boxes, middle)
    _copy_groups(placed, patch)
    return patch


@inner
def _list_images(
    placed: Placement, box: Box, reach: float, least_group: int, entries: Ints, levels: Ints
) -> tuple[int, int]:
    """Return the number of entries, or -1 if there is no room, and of the unshifted among them."""
    zero = as_int(0)
    size = unshifted = _descend(
        placed, box, reach, least_group, (zero, zero, zero), entries, zero, levels
    )
    along_a, along_b = (
        _cell_range(placed, box, reach, zero),
        _cell_range(placed, box, reach, zero + 1),
    )
    along_c = _cell_range(placed, box, reach, zero + 2)
    for a in range(along_a[0], along_a[1]):
        for b in range(along_b[0], along_b[1]):
            for c in range(along_c[0], along_c[1]):
                if size >= 0 and (a != 0 or b != 0 or c != 0):
                    size = _descend(
                        placed, box, reach, least_group, (a, b, c), entries, size, levels
                    )
    return size, unshifted


@inner
def _cell_range(placed: Placement, box: Box, reach: float, direction: int) -> tuple[int, int]:
    """Return the range of cell counts, along one vector, that can bring any atom within reach."""
    if placed.periodic[direction] == 0.0:
        return 0, 1
    low = high = length2 = 0.0
    for axis in range(3):
        slope = placed.inverse[axis, direction]
        one = (box[0][axis] - placed.boxes[0, axis + 3]) * slope
        other = (box[1][axis] - placed.boxes[0, axis]) * slope
        low, high, length2 = low + min(one, other), high + max(one, other), length2 + slope * slope
    cells = reach * math.sqrt(length2)
    return math.ceil(low - cells), math.floor(high + cells) + 1


@inner
def _shift(placed: Placement, a: int, b: int, c: int) -> Point:
    v = placed.vectors
    return (
        a * v[0, 0] + b * v[1, 0] + c * v[2, 0],
        a * v[0, 1] + b * v[1, 1] + c * v[2, 1],
        a * v[0, 2] + b * v[1, 2] + c * v[2, 2],
    )


@inner
def _descend(
    placed: Placement,
    box: Box,
    reach: float,
    least_group: int,
    cells: tuple[int, int, int],
    entries: Ints,
    size: int,
    levels: Ints,
) -> int:
    """Append the leaves of one image that are within reach. Return -1 if there is no room.

    Each level of the tree is sifted without a branch, which the CPU would often guess wrongly.
    A leaf stays in the list until the last level, so that leaves keep the order of their groups.
    """
    x, y, z = _shift(placed, cells[0], cells[1], cells[2])
    low, high = box
    box = (low[0] - x, low[1] - y, low[2] - z), (high[0] - x, high[1] - y, high[2] - z)
    nodes, below = levels[0], levels[1]
    nodes[0], count, divided = 0, 1, 1
    while divided:
        if size + 2 * count > len(entries):
            return -1
        kept, divided = np.uint64(0), 0
        for node in nodes[:count]:
            child, end = placed.nodes[np.uint32(node), CHILD], placed.nodes[np.uint32(node), END]
            is_near = (_gap2(placed, node, box) < reach * reach) & (end > least_group)
            below[kept], below[kept + np.uint64(1)] = max(child, node), child + 1
            kept += np.uint64(is_near) + np.uint64(is_near & (child >= 0))
            divided |= is_near & (child >= 0)
        nodes, below, count = below, nodes, as_int(kept)
    for k in range(count):
        entries[size + k, NODE], entries[size + k, GROUP_OF] = (
            nodes[k],
            placed.nodes[nodes[k], FIRST],
        )
        for axis in range(3):
            entries[size + k, CELLS + axis] = cells[axis]
    return size + count


@inner
def _gap2(placed: Placement, node: int, box: Box) -> float:
    """Return the least squared distance between a node and a box, Å²."""
    distance2 = 0.0
    for axis in range(3):
        above = placed.boxes[np.uint32(node), axis] - box[1][axis]
        below = box[0][axis] - placed.boxes[np.uint32(node), axis + 3]
        gap = above if above > below else below
        gap = 0.5 * (gap + abs(gap))
        distance2 += gap * gap
    return distance2


@inner
def _copy_groups(placed: Placement, patch: Patch) -> None:
    for offset in range(max(0, len(patch.boxes) - 6 * LANES), len(patch.boxes), LANES):
        store(patch.boxes, offset, FAR)
    rows = patch.entries
    for entry in range(patch.size):
        node, group = rows[entry, NODE], rows[entry, GROUP_OF]
        shift = _shift(placed, rows[entry, CELLS], rows[entry, CELLS + 1], rows[entry, CELLS + 2])
        corner = entry // LANES * 6 * LANES + entry % LANES
        for axis in range(3):
            moved = load(placed.positions, group * GROUP + axis * LANES) + shift[axis]
            store(patch.positions, entry * GROUP + axis * LANES, moved)
            patch.boxes[corner + axis * LANES] = placed.boxes[node, axis] + shift[axis]
            patch.boxes[corner + (axis + 3) * LANES] = placed.boxes[node, axis + 3] + shift[axis]
    for axis in range(3):
        store(patch.positions, patch.size * GROUP + axis * LANES, FAR)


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


@inner
def corners(patch: Patch, first_entry: int) -> tuple[Vec3, Vec3]:
    """Return the boxes of eight entries, from a multiple of eight."""
    return load3(patch.boxes, first_entry * 6), load3(patch.boxes, first_entry * 6 + GROUP)


@inner
def entries_near(patch: Patch, box: Box, reach: float, found: Ints) -> int:
    """List the entries whose box is within reach of `box`. `found` needs size + 8 places."""
    count = 0
    for first in range(0, patch.size, LANES):
        low, high = corners(patch, first)
        near = lanes_below(nearest2(low, high, box), (reach + MARGIN) ** 2)
        count = append_lanes(found, count, near, first, SET_LANES)
    return count


@inner
def lanes_near(patch: Patch, entry: int, point: Point, reach: float) -> int:
    """Return the mask of an entry's lanes that are closer to a point than `reach`."""
    bond = difference(load3(patch.positions, entry * GROUP), point)
    return lanes_below(dot(bond, bond), reach * reach)


@traced
def _search_entry(
    positions: Any, entry: int, centres: Any, reach2: float, lists: Any, ends: Ends, set_lanes: Any
) -> Ends:
    sites = load3(positions, entry * GROUP)
    longer: Any = []
    for lane, end in enumerate(ends):
        bond = difference(sites, [centres[lane + axis * LANES] for axis in range(3)])
        longer.append(
            append_lanes(lists, end, lanes_below(dot(bond, bond), reach2), entry * LANES, set_lanes)
        )
    return longer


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
    room = (len(entries) + SPARE_ENTRIES) * LANES
    starts = ends = 0 * room, room, 2 * room, 3 * room, 4 * room, 5 * room, 6 * room, 7 * room
    centres = patch.positions[own * GROUP : (own + 1) * GROUP]
    for entry in entries:
        ends = _search_entry(patch.positions, entry, centres, reach * reach, lists, ends, SET_LANES)
    return starts, ends


@inner
def neighbours_of(patch: Patch, site: int, reach: float, entries: Ints, sites: Ints) -> int:
    """List the other sites within reach of one. `sites` needs 8 × (size + 1) places."""
    point = point_at(patch.positions, site)
    count = 0
    for k in range(entries_near(patch, (point, point), reach, entries)):
        entry = entries[k]
        itself = 1 << site % LANES if entry == site // LANES else 0
        near = lanes_near(patch, entry, point, reach) & ~itself
        count = append_lanes(sites, count, near, entry * LANES, SET_LANES)
    return count


@helper
def site_values(patch: Patch, per_slot: Floats | Ints, like: Floats) -> Floats:
    """Return a per-slot quantity for each site, in the precision of `like`; the spare get 0."""
    values = empty_as(like, (patch.size + 1) * LANES)
    for entry in range(patch.size):
        store(values, entry * LANES, load(per_slot, patch.entries[entry, GROUP_OF] * LANES))
    store(values, patch.size * LANES, 0.0)
    return values


@helper
def site_records(patch: Patch, per_slot: Floats | Ints, like: Floats) -> Floats:
    """Return flat (sites, 4) rows of x, y, z and a per-slot quantity, for `gather4`.

    They have the precision of `like`. In float32 they count from the middle of the patch, so that
    a bond is good to about 1e-6 Å wherever it lies.
    """
    records = empty_as(like, (patch.size + 1) * LANES * 4)
    origin = patch.middle if like.itemsize == 4 else (0.0, 0.0, 0.0)
    for entry in range(patch.size + 1):
        x, y, z = difference(load3(patch.positions, entry * GROUP), origin)
        value = splat(0.0)
        if entry < patch.size:
            value = load(per_slot, patch.entries[entry, GROUP_OF] * LANES)
        store_rows4(records, entry * LANES, (x, y, z, value))
    return records


@helper
def site_zeros(patch: Patch, columns: int) -> Floats:
    return aligned_zeros((patch.size + 1) * LANES * columns)
