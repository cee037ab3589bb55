"""What the pools whose workers are ranks have in common."""

from collections.abc import Sequence
from typing import Any

from apserver.geometry.placement import Placement
from apserver.models.contract import JobEvaluator
from apserver.models.jobs import room_for_jobs
from apserver.parallel.mpi.shares import Courier
from apserver.parallel.mpi.world import Member
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team


class RankPool:
    """A `Pool` but for `compute`. It owns no process, and a rank that fails ends the job."""

    shares_cores = False

    def __init__(self, members: Sequence[Member], workers: int, team: Team) -> None:
        self._members, self._workers, self._team = members, workers, team
        self._courier = Courier(team)
        self._models: list[JobEvaluator] = []
        self._cold: set[int] = set()  # keys of the models that have yet to run
        self._jobs, self._centres, self._atom_virials = room_for_jobs(0), 0, False  # as planned
        self.busy_seconds = self.seconds = 0.0
        self.replacements = 0

    def add_model(self, model: JobEvaluator) -> int:
        self._models.append(model)
        self._cold.add(key := len(self._models) - 1)
        return key

    def plan(self, key: int, placed: Placement, weights: Floats, atom_virials: bool = False) -> int:
        if atom_virials:
            self._models[key].check_atom_virials()
        if len(weights) > len(self._jobs.slots):
            self._jobs = room_for_jobs(len(weights))
        self._centres = self._models[key].plan(placed, weights, self._jobs, self._workers)
        self._atom_virials = atom_virials
        return self._centres

    def status(self) -> list[dict[str, Any]]:
        return [
            {"pid": member.pid, "alive": True, "rank": rank, "host": member.host}
            for rank, member in enumerate(self._members[1:], 1)
        ]

    def close(self) -> None:
        """The ranks are dismissed by whoever joined the world, since loading may fail before."""

    def disown(self) -> None:
        """The ranks have no tie to a child of the server."""
