"""The two models and the cores that they run on. Any number of structures can share one."""

import math
import time
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple, Protocol, TypeVar

from apserver.geometry.border import ALONE, Border
from apserver.geometry.placement import Placement
from apserver.models.budget import budget_for
from apserver.models.contract import Contribution, Evaluator, JobEvaluator, Model
from apserver.models.partial import evaluator_ignoring_unknown
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team
from apserver.switching.coverage import Coverage

T = TypeVar("T")


class Pool(Protocol):
    """Workers that take the precise model's jobs."""

    shares_cores: bool  # whether the workers run on the cores of the server's threads
    busy_seconds: float  # of all workers together, in the latest step
    seconds: float  # for which the caller has waited on the workers, so far
    replacements: int

    def add_model(self, model: JobEvaluator) -> int:
        """Return the key under which `compute` knows the model."""

    def plan(self, key: int, placed: Placement, weights: Floats, atom_virials: bool = False) -> int:
        """Lay out the jobs for the next `compute`, and return the number of centres in them."""

    def compute(
        self, key: int, placed: Placement, meanwhile: Callable[[], T], cores_meanwhile: int
    ) -> tuple[Contribution, T]:
        """Evaluate the planned jobs while the caller does `meanwhile` on some of the cores.

        The contribution lasts until the next call.
        """

    def status(self) -> list[dict[str, Any]]:
        """Describe each worker. Another thread may call this during a step."""

    def close(self) -> None: ...

    def disown(self) -> None:
        """In a forked child, let go of the parent's workers without disturbing them."""


class Engine:
    """The two models, with their threads and their pool. It takes one request at a time.

    The fast model runs on the threads. So does the precise one, unless it has jobs for a pool.
    """

    def __init__(self, fast: Model, precise: Model, team: Team, pool: Pool | None = None) -> None:
        self.fast, self.precise, self.team, self.pool = fast, precise, team, pool
        self.is_single = fast.is_single or precise.is_single  # whether its precision is "mixed"
        self.budget = budget_for(precise)
        self._evaluators: dict[tuple[str, ...], Evaluators] = {}
        self._in_double: dict[tuple[str, ...], Evaluators] = {}

    def evaluators_for(self, elements: tuple[str, ...]) -> "Evaluators":
        if elements not in self._evaluators:
            self._evaluators[elements] = Evaluators(self, elements)
        return self._evaluators[elements]

    def evaluators_in_double(self, elements: tuple[str, ...]) -> "Evaluators":
        """Only a model in mixed precision is set up again, and so no network."""
        if not self.is_single:
            return self.evaluators_for(elements)
        if elements not in self._in_double:
            other = copy(self.evaluators_for(elements))
            if self.fast.is_single:
                other.take_fast(self.fast.in_double_precision(), elements)
            if self.precise.is_single:
                other.take_precise(self.precise.in_double_precision(), elements, self.pool)
            self._in_double[elements] = other
        return self._in_double[elements]


class Contributions(NamedTuple):
    """What both models give at fixed weights."""

    fast: Contribution
    precise: Contribution
    fast_seconds: float


class Evaluators:
    """Both models for one set of elements."""

    def __init__(self, engine: Engine, elements: Sequence[str]) -> None:
        self._team = engine.team
        self.coverage = Coverage(engine.fast, engine.precise, elements, engine.team)
        self.take_precise(engine.precise, elements, engine.pool)
        self.take_fast(engine.fast, elements)
        # Core seconds an atom, from the latest step. They share out the cores and change no result.
        self._fast_cost = self._precise_cost = 1.0

    def take_fast(self, model: Model, elements: Sequence[str]) -> None:
        self.fast, self.is_single = evaluator_ignoring_unknown(model, elements), model.is_single

    def take_precise(self, model: Model, elements: Sequence[str], pool: Pool | None) -> None:
        self._precise = precise = model.evaluator(elements)
        self._pool, self._takes_turns, self._is_thread_safe = None, False, True
        if pool is not None and isinstance(precise, JobEvaluator):
            self._pool, self._key = pool, pool.add_model(precise)
            self._takes_turns = precise.is_threaded  # each model then has all cores in its turn
            self._is_thread_safe = precise.is_thread_safe

    def without_pool(self) -> "Evaluators":
        other = copy(self)
        other._pool = None
        return other

    def for_samples(self) -> "Evaluators":
        """Return a copy for a few atoms at a time, whose timings would mislead the next step.

        The threads take both models in turn if they can, since waking local workers costs more.
        """
        if self._pool and self._pool.shares_cores and self._is_thread_safe:
            return self.without_pool()
        return copy(self)

    def compute(
        self,
        placed: Placement,
        fast: Floats,
        precise: Floats,
        own_fast: Evaluator | None = None,
        atom_virials: bool = False,
        border: Border = ALONE,
    ) -> Contributions:
        """Evaluate the precise model in the workers while this process evaluates the fast one."""
        team, pool, threads = self._team, self._pool, self._team.size

        def fast_part() -> tuple[Contribution, float]:
            start = time.perf_counter()
            contribution = (own_fast or self.fast).compute(
                placed, fast, team, threads, atom_virials, border
            )
            return contribution, time.perf_counter() - start

        if pool is None:
            of_fast, seconds = fast_part()
            of_precise = self._precise.compute(placed, precise, team, threads, atom_virials, border)
            return Contributions(of_fast, of_precise, seconds)
        centres = pool.plan(self._key, placed, precise, atom_virials)
        slots = max(len(fast), 1)  # a rank may have no atoms
        fast_work = self._fast_cost * slots
        splits_cores = pool.shares_cores and not self._takes_turns
        precise_work = self._precise_cost * centres if splits_cores else 0.0
        # Rounding up lets the threads finish first; workers can join late, but threads cannot.
        threads = math.ceil(team.size * (fast_work / (fast_work + precise_work)))
        of_precise, (of_fast, seconds) = pool.compute(self._key, placed, fast_part, threads)
        self._fast_cost = seconds * threads / slots
        if centres:
            self._precise_cost = pool.busy_seconds / centres
        return Contributions(of_fast, of_precise, seconds)
