"""The precise model, on our own kernels."""

from dataclasses import dataclass

from apserver.arrays import Floats, Ints
from apserver.geometry.frame import Frame
from apserver.models.ace.kernels import evaluate_jobs
from apserver.models.ace.shape import Shape
from apserver.models.ace.tables import AceTables
from apserver.models.jobs import Jobs


@dataclass(frozen=True)
class Ace:
    shape: Shape
    tables: AceTables

    def evaluate(
        self, tickets: Ints, frame: Frame, jobs: Jobs, sums: Floats, virials: Floats
    ) -> None:
        evaluate_jobs(tickets, self.shape, self.tables, frame, jobs, sums, virials)
