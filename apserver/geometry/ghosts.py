"""The groups, with their periodic images, that lie within reach of a box.

A kernel copies the patch of one block into a few small arrays and then works inside the cache.
A site is one lane of that copy: entry × 8 + lane. After the last entry comes a spare one, far
from everything, with which lists are padded to whole vectors.
"""

import math
from typing import NamedTuple

import numpy as np

from apserver.geometry.placement import FAR, GROUP, Placement
from apserver.geometry.tree import CHILD, END, FIRST
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.lanes import (
    aligned_empty,
    aligned_zeros,
    difference,
    empty_as,
    load,
    load3,
    splat,
    store,
)
from apserver.runtime.simd.records import store_rows4
from apserver.runtime.simd.values import LANES

Point = tuple[float, float, float]
Box = tuple[Point, Point]  # the least corner and the greatest

MARGIN = 1e-6  # Å added to a reach, so that rounding in a box never hides a pair
ROUGHNESS = 2.0**-19  # of a patch's extent: 32 roundings of float32
STRAY = 0.501  # cells; an atom is placed within half a cell of a point in the cell
SPARE_ENTRIES = 3  # each list has room for the own entry, and to be padded and read in vectors
FIRST_ROOM = 2048  # entries
NODE, GROUP_OF, CELLS = range(3)


class Patch(NamedTuple):
    """A copy of the groups, with their periodic images, that are within reach of a box."""

    size: int  # entries
    unshifted: int  # the first so many entries are no images, and are in the order of groups
    entries: Ints  # (size, 5) NODE, GROUP_OF, and from CELLS the image's three cell counts
    positions: Floats  # flat (size + 1, 3, 8) Å
    middle: Point  # of the box that it was made for
    rough: Floats  # the positions in float32, from the middle
    boxes: Floats  # flat (⌈size / 8⌉, 6, 8) Å, of the rough positions
    slack: float  # Å; a rough distance up to the reach, from within the box, is off by less


@inner
def node_box(placed: Placement, node: int) -> Box:
    b = placed.boxes
    return (b[node, 0], b[node, 1], b[node, 2]), (b[node, 3], b[node, 4], b[node, 5])


@inner
def point_at(positions: Floats, site: int) -> Point:
    """Return the position of a patch's site."""
    k = site // LANES * GROUP + site % LANES
    return positions[k], positions[k + LANES], positions[k + 2 * LANES]


@inner
def slot_of(patch: Patch, site: int) -> int:
    group: int = patch.entries[site // LANES, GROUP_OF]
    return group * LANES + site % LANES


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
    like = np.empty(0, np.float32)
    rough = empty_as(like, (size + 1) * GROUP)
    boxes = empty_as(like, (size + LANES - 1) // LANES * 6 * LANES)
    (x, y, z), high = box
    middle = 0.5 * (x + high[0]), 0.5 * (y + high[1]), 0.5 * (z + high[2])
    slack = MARGIN + ROUGHNESS * (max(middle[0] - x, middle[1] - y, middle[2] - z) + reach)
    patch = Patch(size, unshifted, entries, positions, middle, rough, boxes, slack)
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
    low = high = least = most = length2 = 0.0  # fractional: of the box, and of all atoms
    for axis in range(3):
        slope = placed.inverse[axis, direction]
        one, other = box[0][axis] * slope, box[1][axis] * slope
        low, high, length2 = low + min(one, other), high + max(one, other), length2 + slope * slope
        one, other = placed.boxes[0, axis] * slope, placed.boxes[0, axis + 3] * slope
        least, most = least + min(one, other), most + max(one, other)
    # In an oblique system, the corners of the box around all atoms lie far outside the cell.
    least, most = max(least, -STRAY), min(most, 1 + STRAY)
    cells = reach * math.sqrt(length2)
    return math.ceil(low - most - cells), math.floor(high - least + cells) + 1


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
        node, group = np.uint32(rows[entry, NODE]), rows[entry, GROUP_OF]
        shift = _shift(placed, rows[entry, CELLS], rows[entry, CELLS + 1], rows[entry, CELLS + 2])
        corner = entry // LANES * 6 * LANES + entry % LANES
        for axis in range(3):
            moved = load(placed.positions, group * GROUP + axis * LANES) + shift[axis]
            store(patch.positions, entry * GROUP + axis * LANES, moved)
            store(patch.rough, entry * GROUP + axis * LANES, moved - patch.middle[axis])
            for side in axis, axis + 3:
                bound = placed.boxes[node, side] + shift[axis]
                patch.boxes[np.uint32(corner + side * LANES)] = bound - patch.middle[axis]
    for axis in range(3):
        store(patch.positions, patch.size * GROUP + axis * LANES, FAR)
        store(patch.rough, patch.size * GROUP + axis * LANES, FAR)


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
