"""Cut the atoms that have a weight into regions, each of which is one job.

Nearby centres share most of their work, so a region is cut only where that has a purpose.
"""

import heapq

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from apserver.geometry.placement import Placement
from apserver.models.jobs import Jobs
from apserver.models.networks.graph import positions_of
from apserver.runtime.arrays import Floats, Ints


def plan_regions(placed: Placement, weights: Floats, jobs: Jobs, reach: float, workers: int) -> int:
    """Fill `jobs`, the largest first, and return the number of centres."""
    centres = np.flatnonzero(weights > 0).astype(np.int32)
    waiting = [_entry(region) for region in _apart(placed, centres, reach)]
    heapq.heapify(waiting)
    regions = []
    while waiting:
        region = heapq.heappop(waiting)[2]
        # The halves of a narrow region would each need nearly all that the whole does.
        if len(region) > -(-len(centres) // workers) and _widest(placed, region)[0] > reach:
            for half in halves(placed, region):
                heapq.heappush(waiting, _entry(region[half]))
        else:
            regions.append(region)
    regions.sort(key=len, reverse=True)
    slots = np.concatenate([centres[:0], *regions])
    jobs.total[0] = len(regions)
    jobs.bounds[: len(regions) + 1] = np.cumsum([0, *map(len, regions)])
    jobs.slots[: len(slots)], jobs.weights[: len(slots)] = slots, weights[slots]
    return len(slots)


def halves(placed: Placement, slots: Ints) -> list[Ints]:
    """Cut across the widest direction. Return ascending indices into `slots`."""
    order = np.argsort(_widest(placed, slots)[1], kind="stable")
    return [np.sort(half) for half in np.array_split(order, 2)]


def _entry(region: Ints) -> tuple[int, int, Ints]:
    return -len(region), int(region[0]), region


def _depths(placed: Placement, slots: Ints) -> tuple[Floats, Floats]:
    """Return the distances (slots, 3) from the cell's faces, and the cell's heights, in Å."""
    heights = 1 / np.linalg.norm(placed.inverse, axis=0)
    fractional = positions_of(placed, slots) @ placed.inverse
    return (fractional - np.floor(fractional) * placed.periodic) * heights, heights


def _widest(placed: Placement, slots: Ints) -> tuple[float, Floats]:
    """Return the greatest width, and the places along it. A region may lie across a face."""
    depths, heights = _depths(placed, slots)
    for axis in np.flatnonzero(placed.periodic):
        ordered = np.sort(depths[:, axis])
        after_gap = ordered[np.diff(ordered, prepend=ordered[-1] - heights[axis]).argmax()]
        depths[:, axis] = (depths[:, axis] - after_gap) % heights[axis]
    widths = np.ptp(depths, axis=0)
    return float(widths.max()), depths[:, widths.argmax()]


def _apart(placed: Placement, centres: Ints, reach: float) -> list[Ints]:
    """Sort the centres into boxes at least a reach wide, and join the boxes that touch."""
    if not len(centres):
        return []
    depths, heights = _depths(placed, centres)
    is_periodic, counts = placed.periodic > 0, np.maximum(heights // reach, 1)
    own = depths // np.where(is_periodic, heights / counts, reach)
    own = np.where(is_periodic, own % counts, own - own.min(axis=0))
    boxes, box_of = np.unique(own, axis=0, return_inverse=True)
    tree = KDTree(boxes, boxsize=np.where(is_periodic, counts, own.max(axis=0) + 3))
    first, second = tree.query_pairs(1.5, p=np.inf, output_type="ndarray").T
    touching = coo_array((np.ones(len(first)), (first, second)), shape=(len(boxes),) * 2)
    label_of = connected_components(touching, directed=False)[1][box_of.ravel()]
    order = np.argsort(label_of, kind="stable")
    return np.split(centres[order], np.flatnonzero(np.diff(label_of[order])) + 1)
