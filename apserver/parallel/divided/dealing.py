"""Cut a whole system into regions, send each rank its atoms, and take the results back."""

import math
from typing import NamedTuple

import numpy as np

from apserver.geometry.cell import Basis
from apserver.geometry.placement import check_positions
from apserver.parallel.divided.partition import Partition
from apserver.parallel.divided.ranks import Array, Ranks
from apserver.runtime.arrays import Floats, Ints, evenly
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel

CHUNK = 1 << 14  # atoms
FULL_DEAL = 16  # other threads for each of its own, from which the first rank has only the dealing
SAMPLE, STRAYS, FAR_DRIFT = 128, 0.1, 5.0  # atoms; the share of them that may drift so far, in Å


class Deal(NamedTuple):
    """Only the first rank has it."""

    order: Ints  # (atoms,) by rank, and ascending within each
    bounds: Ints  # (ranks + 1,) into `order`
    sample: Ints
    sampled: Floats  # fractional positions, at which the regions were cut

    def suits(self, positions: Floats, basis: Basis) -> bool:
        """Regions whose atoms have scattered would need ghosts of nearly the whole system."""
        with np.errstate(all="ignore"):
            drifts = positions[self.sample] @ basis.inverse - self.sampled
            drifts -= drifts[len(drifts) // 2]
            drifts = (drifts - np.rint(drifts) * basis.periodic) @ basis.vectors
            near = np.count_nonzero(np.einsum("nk,nk->n", drifts, drifts) < FAR_DRIFT**2)
        return bool(near >= (1 - STRAYS) * len(drifts))


def new_deal(positions: Floats, basis: Basis, threads: Ints) -> Deal:
    """The atoms go by the ranks' threads. The first gets fewer, so that it is no busier."""
    check_positions(positions)
    shares = threads.astype(np.float64)
    shares[0] *= max(0.0, 1 - (shares[1:].sum() / shares[0] / FULL_DEAL) ** 2)
    partition = Partition(positions, basis, shares)
    sample = evenly(partition.order, SAMPLE)
    return Deal(partition.order, partition.bounds, sample, positions[sample] @ basis.inverse)


def scatter(ranks: Ranks, team: Team, own: Array, deal: Deal | None, whole: Array | None) -> Array:
    """Fill and return `own`. The first rank gives the last two."""
    outgoing = {}
    if deal is not None and whole is not None:
        if whole.dtype == np.float64:
            _move(team, whole, deal.order, dealt := np.empty_like(whole), False)
        else:
            dealt = whole[deal.order]
        outgoing = _parts(deal, dealt)
    ranks.swap(outgoing, {0: own})
    return own


def gather(ranks: Ranks, team: Team, own: list[Floats], deal: Deal | None) -> list[Floats]:
    """Return the whole arrays on the first rank, which gives the deal."""
    requests = [request for each in own for request in ranks.post({0: each}, {})]
    wholes: list[Floats] = []
    if deal is not None:
        for each in own:
            dealt, whole = (np.empty((len(deal.order), *each.shape[1:])) for _ in range(2))
            ranks.swap({}, _parts(deal, dealt))
            _move(team, dealt, deal.order, whole, True)
            wholes.append(whole)
    ranks.wait(requests)
    return wholes


def _parts(deal: Deal, dealt: Array) -> dict[int, Array]:
    return dict(enumerate(np.split(dealt, deal.bounds[1:-1])))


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
