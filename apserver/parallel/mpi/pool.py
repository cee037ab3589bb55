"""Share the precise jobs among all ranks by their cost, wherever their atoms lie."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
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

WORK, BUSY, PACE = range(3)  # a rank's load: core seconds of jobs, seconds of other work, threads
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
        self._paces: list[float] = []  # of this rank, for each model
        self._seated: dict[int, JobEvaluator] = {}  # each on this rank's cores or GPU
        self._cold: set[int] = set()  # keys of the models that have yet to run
        self._jobs, self._centres, self._atom_virials = room_for_jobs(0), 0, False  # as planned
        self._cost, self._other_cost = FIRST_COSTS  # seconds a centre, and a slot
        self._refusal: InputError | None = None
        self.busy_seconds = self.seconds = 0.0

    def add_model(self, model: JobEvaluator) -> int:
        self._models.append(model)
        seats = sum(
            each.host == self.ranks.members[self.ranks.rank].host for each in self.ranks.members
        )
        self._paces.append(model.pace(self.team.size, self.ranks.seat, seats))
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
        load = self._cost * self._centres, self._other_cost * len(placed.atoms), self._paces[key]
        loads, model = ranks.all_gather(np.array(load)), self._models[key]
        if not loads[:, PACE].any():
            model.for_worker(ranks.seat, self.team.size)  # it says what is missing
        if model.is_offloaded:  # a GPU does not wait for the other work
            loads[:, BUSY] = 0.0
        elif not loads[0, BUSY]:  # a first rank without atoms is busy scattering them
            loads[0, BUSY] = loads[:, BUSY].max() + loads[:, WORK].sum()
        takers, givers = transfers(loads, ranks.rank)
        parcels, replies = self._trade_parcels(key, placed, takers, givers)
        requests = ranks.post({}, replies, REPLIES)
        with self._deferring(model) as defer:
            answers = {rank: defer(self._reply_to, key, parcel) for rank, parcel in parcels.items()}
            own_part = defer(self._own_part, key, placed, bool(takers))
            outcome = meanwhile()
            other_seconds = self._worked() - start
            for rank, answer in answers.items():
                requests += ranks.post({rank: answer()}, {}, REPLIES)
            kept = own_part()
        ranks.wait(requests)
        contribution, self.busy_seconds = kept or (
            buffers.merge(placed),
            float(buffers.seconds().sum()),
        )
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

    @contextmanager
    def _deferring(self, model: JobEvaluator) -> Iterator[Callable[..., Callable[[], Any]]]:
        """Yield a function that takes a task, and returns a call that gives the task's result.

        A task for a GPU starts at once, in a thread. Any other needs the cores, and waits.
        """
        if not model.is_offloaded:
            yield partial
            return
        with ThreadPoolExecutor(1) as thread:
            yield lambda *task: thread.submit(*task).result

    def _reply_to(self, key: int, parcel: Bytes) -> Floats:
        self._answer(key, parcel, reply := np.zeros(reply_floats(parcel[:HEAD].view(np.int64))))
        return reply

    def _answer(self, key: int, parcel: Bytes, reply: Floats) -> None:
        placed, jobs = unpack(parcel)
        sums, virials, slot_virials = view_reply(reply, parcel[:HEAD].view(np.int64))
        reply[-1] = self._evaluate(key, placed, jobs, sums, virials, slot_virials)

    def _own_part(
        self, key: int, placed: Placement, has_parcel: bool
    ) -> tuple[Contribution, float] | None:
        """Answer this rank's own parcel, or else return the result of all its jobs."""
        if has_parcel:
            self._buffers.reply(0)[:] = 0.0
            self._answer(key, self._buffers.parcel(0), self._buffers.reply(0))
            return None
        team = Team() if self._models[key].is_offloaded else self.team  # whose threads are busy
        sums, virials = zero_sums(placed, team), np.zeros((self._jobs.total[0], 6))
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
        """Return the seconds that it took of the cores, or of the GPU."""
        if not self._paces[key]:  # it has given every job away
            return 0.0
        is_offloaded = self._models[key].is_offloaded
        clock, team = (
            (time.perf_counter, Team()) if is_offloaded else (time.process_time, self.team)
        )
        start = clock()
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
        return (clock() - start) * (self._paces[key] if is_offloaded else 1)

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
    order = order[threads[order] > 0]
    level = ((work.sum() + np.cumsum((busy * threads)[order])) / np.cumsum(threads[order])).min()
    surplus = work - threads * np.maximum(level - busy, 0.0)
    offered = np.where(surplus > threads * max(SLACK * level, LEAST_GAIN), surplus, 0.0)
    room = np.maximum(-surplus, 0.0)
    if work[threads == 0].any() and not room.any():  # those jobs must go somewhere
        offered, room = work * (threads == 0), threads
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
