"""A pool whose workers are the other ranks of an MPI job."""

import pickle
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from apserver.geometry.placement import Placement
from apserver.models.contract import Contribution, JobEvaluator, no_contribution
from apserver.models.jobs import room_for_jobs
from apserver.parallel.hangs import longest_silence, look_interval
from apserver.parallel.mpi.balance import Balance
from apserver.parallel.mpi.parcel import CENTRES, JOBS
from apserver.parallel.mpi.shares import Courier
from apserver.parallel.mpi.world import ALIVE, MODEL, REPLY, SHORT_NAP, STEP, World, naps
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team

T = TypeVar("T")

BALANCES = 64  # systems whose costs are remembered


class MpiPool:
    """A `Pool`, on the first rank. A rank that fails ends the job."""

    shares_cores = False

    def __init__(self, world: World, team: Team, timeout: float) -> None:
        self._world, self._team, self._timeout = world, team, timeout
        self._ranks = ranks = range(1, world.comm.size)
        self._courier = Courier(team)
        self._models: list[JobEvaluator] = []
        self._cold: set[int] = set()  # keys of the models that the ranks have yet to run
        self._jobs, self._atom_virials = room_for_jobs(0), False  # as planned
        self._balance_of = lru_cache(BALANCES)(lambda *_: Balance(len(ranks)))
        self.busy_seconds = self.seconds = 0.0
        self.replacements = 0

    def add_model(self, model: JobEvaluator) -> int:
        data = pickle.dumps((model, self._world.seats()))
        self._world.in_step = True
        sends = {rank: self._world.comm.Isend(data, rank, MODEL) for rank in self._ranks}
        self._finish(sends, loading=True)
        self._world.in_step = False
        self._models.append(model)
        self._cold.add(key := len(self._models) - 1)
        return key

    def plan(self, key: int, placed: Placement, weights: Floats, atom_virials: bool = False) -> int:
        if atom_virials:
            self._models[key].check_atom_virials()
        if len(weights) > len(self._jobs.slots):
            self._jobs = room_for_jobs(len(weights))
        self._atom_virials = atom_virials
        return self._models[key].plan(placed, weights, self._jobs, len(self._ranks))

    def compute(
        self, key: int, placed: Placement, meanwhile: Callable[[], T], cores_meanwhile: int
    ) -> tuple[Contribution, T]:
        cold, courier, comm = key in self._cold, self._courier, self._world.comm
        if not (cold or self._jobs.total[0]):
            return no_contribution(placed, self._atom_virials, self._team), meanwhile()
        # Systems are told apart by size, to about 1%: sorting again changes the slots a little.
        balance = self._balance_of(key, round(100 * np.log(len(placed.atoms))))
        given = placed, self._jobs, self._models[key].reach, balance.portions
        sizes = courier.pack(key, *given, self._atom_virials)
        # A new model goes to every rank, so that none loads its kernel in the middle of a run.
        ranks = self._ranks if cold else (np.flatnonzero(sizes[:, JOBS]) + 1).tolist()
        self._world.in_step = True
        replies = {rank: comm.Irecv(courier.reply(rank - 1), rank, REPLY) for rank in ranks}
        # MPI moves a large message only while it is called, so these go before `meanwhile`.
        sends = {rank: comm.Isend(courier.parcel(rank - 1), rank, STEP) for rank in ranks}
        self._finish(sends, cold)
        try:
            outcome = meanwhile()
        finally:
            self._finish(replies, cold)
            self._world.in_step = False
        seconds = courier.seconds()
        self.busy_seconds = float(seconds.sum())
        if not cold:
            balance.record(sizes[:, CENTRES], seconds)
        self._cold.discard(key)
        return courier.merge(placed), outcome

    def status(self) -> list[dict[str, Any]]:
        return [
            {"pid": member.pid, "alive": True, "rank": rank, "host": member.host}
            for rank, member in enumerate(self._world.members[1:], 1)
        ]

    def close(self) -> None:
        """The ranks are dismissed by whoever joined the world, since loading may fail before."""

    def disown(self) -> None:
        """The ranks have no tie to a child of the server."""

    def _finish(self, requests: dict[int, Any], loading: bool) -> None:
        """Wait for a message to or from each rank, for as long as the rank shows signs of life."""
        start, interval = time.perf_counter(), look_interval(self._timeout)
        limit = longest_silence(self._timeout, loading)
        self._team.rest()
        pending, pauses = list(requests.values()), naps(SHORT_NAP)
        waited = looked = 0.0
        heard: dict[int, float] = {}
        while self._world.mpi.Request.Testsome(pending) is not None and any(pending):
            waited += min(next(pauses), interval)  # a longer pause means that we were suspended
            if waited - looked >= interval:
                looked = waited
                heard |= dict.fromkeys(self._signs_of_life(), waited)
                for rank, request in requests.items():
                    if request and waited - heard.get(rank, 0.0) > limit:
                        self._world.abort(self._world.members[rank].silent(rank, limit))
        self._signs_of_life()
        self.seconds += time.perf_counter() - start

    def _signs_of_life(self) -> list[int]:
        ranks, status = [], self._world.mpi.Status()
        while self._world.comm.Iprobe(tag=ALIVE, status=status):
            ranks.append(status.source)
            self._world.comm.Recv(bytearray(), status.source, ALIVE)
        return ranks
