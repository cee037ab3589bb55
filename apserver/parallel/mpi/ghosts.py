"""Choose a rank's ghosts from the atoms alone, for regions of any shape, and give them one tree.

Groups keep the order of their ranks, and within those that of their owners' trees. So all ranks
agree on which of two groups comes first, and each pair of atoms is counted once.

A group's *parting* is the node that parts it from the group before. Nodes are numbered from the
root down, so the partings of any choice of groups give their owner's tree without the others.
"""

import numpy as np

from apserver.geometry.ghosts import GROUP_OF, gather_patch
from apserver.geometry.placement import FAR, GROUP, Placement, fit_parents
from apserver.geometry.tree import CHILD, END, FIRST
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.jit import as_int, kernel
from apserver.runtime.ranks import Ranks
from apserver.runtime.simd.lanes import greatest, if_below, least, load
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel

NO_BOXES = np.empty((0, 6))
_CORNERS = np.array([[x, y + 1, z + 2] for x in (0, 3) for y in (0, 3) for z in (0, 3)])
CHUNK = 2048  # nodes


def groups_to_lend(
    ranks: Ranks, own: Placement, reach: float, wants: bool = True
) -> dict[int, Ints]:
    """Return the groups that have an image within reach of each other rank that wants some."""
    boxes = own.boxes[own.blocks]
    extents = ranks.all_gather(_extent(own, boxes))
    asked = _ranks_near(own, extents, ranks.rank, reach) if wants else []
    lent = {}
    for rank, theirs in ranks.all_to_all(dict.fromkeys(asked, boxes), NO_BOXES).items():
        _mark_groups_near(own, theirs, reach, marks := np.zeros(len(own.positions), np.bool_))
        if marks.any():
            lent[rank] = np.flatnonzero(marks)
    return lent


def _extent(own: Placement, boxes: Floats) -> Floats:
    """Return (2, 3): the middle and the half-width of the boxes, in fractions of the cell.

    A region may lie across a face of the cell, so it is unwrapped about its circular mean.
    """
    if not len(boxes):
        return np.full((2, 3), np.nan)  # near to nothing
    corners = boxes[:, _CORNERS] @ own.inverse
    low, high = corners.min(axis=1), corners.max(axis=1)
    middles = (low + high) / 2
    mean = np.angle(np.exp(2j * np.pi * middles).sum(axis=0)) / (2 * np.pi)
    cells = np.rint(middles - mean) * own.periodic
    least, most = (low - cells).min(axis=0), (high - cells).max(axis=0)
    return np.asarray(np.array([least + most, most - least]) / 2)


def _ranks_near(own: Placement, extents: Floats, rank: int, reach: float) -> list[int]:
    apart = extents[:, 0] - extents[rank, 0]
    gaps = np.abs(apart - np.rint(apart) * own.periodic) - extents[:, 1] - extents[rank, 1]
    is_near = (gaps <= reach * np.linalg.norm(own.inverse, axis=0)).all(axis=1)
    return [other for other in np.flatnonzero(is_near).tolist() if other != rank]


@kernel
def _mark_groups_near(placed: Placement, boxes: Floats, reach: float, marks: Flags) -> None:
    for b in boxes:
        patch = gather_patch(placed, ((b[0], b[1], b[2]), (b[3], b[4], b[5])), reach, as_int(0))
        for entry in range(patch.size):
            marks[patch.entries[entry, GROUP_OF]] = True


def partings_of(own: Placement) -> Ints:
    parents = np.flatnonzero(own.nodes[:, CHILD] >= 0)
    partings = np.zeros(len(own.positions), np.int32)
    partings[own.nodes[own.nodes[parents, CHILD], END]] = parents
    return partings


def partings_among(partings: Ints, groups: Ints) -> Ints:
    """Return those of some ascending groups. The first is left to `join_trees`."""
    return np.minimum.reduceat(partings[: groups[-1] + 1], np.append(0, groups[:-1] + 1))


def join_trees(partings: list[Ints]) -> Ints:
    """Return the nodes of a tree that first parts the ranks, by halves."""
    for k, own in enumerate(partings):
        own[0] = -(k & -k)
    joined = np.concatenate([np.empty(0, np.int32), *partings])
    _split(joined, nodes := np.empty((max(0, 2 * len(joined) - 1), 3), np.int32))
    return nodes


def blocks_in(nodes: Ints, own: Placement, first_group: int) -> Ints:
    """Return the nodes that hold the groups of the own blocks."""
    spans = nodes[:, FIRST].astype(np.int64) << 32 | nodes[:, END]
    first, end = (own.nodes[own.blocks][:, [FIRST, END]].astype(np.int64) + first_group).T
    order = np.argsort(spans)
    return np.asarray(order[np.searchsorted(spans[order], first << 32 | end)].astype(np.int32))


def parents_in(nodes: Ints) -> Ints:
    """Return the nodes that are no leaves, each after its children."""
    return np.flatnonzero(nodes[:, CHILD] >= 0)[::-1].astype(np.int32)


def fit_boxes(placed: Placement, parents: Ints, team: Team) -> None:
    team.run(
        _fit_leaves, 1 + len(placed.nodes) // CHUNK, placed.positions, placed.nodes, placed.boxes
    )
    fit_parents(placed.nodes, parents, placed.boxes)


@kernel
def _split(partings: Ints, nodes: Ints) -> None:
    if len(nodes):
        nodes[0, FIRST], nodes[0, END] = 0, len(partings)
    count = 1
    for node in range(len(nodes)):
        first, end = nodes[node, FIRST], nodes[node, END]
        nodes[node, CHILD], cut = -1, first + 1
        if cut < end:
            for group in range(first + 2, end):
                cut = group if partings[group] < partings[cut] else cut
            nodes[node, CHILD], nodes[count, FIRST], nodes[count + 1, END] = count, first, end
            nodes[count, END] = nodes[count + 1, FIRST] = cut
            count += 2


@team_kernel
def _fit_leaves(tickets: Ints, positions: Floats, nodes: Ints, boxes: Floats) -> None:
    for chunk in claimed(tickets, (len(nodes) + CHUNK - 1) // CHUNK):
        for node in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(nodes))):
            if nodes[node, CHILD] < 0:
                for axis in range(3):
                    x = load(positions, nodes[node, FIRST] * GROUP + axis * LANES)
                    boxes[node, axis] = least(x)
                    boxes[node, axis + 3] = greatest(if_below(x, 0.5 * FAR, x, -FAR))
