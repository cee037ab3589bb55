"""Evaluate one model by itself, in this process, with any weights on the atoms' energies."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import Placement, Placer, in_atom_order
from apserver.geometry.sums import SCALAR, total_virial, zero_sums
from apserver.models.ace.spec import AceFile
from apserver.models.eam.model import Eam
from apserver.models.eam.reader import EamFile
from apserver.models.interface import Contribution
from apserver.models.jobs import Jobs, plan_jobs
from apserver.models.precise import build_precise
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team


class Answer(NamedTuple):
    energies: Floats  # (atoms,) unweighted, eV; known only where the weight is above 0
    forces: Floats  # (atoms, 3) of Σ w E
    virial: Floats  # (3, 3)


class Probe:
    """It keeps its spatial order for as long as the structures share one array of species."""

    def __init__(self, model: Callable[[Placement, Floats], Contribution], team: Team) -> None:
        self._model, self._team = model, team
        self._species: object = None

    def __call__(self, structure: Structure, weights: Floats | float = 1.0) -> Answer:
        count = len(structure.positions)
        if structure.species is not self._species:
            self._species, self._placer = structure.species, Placer(structure.species, self._team)
            self._periodicity = Periodicity(structure.cell, structure.periodic, count)
        placed = self._placer.place(structure.positions, self._periodicity.basis(structure.cell))
        by_slot = np.where(placed.atoms < 0, 0.0, np.broadcast_to(weights, count)[placed.atoms])
        sums, virial = self._model(placed, by_slot)
        columns = [in_atom_order(placed, sums[:, column].ravel()) for column in range(4)]
        return Answer(columns[SCALAR], np.column_stack(columns[:SCALAR]), virial)


def fast_probe(file: EamFile, elements: Sequence[str], team: Team) -> Probe:
    model = Eam(file, elements)
    return Probe(lambda placed, weights: model.compute(placed, weights, team, team.size), team)


def precise_probe(file: AceFile, elements: Sequence[str], team: Team) -> Probe:
    model = build_precise(file, "numba", elements)

    def compute(placed: Placement, weights: Floats) -> Contribution:
        slots = len(weights)
        bounds, centres = np.empty(slots + 1, np.int32), np.empty(slots, np.int32)
        jobs = Jobs(np.zeros(1, np.int64), bounds, centres, np.empty(slots))
        plan_jobs(placed, weights, jobs)
        sums, virials = zero_sums(placed), np.zeros((jobs.total[0], 6))
        team.run(model.evaluate, len(virials), placed, jobs, sums, virials)
        return Contribution(sums, total_virial(virials))

    return Probe(compute, team)
