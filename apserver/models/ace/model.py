"""The precise model, on our own kernels."""

from dataclasses import dataclass

from apserver.geometry.placement import Placement
from apserver.models.ace.kernels import evaluate_jobs
from apserver.models.ace.shape import Shape
from apserver.models.ace.tables import AceTables
from apserver.models.jobs import Jobs
from apserver.runtime.arrays import Floats, Ints


@dataclass(frozen=True)
class Ace:
    shape: Shape
    tables: AceTables

    def evaluate(
        self, tickets: Ints, placed: Placement, jobs: Jobs, sums: Floats, virials: Floats
    ) -> None:
        evaluate_jobs(tickets, self.shape, self.tables, placed, jobs, sums, virials)
