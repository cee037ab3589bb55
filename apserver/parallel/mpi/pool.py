"""Share the precise jobs among all ranks by their cost, wherever their atoms lie."""

import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from apserver.errors import ApserverError, InputError
from apserver.geometry.placement import NO_ATOMS, Placement
from apserver.geometry.sums import total_virial, zero_sums
from apserver.geometry.tally import as_rows, zero_slot_virials
from apserver.models.contract import Contribution, JobEvaluator
from apserver.models.jobs import Jobs, room_for_jobs
from apserver.parallel.leader import Leader, only_here
from apserver.parallel.mpi.heartbeat import Heartbeat
from apserver.parallel.mpi.parcels import (
    HEAD,
    JOBS,
    Bytes,
    ParcelBuffers,
    parcel_bytes,
    reply_floats,
    unpack,
    view_reply,
)
from apserver.parallel.mpi.ranks import REPLIES, MpiRanks
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team

T = TypeVar("T")

WORK, BUSY = 0, 1  # a rank's load: core seconds of jobs, seconds of other work, and then threads
FIRST_COSTS = 2e-5, 1e-6  # core seconds a centre and seconds a slot, until they are measured
DAMPING = 0.3  # of a measurement; single steps are noisy
SLACK, LEAST_GAIN = 0.02, 3e-4  # a rank keeps jobs that delay it by less: a share, and seconds


