"""A neuroevolution potential as a model."""

from collections.abc import Sequence
from pathlib import Path

from apserver.geometry.placement import Placement
from apserver.models.contract import Evaluator, JobEvaluator, Model
from apserver.models.jobs import Jobs
from apserver.models.nep.file import NepFile, parse_nep
from apserver.models.nep.kernels import evaluate_jobs
from apserver.models.nep.tables import build_tables
from apserver.runtime.arrays import Floats, Ints


class NepModel(Model):
    """A NEP, as its file describes it."""

    kind, is_cheap = "NEP", False

    def __init__(self, paths: Sequence[Path], texts: Sequence[str]) -> None:
        self.file = file = parse_nep(paths[0], texts[0])
        reach = max(file.cutoffs.max(), file.zbl[..., 1].max())
        super().__init__(paths, texts[0], file.elements, float(reach))

    def _build(self, chosen: list[int]) -> Evaluator:
        return Nep(self.file, chosen, self.is_single)


class Nep(JobEvaluator):
    """A NEP on our own kernels, for one set of elements."""

    def __init__(self, file: NepFile, chosen: list[int], is_single: bool) -> None:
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
