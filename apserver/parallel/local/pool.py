"""A pool of workers on this machine, which take jobs from one shared counter."""

import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar

from apserver.errors import ApserverError, InputError
from apserver.geometry.placement import NO_ATOMS, Placement, light_tasks
from apserver.geometry.sums import total_virial
from apserver.geometry.tally import as_rows
from apserver.models.contract import Contribution, JobEvaluator, no_contribution
from apserver.parallel.hangs import TIMEOUT
from apserver.parallel.local.arena import Arena, Layout, layout_of, publish, view_arrays
from apserver.parallel.local.process import Worker, WorkerLostError
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team

log = logging.getLogger(__name__)
T = TypeVar("T")

ATTEMPTS = 3  # that fail in the step
ALL_ATTEMPTS = 8  # with those whose workers died while idle or starting


class LocalPool:
    """A `Pool` that outlives its workers."""

    shares_cores = True

    def __init__(self, size: int, team: Team, timeout: float = TIMEOUT) -> None:
        self._team, self._timeout = team, timeout
        self._arena = Arena.create()
        self.workers = [self._new_worker()]  # how many more, only the model can tell
        self._cores = size
        self._models: list[list[JobEvaluator]] = []  # by key, for each worker that it uses
        self._cold = True
        self._sizes: tuple[int, ...] | None = None  # that `_layout` and `_shared` are for
        self._at_work = 0  # the first so many workers may be in a step
        self.busy_seconds = self.seconds = 0.0
        self.replacements = 0

    def add_model(self, model: JobEvaluator) -> int:
        count = model.workers_for(self._cores)
        self._models.append(
            [model.for_worker(k, max(1, self._cores // count)) for k in range(count)]
        )
        self.workers += [self._new_worker() for _ in range(count - len(self.workers))]
        self._cold = True
        if len(self._models) == 1 and self._cores > 1:  # it compiles while the server does
            self._shared = view_arrays(self._arena, layout := layout_of(NO_ATOMS))
            self.workers[0].load(0, self._models[0][0], layout)
        return len(self._models) - 1

    def plan(self, key: int, placed: Placement, weights: Floats, atom_virials: bool = False) -> int:
        model = self._models[key][0]
        if atom_virials:
            model.check_atom_virials()
        self._replace_abandoned()
        sizes = len(placed.atoms), len(placed.nodes), len(placed.blocks), atom_virials
        if sizes != self._sizes:
            self._sizes = None  # until both of the next fit, in case of Ctrl-C
            self._layout = layout_of(placed, atom_virials)
            self._shared = view_arrays(self._arena, self._layout)
            self._sizes = sizes
        return model.plan(placed, weights, self._shared.jobs, len(self._models[key]))

    def compute(
        self, key: int, placed: Placement, meanwhile: Callable[[], T], cores_meanwhile: int
    ) -> tuple[Contribution, T]:
        """The workers for the cores of `meanwhile` join when it returns."""
        shared, layout, jobs = self._shared, self._layout, int(self._shared.jobs.total[0])
        # A new model wakes every worker, so that none loads its kernel in the middle of a run.
        needed = len(self._models[key]) if self._cold else min(len(self._models[key]), jobs)
        if needed == 0:
            return no_contribution(placed, shared.slot_virials.size > 0, self._team), meanwhile()
        is_offloaded = self._models[key][0].is_offloaded
        early = needed if is_offloaded else min(needed, self._cores - cores_meanwhile)
        self._publish(placed)
        try:
            self._at_work = needed
            self._begin(range(early), key, layout)
            outcome = meanwhile()
            self._begin(range(early, needed), key, layout)
            attempts = blamed = 0
            while losses := self._wait(needed):
                attempts += 1
                blamed += not all(loss.before_step for loss in losses)
                if blamed == ATTEMPTS or attempts == ALL_ATTEMPTS:
                    break
                for loss in losses:
                    log.warning("%s; it is replaced and the step is redone", loss)
                self._publish(placed)
                self._begin(range(needed), key, layout)
            self._at_work = 0
        finally:
            self._replace_abandoned()
        for worker in self.workers[:needed]:
            if worker.refusal is not None:
                raise InputError(worker.refusal)
        if losses:
            raise ApserverError(
                f"the precise model failed {attempts} times on one request ({losses[-1]}). "
                "If that names no cause, check the memory limit of the job."
            )
        self._cold = False
        virial = total_virial(shared.virials[:jobs])
        return Contribution(shared.sums, virial, as_rows(shared.slot_virials)), outcome

    def status(self) -> list[dict[str, Any]]:
        return [{"pid": worker.pid, "alive": worker.is_alive} for worker in self.workers]

    def close(self) -> None:
        for worker in self.workers:
            worker.stop()
        self.workers = []
        self._arena.close()

    def disown(self) -> None:
        for worker in self.workers:
            worker.disown()
        self._arena.close()

    def _publish(self, placed: Placement) -> None:
        self._team.run(publish, light_tasks(placed), placed, self._shared)
        self._shared.slot_virials.fill(0.0)

    def _begin(self, indices: range, key: int, layout: Layout) -> None:
        for index in indices:
            self._team.rest()
            self.workers[index].begin(key, self._models[key][index], layout)

    def _wait(self, count: int) -> list[WorkerLostError]:
        """Wait for the first `count` workers. Replace any that are lost, and say what happened."""
        losses, self.busy_seconds, start = [], 0.0, time.perf_counter()
        for index in range(count):
            try:
                self.busy_seconds += self.workers[index].wait()
            except WorkerLostError as error:
                losses.append(error.with_traceback(None))
                self._replace(index)
        self.seconds += time.perf_counter() - start
        return losses

    def _replace_abandoned(self) -> None:
        """After an error or Ctrl-C, a worker left running would write into the next step.

        The next step calls this again, since a second Ctrl-C may cut it short.
        """
        while self._at_work:
            self._replace(self._at_work - 1)
            self._at_work -= 1

    def _replace(self, index: int) -> None:
        self.workers[index].stop()
        self.workers[index] = self._new_worker()
        self.replacements += 1

    def _new_worker(self) -> Worker:
        return Worker(self._arena.fileno, self._timeout, self._look)

    def _look(self) -> None:
        """Look at all workers, so that many that hang cost one time-out and not one each."""
        for worker in self.workers:
            worker.look(int(self._shared.tickets[0]))
