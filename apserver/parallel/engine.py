"""The two models and the cores that they run on. Any number of simulations can share one."""

import math
import time
from collections.abc import Sequence
from pathlib import Path

from apserver.geometry.placement import Placement
from apserver.models.ace.reader import read_ace
from apserver.models.eam.absent import with_zeros_for
from apserver.models.eam.model import Eam
from apserver.models.eam.reader import read_eam
from apserver.models.interface import Contribution
from apserver.models.precise import build_precise, precise_cutoff
from apserver.parallel.local.pool import LocalPool
from apserver.parallel.pool import MakePool, Pool
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team


class Engine:
    """It evaluates one request at a time; callers on several threads must take turns."""

    def __init__(
        self,
        fast_paths: Sequence[Path],
        precise_path: Path,
        backend: str,
        cores: int,
        make_pool: MakePool | None = None,
    ) -> None:
        self.team = Team(cores)
        # First: the workers start while the files are read.
        self.pool: Pool = (make_pool or LocalPool)(cores, self.team)
        self.backend = backend
        self._models: dict[tuple[str, ...], Models] = {}
        try:
            self.fast_file, self.precise_file = read_eam(*fast_paths), read_ace(precise_path)
        except BaseException:
            self.close()
            raise

    def models_for(self, elements: tuple[str, ...]) -> "Models":
        if elements not in self._models:
            self._models[elements] = Models(self, elements)
        return self._models[elements]

    def close(self) -> None:
        self.pool.close()
        self.team.close()


class Models:
    """Both models for one set of elements."""

    def __init__(self, engine: Engine, elements: Sequence[str]) -> None:
        self._team, self._pool = engine.team, engine.pool
        self._fast = Eam(with_zeros_for(engine.fast_file, elements), elements)
        self._key = engine.pool.add_model(
            build_precise(engine.precise_file, engine.backend, elements),
            precise_cutoff(engine.precise_file, elements),
        )
        # Core seconds an atom, from the latest step. They share out the cores and change no result.
        self._fast_cost = self._precise_cost = 1.0
        self.fast_seconds = 0.0  # in the latest step

    def compute(
        self, placed: Placement, fast: Floats, precise: Floats
    ) -> tuple[Contribution, Contribution]:
        """Evaluate the precise model in the workers while this process evaluates the fast one."""
        centres = self._pool.plan(placed, precise)
        fast_work = self._fast_cost * len(fast)
        precise_work = self._precise_cost * centres if self._pool.shares_cores else 0.0
        # Rounding up lets the threads finish first; workers can join late, but threads cannot.
        threads = math.ceil(self._team.size * (fast_work / (fast_work + precise_work)))

        def fast_part() -> Contribution:
            start = time.perf_counter()
            contribution = self._fast.compute(placed, fast, self._team, threads)
            self.fast_seconds = time.perf_counter() - start
            return contribution

        of_precise, of_fast = self._pool.compute(self._key, placed, fast_part, threads)
        self._fast_cost = self.fast_seconds * threads / len(fast)
        if centres:
            self._precise_cost = self._pool.busy_seconds / centres
        return of_fast, of_precise
