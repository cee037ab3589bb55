"""Share the precise jobs among all ranks by their cost, wherever their atoms lie."""

import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from apserver.errors import ApserverError
from apserver.geometry.placement import Placement
from apserver.geometry.sums import total_virial, zero_sums
from apserver.geometry.tally import as_rows, zero_slot_virials
from apserver.models.contract import Contribution, JobEvaluator
from apserver.models.jobs import Jobs
from apserver.parallel.divided.pulse import Pulse
from apserver.parallel.divided.ranks import REPLIES, Ranks
from apserver.parallel.mpi.parcel import (
    HEAD,
    JOBS,
    Bytes,
    parcel_bytes,
    reply_floats,
    unpack,
    view_reply,
)
from apserver.parallel.mpi.rank_pool import RankPool
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team

T = TypeVar("T")

WORK, BUSY = 0, 1  # a rank's load: core seconds of jobs, seconds of other work, and then threads
FIRST_COSTS = 2e-5, 1e-6  # core seconds a centre and seconds a slot, until they are measured
DAMPING = 0.3  # of a measurement; single steps are noisy
SLACK, LEAST_GAIN = 0.02, 3e-4  # a rank keeps jobs that delay it by less: a share, and seconds


class SharedJobs(RankPool):
    """A `Pool` of every rank's threads. Who evaluates a job changes no bit."""

    def __init__(self, ranks: Ranks, team: Team, pulse: Pulse) -> None:
        super().__init__(ranks.members, ranks.size, team)
        self._ranks, self._pulse = ranks, pulse
        self._seated: dict[int, JobEvaluator] = {}  # each on this rank's cores or GPU
        self._cost, self._other_cost = FIRST_COSTS  # seconds a centre, and a slot

    def compute(
        self, key: int, placed: Placement, meanwhile: Callable[[], T], cores_meanwhile: int
    ) -> tuple[Contribution, T]:
        ranks, courier, start = self._ranks, self._courier, self._worked()
        slots = max(len(placed.atoms), 1)
        load = self._cost * self._centres, self._other_cost * len(placed.atoms), self._team.size
        loads = ranks.table(np.array(load))
        if not loads[0, BUSY]:  # a first rank without atoms is busy dealing them
            loads[0, BUSY] = loads[:, BUSY].max() + loads[:, WORK].sum()
        takers, givers = transfers(loads, ranks.rank)
        parcels, replies = self._trade_parcels(key, placed, takers, givers)
        requests = ranks.post({}, replies, REPLIES)
        outcome = meanwhile()
        other_seconds = self._worked() - start
        for rank, parcel in parcels.items():
            reply = np.zeros(reply_floats(parcel[:HEAD].view(np.int64)))
            self._answer(key, parcel, reply)
            requests += ranks.post({rank: reply}, {}, REPLIES)
        if takers:
            courier.reply(0)[:] = 0.0
            self._answer(key, courier.parcel(0), courier.reply(0))
            ranks.wait(requests)
            contribution, self.busy_seconds = courier.merge(placed), float(courier.seconds().sum())
        else:
            contribution, self.busy_seconds = self._evaluate_own(key, placed)
            ranks.wait(requests)
        if key not in self._cold:
            self._other_cost += DAMPING * (other_seconds / slots - self._other_cost)
            if self._centres:
                self._cost += DAMPING * (self.busy_seconds / self._centres - self._cost)
        self._cold.discard(key)
        return contribution, outcome

    def _trade_parcels(
        self, key: int, placed: Placement, takers: dict[int, float], givers: list[int]
    ) -> tuple[dict[int, Bytes], dict[int, Floats]]:
        """Send the takers their parcels. Return the givers' parcels, and room for the replies."""
        ranks, courier, sizes = self._ranks, self._courier, np.empty((0, 5), np.int64)
        if takers:
            given = self._models[key].reach, np.array(list(takers.values())), self._atom_virials
            sizes = courier.pack(key, placed, self._jobs, *given)
        others = list(enumerate(takers))[1:]
        heads = {rank: np.empty(5, np.int64) for rank in givers}
        ranks.swap({rank: sizes[k] for k, rank in others}, heads)
        others = [(k, rank) for k, rank in others if sizes[k, JOBS]]
        parcels = {
            rank: np.empty(parcel_bytes(head), np.uint8)
            for rank, head in heads.items()
            if head[JOBS]
        }
        ranks.swap({rank: courier.parcel(k) for k, rank in others}, parcels)
        return parcels, {rank: courier.reply(k) for k, rank in others}

    def _answer(self, key: int, parcel: Bytes, reply: Floats) -> None:
        head = parcel[:HEAD].view(np.int64)
        reply[-1] = self._evaluate(key, *unpack(parcel), *view_reply(reply, head))

    def _evaluate_own(self, key: int, placed: Placement) -> tuple[Contribution, float]:
        sums, virials = zero_sums(placed, self._team), np.zeros((self._jobs.total[0], 6))
        by_slot = zero_slot_virials(placed, self._atom_virials)
        seconds = 0.0
        if self._centres or key in self._cold:  # so that no rank compiles in the middle of a run
            seconds = self._evaluate(key, placed, self._jobs, sums, virials, by_slot)
        return Contribution(sums, total_virial(virials), as_rows(by_slot)), seconds

    def _evaluate(self, key: int, placed: Placement, jobs: Jobs, *out: Floats) -> float:
        """Return the core seconds that it took."""
        start, team = time.process_time(), self._team
        try:
            if key not in self._seated:
                self._seated[key] = self._models[key].for_worker(self._ranks.seat, team.size)
            model = self._seated[key]
            with self._pulse.watching(key in self._cold, model.longest_job) as tickets:
                tasks = int(jobs.total[0]) if model.is_thread_safe else 1
                team.run(lambda _: model.evaluate(tickets, placed, jobs, *out), tasks)
        except ApserverError as error:  # the other ranks are waiting, so it cannot be refused
            raise RuntimeError(str(error)) from None
        return time.process_time() - start

    def _worked(self) -> float:
        """Processor time, since the clock would count the time that ranks wait for each other."""
        return time.thread_time() - self._ranks.idle


def transfers(loads: Floats, rank: int) -> tuple[dict[int, float], list[int]]:
    """Level the loads (ranks, 3). Every rank finds its own part of the same solution.

    Return the core seconds that each rank takes of this one's jobs, with this one first, unless it
    keeps them all; and the ranks from which this one takes.
    """
    work, busy, threads = loads.T
    order = np.argsort(busy, kind="stable")
    level = ((work.sum() + np.cumsum((busy * threads)[order])) / np.cumsum(threads[order])).min()
    surplus = work - threads * np.maximum(level - busy, 0.0)
    offered = np.where(surplus > threads * max(SLACK * level, LEAST_GAIN), surplus, 0.0)
    room = np.maximum(-surplus, 0.0)
    if not (offered.any() and room.any()):
        return {}, []
    # Lay the offers end to end, and the room beside them.
    given, taken = np.cumsum([0, *offered]), np.cumsum([0, *room * (offered.sum() / room.sum())])

    def overlaps(own: Floats, others: Floats) -> dict[int, float]:
        lengths = np.minimum(others[1:], own[rank + 1]) - np.maximum(others[:-1], own[rank])
        return {k: float(lengths[k]) for k in np.flatnonzero(lengths > 0).tolist()}

    takers = overlaps(given, taken)
    kept = {rank: float(work[rank] - offered[rank])} if takers else {}
    return kept | takers, list(overlaps(taken, given))
