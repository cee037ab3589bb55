"""The embedded-atom method as a model."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from apserver.geometry.border import ALONE, Border
from apserver.geometry.kept_pairs import room_to_keep
from apserver.geometry.placement import Placement, light_tasks
from apserver.geometry.sums import new_locks, total_virial, zero_sums
from apserver.geometry.tally import as_rows, zero_slot_virials
from apserver.models.contract import Contribution, Evaluator, Model
from apserver.models.eam.cautions import Cautions
from apserver.models.eam.kernels import embed, sum_densities, sum_forces
from apserver.models.eam.reader import parse_eam
from apserver.models.eam.tables import EamFile, build_tables
from apserver.runtime.arrays import Floats
from apserver.runtime.streams import has_any, zeros
from apserver.runtime.team import Team


class EamModel(Model):
    """An EAM, as its files describe it."""

    kind, is_cheap = "EAM", True

    def __init__(self, paths: Sequence[Path], texts: Sequence[str]) -> None:
        self.file = file = parse_eam(paths, texts)
        super().__init__(paths, file.text, file.elements, file.cutoff)
        self.masses = dict(zip(file.elements, file.masses, strict=True))
        self._cautions: dict[tuple[int, ...], Cautions] = {}  # both precisions share them

    def _build(self, chosen: list[int]) -> Evaluator:
        cautions = self._cautions.setdefault(tuple(chosen), Cautions(self.file, chosen))
        return Eam(self.file, chosen, self.is_single, cautions)


class Eam(Evaluator):
    """An EAM for one set of elements."""

    def __init__(
        self,
        file: EamFile,
        chosen: list[int],
        is_single: bool = False,
        cautions: Cautions | None = None,
    ) -> None:
        self.reach = file.cutoff
        with np.errstate(over="ignore", invalid="ignore"):  # a result that overflows is refused
            self._tables = build_tables(file, chosen, is_single)
        self._cautions = cautions or Cautions(file, chosen)

    def compute(
        self,
        placed: Placement,
        weights: Floats,
        team: Team,
        threads: int,
        atom_virials: bool = False,
        border: Border = ALONE,
    ) -> Contribution:
        sums, virials = zero_sums(placed, team), np.zeros((len(placed.blocks), 6))
        by_slot = zero_slot_virials(placed, atom_virials)
        if border.ranks.size > 1 or has_any(weights):
            tables, filled = self._tables, border.filled(weights)
            density, locks = zeros(team, len(weights)), new_locks(placed)
            tasks, kept = min(threads, len(placed.blocks)), room_to_keep(placed, self.reach)
            team.run(sum_densities, tasks, placed, tables, filled, kept, density, locks)
            border.collect(density)
            self._cautions.check_density(border.named(placed), density, weights, team)
            team.run(
                embed, min(threads, light_tasks(placed)), placed, tables, filled, density, sums
            )
            self._cautions.check_cutoff(density, weights, border.ranks)
            border.fill(density)
            team.run(
                sum_forces,
                tasks,
                placed,
                tables,
                filled,
                kept,
                density,
                (sums, virials, locks, by_slot),
            )
        return Contribution(sums, total_virial(virials), as_rows(by_slot))
