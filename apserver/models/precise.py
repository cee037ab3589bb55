"""Choose and build the precise model."""

from collections.abc import Sequence
from typing import Protocol

from apserver.geometry.placement import Placement
from apserver.models.ace.model import Ace
from apserver.models.ace.pyace_backend import PyAce
from apserver.models.ace.spec import AceFile
from apserver.models.ace.tables import build_tables, longest_cutoffs
from apserver.models.interface import indices_in_file
from apserver.models.jobs import Jobs
from apserver.runtime.arrays import Floats, Ints


class PreciseModel(Protocol):
    """It is pickled and sent to each worker."""

    def evaluate(
        self, tickets: Ints, placed: Placement, jobs: Jobs, sums: Floats, virials: Floats
    ) -> None:
        """For each job claimed, add the forces to `sums` and set its E_i there and its virial.

        sums     (groups, 4, 8)  shared with the other workers
        virials  (jobs, 6)       NaN if atoms overlap
        """


def build_precise(file: AceFile, backend: str, elements: Sequence[str]) -> PreciseModel:
    chosen = indices_in_file(elements, file.elements, file.path)
    if backend == "pyace":
        return PyAce(file, chosen)
    return Ace(*build_tables(file, chosen))


def precise_cutoff(file: AceFile, elements: Sequence[str]) -> float:
    """Return the longest bond among these elements that the model sees, Å."""
    return float(longest_cutoffs(file, indices_in_file(elements, file.elements, file.path)).max())
