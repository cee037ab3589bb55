"""Find the groups that other ranks need, from the atoms alone. Regions may have any shape."""

import numpy as np

from apserver.geometry.ghosts import GROUP_OF, gather_patch
from apserver.geometry.placement import Placement
from apserver.parallel.divided.ranks import Ranks
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.jit import as_int, kernel

NO_BOXES = np.empty((0, 6))
_CORNERS = np.array([[x, y + 1, z + 2] for x in (0, 3) for y in (0, 3) for z in (0, 3)])


def groups_to_lend(
    ranks: Ranks, own: Placement, reach: float, wants: bool = True
) -> dict[int, Ints]:
    """Return the groups that have an image within reach of each other rank that wants some."""
    boxes = own.boxes[own.blocks]
    extents = ranks.table(_extent(own, boxes))
    asked = _ranks_near(own, extents, ranks.rank, reach) if wants else []
    lent = {}
    for rank, theirs in ranks.deal(dict.fromkeys(asked, boxes), NO_BOXES).items():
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
    return np.array([least + most, most - least]) / 2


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
