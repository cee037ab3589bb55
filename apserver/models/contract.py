"""What apserver asks of a model, in either role.

For weights w_i, a model gives each E_i, and the forces and virial of Σ_i w_i E_i. A `Model` is a
potential as its files describe it. An `Evaluator` is one made ready for a structure's elements.

On request it also shares the virial among the atoms. With the energy as a function of bond vectors
r, either end of each bond gets half of r ⊗ f, where f = -∂(Σ w E)/∂r. That holds for the edges of a
message-passing model too, where neither end need have a weight.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from pathlib import Path
from typing import ClassVar, NamedTuple, Self

import numpy as np

from apserver.errors import InputError
from apserver.geometry.border import ALONE, Border
from apserver.geometry.placement import Placement
from apserver.geometry.sums import total_virial, zero_sums
from apserver.geometry.tally import NO_ATOM_VIRIALS, as_rows, zero_slot_virials
from apserver.models.jobs import Jobs, plan_jobs, room_for_jobs
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.team import Team


class Contribution(NamedTuple):
    """One model's part of a result, at fixed weights."""

    sums: Floats  # (groups, 4, 8) force in eV/Å, then the unweighted E_i in eV where w_i > 0
    virial: Floats  # (3, 3) eV; NaN if atoms overlap
    atom_virials: Floats = NO_ATOM_VIRIALS  # (slots, 6) xx yy zz yz xz xy, eV; (0, 6) unless asked


def no_contribution(placed: Placement, atom_virials: bool, team: Team) -> Contribution:
    """Return that of a model whose weights are all 0."""
    slots = len(placed.atoms) if atom_virials else 0
    return Contribution(zero_sums(placed, team), np.zeros((3, 3)), np.zeros((slots, 6)))


def digest_of(text: str) -> str:
    """It goes by a file's words, so that line ends and spacing do not matter."""
    words = " ".join(text.split())
    return hashlib.sha256(words.encode(errors="replace")).hexdigest()[:16]


class Evaluator(ABC):
    """A model made ready for some elements. It works on the threads of this process."""

    reach: float  # Å; among its elements, no E_i depends on an atom that is farther away

    @abstractmethod
    def compute(
        self,
        placed: Placement,
        weights: Floats,
        team: Team,
        threads: int,
        atom_virials: bool = False,
        border: Border = ALONE,
    ) -> Contribution:
        """Evaluate Σ_i w_i E_i on at most `threads` threads, for weights (slots,).

        Ghosts have the weight 0. What the result holds for them belongs to their owners.
        """


class JobEvaluator(Evaluator):
    """An evaluator whose work can be cut into small jobs for workers, who get it pickled."""

    is_threaded = False  # whether one worker can use many cores
    is_thread_safe = True  # whether the threads of a process can take jobs side by side
    is_offloaded = False  # whether its jobs run on a GPU, and leave the cores free
    may_refuse = False  # whether `evaluate` may raise an `InputError`
    longest_job = 0.0  # seconds of processor time, where that may exceed the pool's time-out

    def plan(self, placed: Placement, weights: Floats, jobs: Jobs, workers: int) -> int:
        """Fill `jobs` for the slots with a weight, ascending in each job. Return their number."""
        return plan_jobs(placed, weights, jobs)

    def check_atom_virials(self) -> None:
        """Refuse a request for them, if the model has none to give."""
        return

    def workers_for(self, cores: int) -> int:
        """Return how many workers should share a machine."""
        return cores

    def pace(self, cores: int, seat: int, seats: int) -> float:
        """Return how many cores or GPUs work for one of a machine's ranks. At 0 it has no job."""
        return cores

    def for_worker(self, index: int, cores: int) -> "JobEvaluator":
        """Return the evaluator for one of a machine's workers, which has so many cores."""
        return self

    @abstractmethod
    def evaluate(
        self,
        tickets: Ints,
        placed: Placement,
        jobs: Jobs,
        sums: Floats,
        virials: Floats,
        slot_virials: Floats,
    ) -> None:
        """For each job claimed, add the forces to `sums` and set its E_i there and its virial.

        sums          (groups, 4, 8)     shared with the other workers
        virials       (jobs, 6)          NaN if atoms overlap
        slot_virials  (2, groups, 4, 8)  shared too, as in geometry/tally.py; empty if not wanted
        """

    def compute(
        self,
        placed: Placement,
        weights: Floats,
        team: Team,
        threads: int,
        atom_virials: bool = False,
        border: Border = ALONE,
    ) -> Contribution:
        jobs = room_for_jobs(len(weights))
        self.plan(placed, weights, jobs, 1)
        sums, virials = zero_sums(placed, team), np.zeros((jobs.total[0], 6))
        by_slot = zero_slot_virials(placed, atom_virials)
        tasks = min(threads, len(virials)) if self.is_thread_safe else 1
        team.run(self.evaluate, tasks, placed, jobs, sums, virials, by_slot)
        return Contribution(sums, total_virial(virials), as_rows(by_slot))


class Model(ABC):
    """A potential, as its files describe it. It never changes, and it can be pickled."""

    kind: str  # as users call it, such as "EAM"
    is_cheap: ClassVar[bool]  # whether it is made to be the fast model
    is_network: ClassVar[bool] = False  # whether it may pass messages between atoms
    cost: ClassVar[float] = 2e-5  # seconds for an atom on one core, roughly; see models/budget.py
    backend = "numba"
    rounding = float(np.finfo(np.float64).eps)  # relative, of one operation
    is_single = False  # whether its kernels work on bonds in float32

    def __init__(
        self, paths: Sequence[Path], text: str, elements: tuple[str, ...], reach: float
    ) -> None:
        self.paths, self.path, self.text = tuple(paths), paths[0], text
        self.elements = elements
        self.reach = reach  # Å, for any of its elements
        self.bond_cutoff = reach  # Å; the range of one layer, in a model that has several
        self.masses: dict[str, float] = {}  # amu, if its files have them

    def in_mixed_precision(self) -> Self:
        """Return the same model, with its bonds in float32 if its kernels can do that."""
        if self.backend != "numba":
            return self
        other = copy(self)
        other.is_single, other.rounding = True, float(np.finfo(np.float32).eps)
        return other

    def in_double_precision(self) -> Self:
        """Undo `in_mixed_precision`."""
        other = copy(self)
        other.is_single, other.rounding = False, Model.rounding
        return other

    def config_keys(self, name_of: Callable[[Path], str]) -> dict[str, str | float]:
        """Return the keys of [precise] that give this model.

        `name_of` is called for each file that they name, and may copy it.
        """
        backend = {} if self.backend == "numba" else {"backend": self.backend}
        return {"file": name_of(self.path), **backend}

    @property
    def described(self) -> str:
        return f"{'an' if self.kind[0] in 'AE' else 'a'} {self.kind} potential"

    @property
    def digest(self) -> str:
        return digest_of(self.text)

    def check_device(self) -> None:
        """Refuse a machine that lacks the GPU on which it is to run."""
        return

    def check_covers(self, elements: Sequence[str]) -> None:
        if missing := [element for element in elements if element not in self.elements]:
            raise InputError(
                f"{self.path} has no parameters for {', '.join(missing)}, which the structure "
                f"contains; it covers {', '.join(self.elements)}. Choose another potential or "
                "correct the structure."
            )

    def evaluator(self, elements: Sequence[str]) -> Evaluator:
        """Species k of a placement will be `elements[k]`."""
        self.check_covers(elements)
        return self._build([self.elements.index(element) for element in elements])

    @abstractmethod
    def _build(self, chosen: list[int]) -> Evaluator:
        """Keep these of the model's own elements, in this order."""