class MpiPool:
    """A `Pool` of every rank's threads, which all ranks call. Who takes a job changes no bit."""

    shares_cores, replacements = False, 0

    def __init__(self, ranks: MpiRanks, team: Team, heartbeat: Heartbeat) -> None:
        self.ranks, self.team, self._heartbeat = ranks, team, heartbeat
        self._buffers = ParcelBuffers(team)
        self._models: list[JobEvaluator] = []
        self._seated: dict[int, JobEvaluator] = {}  # each on this rank's cores or GPU
        self._cold: set[int] = set()  # keys of the models that have yet to run
        self._jobs, self._centres, self._atom_virials = room_for_jobs(0), 0, False  # as planned
        self._cost, self._other_cost = FIRST_COSTS  # seconds a centre, and a slot
        self._refusal: InputError | None = None
        self.busy_seconds = self.seconds = 0.0

    def add_model(self, model: JobEvaluator) -> int:
        self._models.append(model)
        self._cold.add(key := len(self._models) - 1)
        return key

    def plan(self, key: int, placed: Placement, weights: Floats, atom_virials: bool = False) -> int:
        if atom_virials:
            self._models[key].check_atom_virials()
        if len(weights) > len(self._jobs.slots):
            self._jobs = room_for_jobs(len(weights))
        self._centres = self._models[key].plan(placed, weights, self._jobs, self.ranks.size)
        self._atom_virials = atom_virials
        return self._centres

    def compute(
        self, key: int, placed: Placement, meanwhile: Callable[[], T], cores_meanwhile: int
    ) -> tuple[Contribution, T]:
        ranks, buffers, start = self.ranks, self._buffers, self._worked()
        slots = max(len(placed.atoms), 1)
        load = self._cost * self._centres, self._other_cost * len(placed.atoms), self.team.size
        loads = ranks.all_gather(np.array(load))
        if not loads[0, BUSY]:  # a first rank without atoms is busy scattering them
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
            buffers.reply(0)[:] = 0.0
            self._answer(key, buffers.parcel(0), buffers.reply(0))
            ranks.wait(requests)
            contribution, self.busy_seconds = buffers.merge(placed), float(buffers.seconds().sum())
        else:
            contribution, self.busy_seconds = self._evaluate_own(key, placed)
            ranks.wait(requests)
        if key not in self._cold:
            self._other_cost += DAMPING * (other_seconds / slots - self._other_cost)
            if self._centres:
                self._cost += DAMPING * (self.busy_seconds / self._centres - self._cost)
        self._cold.discard(key)
        if self._models[key].may_refuse:
            refusal, self._refusal = self._refusal, None
            ranks.agree(refusal)
        return contribution, outcome

    def status(self) -> list[dict[str, Any]]:
        return [
            {"pid": member.pid, "alive": True, "rank": rank, "host": member.host}
            for rank, member in enumerate(self.ranks.members[1:], 1)
        ]

    def close(self) -> None:
        """The ranks are dismissed by whoever joined the job, since loading may fail before."""

    def disown(self) -> None:
        """The ranks have no tie to a child of the server."""

    def _trade_parcels(
        self, key: int, placed: Placement, takers: dict[int, float], givers: list[int]
    ) -> tuple[dict[int, Bytes], dict[int, Floats]]:
        """Send the takers their parcels. Return the givers' parcels, and room for the replies."""
        ranks, buffers, sizes = self.ranks, self._buffers, np.empty((0, 4), np.int64)
        if takers:
            reach, portions = self._models[key].reach, np.array(list(takers.values()))
            sizes = buffers.pack(placed, self._jobs, reach, portions, self._atom_virials)
        others = list(enumerate(takers))[1:]
        heads = {rank: np.empty(4, np.int64) for rank in givers}
        ranks.exchange({rank: sizes[k] for k, rank in others}, heads)
        others = [(k, rank) for k, rank in others if sizes[k, JOBS]]
        parcels = {
            rank: np.empty(parcel_bytes(head), np.uint8)
            for rank, head in heads.items()
            if head[JOBS]
        }
        ranks.exchange({rank: buffers.parcel(k) for k, rank in others}, parcels)
        return parcels, {rank: buffers.reply(k) for k, rank in others}

    def _answer(self, key: int, parcel: Bytes, reply: Floats) -> None:
        placed, jobs = unpack(parcel)
        sums, virials, slot_virials = view_reply(reply, parcel[:HEAD].view(np.int64))
        reply[-1] = self._evaluate(key, placed, jobs, sums, virials, slot_virials)

    def _evaluate_own(self, key: int, placed: Placement) -> tuple[Contribution, float]:
        sums, virials = zero_sums(placed, self.team), np.zeros((self._jobs.total[0], 6))
        by_slot = zero_slot_virials(placed, self._atom_virials)
        seconds = 0.0
        if self._centres or key in self._cold:  # so that no rank compiles in the middle of a run
            seconds = self._evaluate(key, placed, self._jobs, sums, virials, by_slot)
        return Contribution(sums, total_virial(virials), as_rows(by_slot)), seconds

    def _evaluate(
        self,
        key: int,
        placed: Placement,
        jobs: Jobs,
        sums: Floats,
        virials: Floats,
        slot_virials: Floats,
    ) -> float:
        """Return the core seconds that it took."""
        start, team = time.process_time(), self.team
        try:
            if key not in self._seated:
                self._seated[key] = self._models[key].for_worker(self.ranks.seat, team.size)
            model = self._seated[key]
            with self._heartbeat.watching(key in self._cold, model.longest_job) as tickets:
                tasks = int(jobs.total[0]) if model.is_thread_safe else 1
                team.run(
                    lambda _: model.evaluate(tickets, placed, jobs, sums, virials, slot_virials),
                    tasks,
                )
        except ApserverError as error:  # the other ranks are waiting
            if not (isinstance(error, InputError) and self._models[key].may_refuse):
                raise RuntimeError(str(error)) from None
            self._refusal = InputError(str(error))
        return time.process_time() - start

    def _worked(self) -> float:
        """Processor time, since the clock would count the time that ranks wait for each other."""
        return time.thread_time() - self.ranks.idle


class LedPool:
    """An `MpiPool` as the first rank sees it, when that rank has all the atoms."""

    shares_cores, replacements, seconds = False, 0, 0.0

    def __init__(self, leader: Leader, pool: MpiPool) -> None:
        self._leader, self._pool, self.busy_seconds = leader, pool, 0.0
        self.status, self.close, self.disown = pool.status, pool.close, pool.disown

    def add_model(self, model: JobEvaluator) -> int:
        return self._leader.call(self._pool.add_model, model)

    def plan(self, key: int, placed: Placement, weights: Floats, atom_virials: bool = False) -> int:
        return self._pool.plan(key, placed, weights, atom_virials)

    def compute(
        self, key: int, placed: Placement, meanwhile: Callable[[], T], cores_meanwhile: int
    ) -> tuple[Contribution, T]:
        nothing = cast(Callable[[], T], tuple)
        placed, meanwhile = only_here(placed, NO_ATOMS), only_here(meanwhile, nothing)
        found = self._leader.call(self._pool.compute, key, placed, meanwhile, cores_meanwhile)
        self.busy_seconds = self._pool.busy_seconds
        return found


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
