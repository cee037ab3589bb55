"""Cut a whole system into a region for each rank, send the atoms, and fetch the results."""

import math
from typing import NamedTuple

import numpy as np

from apserver.geometry.cell import Basis, Periodicity
from apserver.geometry.placement import check_positions
from apserver.runtime.arrays import Array, Floats, Ints, evenly
from apserver.runtime.ranks import Ranks
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel

CHUNK = 1 << 14  # atoms
ONLY_SCATTERING = 16  # other threads for each of its own, from which the first rank has no atoms
WATCHED, STRAYS, FAR_DRIFT = 128, 0.1, 5.0  # atoms; the share of them that may drift so far, in Å
# Cuts lean a little, so that no plane of a crystal lies in one.
NORMALS = np.eye(3) + 1e-4 * np.array([[0, 2, 3], [5, 0, 7], [11, 13, 0]]) ** 0.5
SAMPLE = 1 << 14  # points that show which way a region is widest


class Scatter(NamedTuple):
    """Which atoms the first rank sends to each rank, and how to put their results back in order.

    The other ranks know only the bounds. One process keeps its arrays as they are.
    """

    bounds: Ints  # (ranks + 1,) into `order`
    order: Ints = np.empty(0, np.int32)  # (atoms,) by rank, and ascending within each
    sample: Ints = np.empty(0, np.int32)
    sampled: Floats = np.empty((0, 3))  # fractional positions, at which the regions were cut

    @staticmethod
    def of(positions: Floats, cell: Floats, periodicity: Periodicity, threads: Ints) -> "Scatter":
        """The atoms go by the ranks' threads. The first gets fewer, so that it is no busier."""
        if len(threads) == 1:
            return Scatter(np.array([0, len(positions)]))
        basis, shares = periodicity.basis(cell), threads.astype(np.float64)
        check_positions(positions)
        shares[0] *= max(0.0, 1 - (shares[1:].sum() / shares[0] / ONLY_SCATTERING) ** 2)
        partition = Partition(positions, basis, shares)
        sample = evenly(partition.order, WATCHED)
        return Scatter(partition.bounds, partition.order, sample, positions[sample] @ basis.inverse)

    def suits(self, positions: Floats, cell: Floats, periodicity: Periodicity) -> bool:
        """Regions whose atoms have mingled would need ghosts of nearly the whole system."""
        if not len(self.sample):
            return True
        basis = periodicity.basis(cell)
        with np.errstate(all="ignore"):
            drifts = positions[self.sample] @ basis.inverse - self.sampled
            drifts -= drifts[len(drifts) // 2]
            drifts = (drifts - np.rint(drifts) * basis.periodic) @ basis.vectors
            near = np.count_nonzero(np.einsum("nk,nk->n", drifts, drifts) < FAR_DRIFT**2)
        return bool(near >= (1 - STRAYS) * len(drifts))

    def send(self, ranks: Ranks, team: Team, whole: Array) -> Array:
        """Return this rank's rows of the first rank's array. The others give one without rows."""
        if ranks.size == 1:
            return whole
        own = np.empty((np.diff(self.bounds)[ranks.rank], *whole.shape[1:]), whole.dtype)
        if ranks.is_first and whole.dtype == np.float64:
            _move(team, whole, self.order, by_rank := np.empty_like(whole), False)
        else:
            by_rank = whole[self.order]
        ranks.exchange(self._parts(by_rank) if ranks.is_first else {}, {0: own})
        return own

    def gather(self, ranks: Ranks, team: Team, own: list[Floats]) -> list[Floats]:
        """Return the whole arrays on the first rank. The others keep their own."""
        if ranks.size == 1:
            return own
        requests, wholes = [r for each in own for r in ranks.post({0: each}, {})], list(own)
        for k, each in enumerate(own if ranks.is_first else []):
            by_rank, wholes[k] = (np.empty((len(self.order), *each.shape[1:])) for _ in range(2))
            ranks.exchange({}, self._parts(by_rank))
            _move(team, by_rank, self.order, wholes[k], True)
        ranks.wait(requests)
        return wholes

    def _parts(self, by_rank: Array) -> dict[int, Array]:
        return dict(enumerate(np.split(by_rank, self.bounds[1:-1])))


def _move(team: Team, source: Floats, order: Ints, target: Floats, is_back: bool) -> None:
    width = math.prod(source.shape[1:])
    team.run(
        _move_rows, 1 + len(order) // CHUNK, source.ravel(), order, width, target.ravel(), is_back
    )


@team_kernel
def _move_rows(
    tickets: Ints, source: Floats, order: Ints, width: int, target: Floats, is_back: bool
) -> None:
    """Set target[k] = source[order[k]], or on the way back target[order[k]] = source[k]."""
    for chunk in claimed(tickets, (len(order) + CHUNK - 1) // CHUNK):
        for k in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(order))):
            here, there = np.uint64(k * width), np.uint64(order[k] * width)
            start, goal = (here, there) if is_back else (there, here)
            for column in range(np.uint64(width)):
                target[goal + column] = source[start + column]


class Partition:
    """Space cut into one compact region for each rank, by halving it again and again."""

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
