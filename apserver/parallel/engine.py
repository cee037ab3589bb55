"""The two models and the cores that they run on. Any number of structures can share one."""

import math
import time
from collections.abc import Sequence
from copy import copy

from apserver.geometry.border import ALONE, Border
from apserver.geometry.placement import Placement
from apserver.models.contract import Contribution, Evaluator, JobEvaluator, Model
from apserver.models.partial import evaluator_ignoring_unknown
from apserver.parallel.pool import Pool
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team


class Engine:
    """It evaluates one request at a time; callers on several threads must take turns.

    The fast model runs on the threads. So does the precise one, unless it has jobs for a pool.
    """

    def __init__(self, fast: Model, precise: Model, team: Team, pool: Pool | None = None) -> None:
        self.fast, self.precise, self.team, self.pool = fast, precise, team, pool
        self.is_mixed = fast.is_single or precise.is_single  # its precision
        self._evaluators: dict[tuple[str, ...], Evaluators] = {}
        self._in_double: dict[tuple[str, ...], Evaluators] = {}

    def evaluators_for(self, elements: tuple[str, ...]) -> "Evaluators":
        if elements not in self._evaluators:
            self._evaluators[elements] = Evaluators(self, elements)
        return self._evaluators[elements]

    def evaluators_in_double(self, elements: tuple[str, ...]) -> "Evaluators":
        """Only a model in mixed precision is set up again, and so no network."""
        if not self.is_mixed:
            return self.evaluators_for(elements)
        if elements not in self._in_double:
            other = copy(self.evaluators_for(elements))
            if self.fast.is_single:
                other.take_fast(self.fast.in_double_precision(), elements)
            if self.precise.is_single:
                other.take_precise(self.precise.in_double_precision(), elements, self.pool)
            self._in_double[elements] = other
        return self._in_double[elements]


class Evaluators:
    """Both models for one set of elements."""

    def __init__(self, engine: Engine, elements: Sequence[str]) -> None:
        self._team = engine.team
        self.take_precise(engine.precise, elements, engine.pool)
        self.take_fast(engine.fast, elements)
        # Core seconds an atom, from the latest step. They share out the cores and change no result.
        self._fast_cost = self._precise_cost = 1.0
        self.fast_seconds = 0.0  # in the latest step

    def take_fast(self, model: Model, elements: Sequence[str]) -> None:
        self.fast, self.is_single = evaluator_ignoring_unknown(model, elements), model.is_single

    def take_precise(self, model: Model, elements: Sequence[str], pool: Pool | None) -> None:
        self._precise = precise = model.evaluator(elements)
        self._pool, self._takes_turns = None, False
        if pool is not None and isinstance(precise, JobEvaluator):
            self._pool, self._key = pool, pool.add_model(precise)
            self._takes_turns = precise.is_threaded  # each model then has all cores in its turn

    def without_pool(self) -> "Evaluators":
        other = copy(self)
        other._pool = None
        return other

    def compute(
        self,
        placed: Placement,
        fast: Floats,
        precise: Floats,
        own_fast: Evaluator | None = None,
        atom_virials: bool = False,
        border: Border = ALONE,
    ) -> tuple[Contribution, Contribution]:
        """Evaluate the precise model in the workers while this process evaluates the fast one."""
        team, pool, threads = self._team, self._pool, self._team.size

        def fast_part() -> Contribution:
            start = time.perf_counter()
            contribution = (own_fast or self.fast).compute(
                placed, fast, team, threads, atom_virials, border
            )
            self.fast_seconds = time.perf_counter() - start
            return contribution

        if pool is None:
            return fast_part(), self._precise.compute(
                placed, precise, team, threads, atom_virials, border
            )
        centres = pool.plan(self._key, placed, precise, atom_virials)
        slots = max(len(fast), 1)  # a rank may have no atoms
        fast_work = self._fast_cost * slots
        splits_cores = pool.shares_cores and not self._takes_turns
        precise_work = self._precise_cost * centres if splits_cores else 0.0
        # Rounding up lets the threads finish first; workers can join late, but threads cannot.
        threads = math.ceil(team.size * (fast_work / (fast_work + precise_work)))
        of_precise, of_fast = pool.compute(self._key, placed, fast_part, threads)
        self._fast_cost = self.fast_seconds * threads / slots
        if centres:
            self._precise_cost = pool.busy_seconds / centres
        return of_fast, of_precise
