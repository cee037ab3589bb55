"""A pool whose workers are the other ranks of an MPI job."""

import pickle
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from apserver.geometry.placement import Placement
from apserver.models.contract import Contribution, JobEvaluator, no_contribution
from apserver.parallel.hangs import longest_silence, look_interval
from apserver.parallel.mpi.balance import Balance
from apserver.parallel.mpi.parcel import CENTRES, JOBS
from apserver.parallel.mpi.rank_pool import RankPool
from apserver.parallel.mpi.world import ALIVE, MODEL, REPLY, SHORT_NAP, STEP, World, naps
from apserver.runtime.team import Team

T = TypeVar("T")

BALANCES = 64  # systems whose costs are remembered


class MpiPool(RankPool):
    """A `Pool`, on the first rank."""

    def __init__(self, world: World, team: Team, timeout: float) -> None:
        self._world, self._timeout = world, timeout
        self._ranks = ranks = range(1, world.comm.size)
        super().__init__(world.members, len(ranks), team)
        self._balance_of = lru_cache(BALANCES)(lambda *_: Balance(len(ranks)))

    def add_model(self, model: JobEvaluator) -> int:
        data = pickle.dumps((model, self._world.seats()))
        self._world.in_step = True
        sends = {rank: self._world.comm.Isend(data, rank, MODEL) for rank in self._ranks}
        self._finish(sends, loading=True)
        self._world.in_step = False
        return super().add_model(model)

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
