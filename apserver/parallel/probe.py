"""Evaluate one model by itself, in this process, with any weights on the atoms' energies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import Placer, in_atom_order
from apserver.geometry.sums import SCALAR
from apserver.models.contract import Model
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team


class Answer(NamedTuple):
    """What one model gives for a structure, in the atoms' order."""

    energies: Floats  # (atoms,) unweighted, eV; known only where the weight is above 0
    forces: Floats  # (atoms, 3) of Σ w E
    virial: Floats  # (3, 3)


class Probe:
    """One model by itself. It keeps its tree while the structures share one array of species."""

    def __init__(self, model: Model, elements: Sequence[str], team: Team) -> None:
        self._evaluator, self._team = model.evaluator(elements), team
        self._species: object = None

    def __call__(self, structure: Structure, weights: Floats | float = 1.0) -> Answer:
        count = len(structure.positions)
        if structure.species is not self._species:
            self._species, self._placer = structure.species, Placer(structure.species, self._team)
            self._periodicity = Periodicity(structure.cell, structure.periodic, count)
        placed = self._placer.place(structure.positions, self._periodicity.basis(structure.cell))
        by_slot = np.where(placed.atoms < 0, 0.0, np.broadcast_to(weights, count)[placed.atoms])
        sums, virial, _ = self._evaluator.compute(placed, by_slot, self._team, self._team.size)
        columns = [in_atom_order(placed, sums[:, column].ravel()) for column in range(4)]
        return Answer(columns[SCALAR], np.column_stack(columns[:SCALAR]), virial)
