"""The atomic cluster expansion as a model."""

from collections.abc import Sequence
from pathlib import Path

from apserver.geometry.placement import Placement
from apserver.models.ace.kernels import evaluate_jobs
from apserver.models.ace.pyace_backend import PyAce
from apserver.models.ace.reader import parse_ace
from apserver.models.ace.spec import AceFile
from apserver.models.ace.tables import build_tables
from apserver.models.contract import Evaluator, JobEvaluator, Model
from apserver.models.jobs import Jobs
from apserver.runtime.arrays import Floats, Ints


class AceModel(Model):
    """An ACE, as its file describes it."""

    kind, is_cheap = "ACE", False

    def __init__(
        self, paths: Sequence[Path], texts: Sequence[str], through_pyace: bool = False
    ) -> None:
        self.file = file = parse_ace(paths[0], texts[0])
        super().__init__(paths, file.text, file.elements, file.cutoff)
        self.backend = "pyace" if through_pyace else "numba"

    def _build(self, chosen: list[int]) -> Evaluator:
        if self.backend == "pyace":
            return PyAce(self.file, chosen)
        return Ace(self.file, chosen, self.is_single)


class Ace(JobEvaluator):
    """An ACE on our own kernels, for one set of elements."""

    def __init__(self, file: AceFile, chosen: list[int], is_single: bool) -> None:
        self.shape, self.tables = build_tables(file, chosen, is_single)
        self.reach = float(self.tables.cutoffs.max())

    def evaluate(
        self,
        tickets: Ints,
        placed: Placement,
        jobs: Jobs,
        sums: Floats,
        virials: Floats,
        slot_virials: Floats,
    ) -> None:
        evaluate_jobs(tickets, self.shape, self.tables, placed, jobs, sums, virials, slot_virials)
