"""Sort atoms into a k-d tree whose leaves, the groups, fill the lanes of one vector.

A slot is a place in that order: group × 8 + lane. A block is a subtree of nearby groups and the
unit of work for a thread. The tree only orders atoms. Its boxes are refitted for every request,
so an old tree is slower, never wrong.
"""

from typing import NamedTuple

import numpy as np

from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.jit import helper, inner
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel

BLOCK_ATOMS = 256
VACUUM = 5.0  # Å; a gap this wide parts groups and blocks, which keeps their boxes small
# Å and Å³. A block's search takes in its whole box, with a margin, and an oblique row of atoms
# fills little of that. So a block whose box is larger than this is cut again.
MARGIN, LARGEST_BLOCK = 12.0, 1e5
BINS = 32
# A cut at a vacuum may part a single atom, and every search walks down every level. So deeper
# levels only halve, which takes at most 29 more for 2³¹ atoms.
VACUUM_LEVELS = 224
CHILD, FIRST, END = range(3)


class Tree(NamedTuple):
    """A k-d tree of the atoms, whose leaves are the groups."""

    atoms: Ints  # (slots,) the atom in each slot; -1 fills the last lanes of a short group
    nodes: Ints  # (nodes, 3) CHILD (the other follows it; -1 for a leaf), FIRST and END group
    leaves: Ints  # (groups,) node of each group
    blocks: Ints  # (blocks,) node of each block, in slot order
    # The other nodes, each after its children. A block of n groups has n - 1 of the first kind.
    within_blocks: Ints
    above_blocks: Ints


def build_tree(positions: Floats, team: Team) -> Tree:
    """Split level by level. Nodes are numbered breadth first, so children follow parents."""
    points = np.column_stack([positions, np.arange(len(positions))])
    spans = np.array([[0, len(points)]])  # of `points`, for the nodes of this level
    above_blocks = np.array([True])  # whether each node's parent is larger than a block
    levels: list[tuple[Ints, Ints, Flags]] = []
    count = 0
    while len(spans):
        cuts, is_sparse = np.empty(len(spans), np.int64), np.empty(len(spans), np.bool_)
        tasks = min(len(spans), 1 + len(points) // 4096)
        team.run(_split_level, tasks, points, spans, len(levels) < VACUUM_LEVELS, cuts, is_sparse)
        divided = cuts < spans[:, 1]
        too_large = above_blocks & ((spans[:, 1] - spans[:, 0] > BLOCK_ATOMS) | is_sparse)
        count += len(spans)
        children = np.where(divided, count + 2 * (np.cumsum(divided) - 1), -1)
        levels.append((children, spans, above_blocks & ~too_large))
        spans = np.column_stack([spans[:, 0], cuts, cuts, spans[:, 1]])[divided].reshape(-1, 2)
        above_blocks = np.repeat(too_large[divided], 2)
    children, spans, is_block = (np.concatenate(parts) for parts in zip(*levels, strict=True))
    return _number_groups(points[:, 3].astype(np.int32), children, spans, is_block)


def _number_groups(order: Ints, children: Ints, spans: Ints, is_block: Flags) -> Tree:
    def in_slot_order(chosen: Flags) -> Ints:
        nodes = np.flatnonzero(chosen)
        return nodes[np.argsort(spans[nodes, 0])].astype(np.int32)

    leaves = in_slot_order(children < 0)
    starts, stops = spans[leaves].T
    atoms = np.full((len(leaves), LANES), -1, np.int32)
    atoms[np.arange(LANES) < (stops - starts)[:, None]] = order
    nodes = np.column_stack([children, np.searchsorted(starts, spans)]).astype(np.int32)
    blocks, parents = in_slot_order(is_block), np.flatnonzero(children >= 0)[::-1].astype(np.int32)
    home = np.searchsorted(nodes[blocks, FIRST], nodes[parents, FIRST], "right") - 1
    is_within = nodes[parents, END] <= nodes[blocks[home], END]
    within = parents[is_within][np.argsort(home[is_within], kind="stable")]
    return Tree(atoms.ravel(), nodes, leaves, blocks, within, parents[~is_within])


@team_kernel
def _split_level(
    tickets: Ints, points: Floats, spans: Ints, seek_vacuum: bool, cuts: Ints, is_sparse: Flags
) -> None:
    """Cut each span across its longest side: at a vacuum, else into halves of whole groups."""
    batch = 1 + len(spans) // 1024
    filled = np.empty(BINS, np.int64)
    for task in claimed(tickets, (len(spans) + batch - 1) // batch):
        for node in range(task * batch, min((task + 1) * batch, len(spans))):
            part = points[spans[node, 0] : spans[node, 1]]
            axis, low, width, volume = _longest_side(part)
            left = _count_below_vacuum(part, axis, low, width, filled) if seek_vacuum else 0
            is_sparse[node] = left > 0 or (volume > LARGEST_BLOCK and len(part) > LANES)
            if left == 0:
                unit = BLOCK_ATOMS if len(part) > BLOCK_ATOMS else LANES
                left = ((len(part) + unit - 1) // unit // 2) * unit
            if left > 0:
                _partition(part, axis, left)
            cuts[node] = spans[node, 0] + left if left > 0 else spans[node, 1]


@inner
def _longest_side(points: Floats) -> tuple[int, float, float, float]:
    """Return its axis, its start and its length, and the volume of the box with its margin."""
    best, volume = (0, 0.0, -1.0), 1.0
    for axis in range(3):
        low = high = points[0, axis]
        for k in range(len(points)):
            low, high = min(low, points[k, axis]), max(high, points[k, axis])
        volume *= high - low + MARGIN
        if high - low > best[2]:
            best = (axis, low, high - low)
    return best[0], best[1], best[2], volume


@inner
def _count_below_vacuum(points: Floats, axis: int, low: float, width: float, filled: Ints) -> int:
    """Return how many points lie below the widest empty stretch, or 0 if none is a vacuum."""
    if width <= VACUUM:
        return 0
    for index in range(BINS):
        filled[index] = 0
    scale = BINS / width
    for k in range(len(points)):
        filled[min(int((points[k, axis] - low) * scale), BINS - 1)] += 1
    below = seen = empty = 0
    widest = VACUUM * scale
    for index in range(BINS):
        seen += filled[index]
        empty = 0 if filled[index] else empty + 1
        if empty > widest:
            below, widest = seen, float(empty)
    return below


@helper
def _partition(points: Floats, axis: int, count: int) -> None:
    """Move the `count` lowest points along an axis to the front (Hoare's selection)."""
    first, last = 0, len(points) - 1
    while first < last:
        a, b, c = points[first, axis], points[count, axis], points[last, axis]
        pivot = max(min(a, b), min(max(a, b), c))
        i, j = first, last
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                for column in range(4):
                    points[i, column], points[j, column] = points[j, column], points[i, column]
                i, j = i + 1, j - 1
        if j < count:
            first = i
        if count < i:
            last = j
