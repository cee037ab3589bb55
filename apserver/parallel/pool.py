"""What the engine asks of a pool of workers."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from apserver.geometry.placement import Placement
from apserver.models.contract import Contribution, JobEvaluator
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team

T = TypeVar("T")


class Pool(Protocol):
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


MakePool = Callable[[int, Team], Pool]  # from the cores and the threads
