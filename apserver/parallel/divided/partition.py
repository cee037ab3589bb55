"""Cut space into one compact region for each rank, by halving it again and again."""

import numpy as np

from apserver.geometry.cell import Basis
from apserver.runtime.arrays import Floats, Ints, evenly

# Cuts lean a little, so that no plane of a crystal lies in one.
NORMALS = np.eye(3) + 1e-4 * np.array([[0, 2, 3], [5, 0, 7], [11, 13, 0]]) ** 0.5
SAMPLE = 1 << 14  # points that show which way a region is widest


class Partition:
    def __init__(self, points: Floats, basis: Basis, shares: Floats) -> None:
        """Give each rank its share of the points. They may be a sample of the atoms."""
        self._basis, self._count = basis, len(shares)
        self.bounds: Ints = np.rint(np.cumsum([0, *shares]) / shares.sum() * len(points)).astype(
            int
        )
        self.order: Ints = np.arange(len(points), dtype=np.int32)  # by rank, ascending within each
        self._cuts: dict[int, tuple[int, float]] = {}  # by the first rank beyond each
        self._halve(self._heights(points), 0, len(shares))

    def ranks_of(self, points: Floats) -> Ints:
        heights, ranks = self._heights(points), np.empty(len(points), np.int32)
        waiting = [(np.arange(len(points)), 0, self._count)]
        while waiting:
            own, first, end = waiting.pop()
            if end - first == 1:
                ranks[own] = first
            elif len(own):
                axis, height = self._cuts[middle := (first + end) // 2]
                is_below = heights[axis, own] < height
                waiting += [(own[is_below], first, middle), (own[~is_below], middle, end)]
        return ranks

    def _heights(self, points: Floats) -> Floats:
        fractional = points @ self._basis.inverse
        fractional -= np.floor(fractional) * self._basis.periodic
        return np.asarray(NORMALS @ self._basis.vectors.T @ fractional.T)

    def _halve(self, heights: Floats, first: int, end: int) -> None:
        own, middle = self.order[self.bounds[first] : self.bounds[end]], (first + end) // 2
        if end - first == 1:
            return own.sort()
        below = self.bounds[middle] - self.bounds[first]
        self._cuts[middle] = 0, np.inf if below else -np.inf
        if 0 < below < len(own):
            axis = int(np.ptp(heights[:, evenly(own, SAMPLE)], axis=1).argmax())
            own[:] = own[np.argpartition(heights[axis, own], below)]
            self._cuts[middle] = axis, heights[axis, own[below]]
        self._halve(heights, first, middle)
        self._halve(heights, middle, end)
