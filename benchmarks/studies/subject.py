"""What a study works on: a crystal with the models that are compared in it."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.bonds import find_bonds
from apserver.parallel.probe import Answer, Probe
from apserver.runtime.arrays import Floats
from apserver.setup.system import System
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.defects import answer_of, relaxed
from apserver.workflows.check.crystal import bulk_at_rest

Model = Callable[[Structure], Answer]
ROUNDS, STEPS = 8, 60  # a round of relaxation moves an atom by a tenth of a bond at most


class Crystal:
    """A crystal at rest in the last of some models, which is the judge of the others."""

    small_force = 1e-3  # eV/Å

    def __init__(self, cells: Cells, models_for: Callable[[Structure], list[Model]]) -> None:
        self.cells, self.models_for, self.random = cells, models_for, np.random.default_rng(0)
        self.unit = cells.smallest(self.random)
        self.nearest = self._shortest(self.unit)

    def block(self, atoms: int) -> Structure:
        return self.cells.block(atoms, self.random)

    def frame_of(self, atoms: Atoms) -> Structure:
        """It numbers the elements as the crystal does, also those that it lacks."""
        frame = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
        numbers = [atomic_numbers[each] for each in self.cells.elements]
        species = np.searchsorted(numbers, atoms.numbers).astype(np.int32)
        return replace(frame, elements=self.cells.elements, species=species)

    def at_rest(self, frame: Structure, model: Model, held: Sequence[int] = ()) -> Structure:
        nearest = min(self._shortest(frame), self.nearest)
        for _ in range(ROUNDS):
            frame, before = relaxed(frame, model, nearest, STEPS, held, self.small_force), frame
            if np.abs(frame.positions - before.positions).max() < 0.05 * nearest:
                break
        return frame

    def energies(self, frame: Structure, held: Sequence[int] = ()) -> Floats:
        """Return the relaxed energy in each model. Each starts where the one before has ended."""
        found = []
        for model in self.models_for(frame):
            frame = self.at_rest(frame, model, held)
            found.append(model(frame).energies.sum())
        return np.array(found)

    def formation(self, frame: Structure) -> Floats:
        """Return the relaxed energies above as many mean atoms of the ordered crystal."""
        each = [model(self.unit).energies.mean() for model in self.models_for(self.unit)]
        return self.energies(frame) - len(frame.species) * np.array(each)

    def _shortest(self, frame: Structure) -> float:
        return float(find_bonds(frame, 1.5 * self.cells.motif.spacing).lengths.min())


class Subject(Crystal):
    """The commonest crystal of a calibration, in its set-up and in the precise model alone."""

    def __init__(self, system: System, folder: Path) -> None:
        if (bulk := bulk_at_rest(system.mixture)) is None:
            raise InputError(f"{folder} has no crystal to study. Give a structure that has one.")
        self.system, self.report = system, json.loads((folder / "calibration.json").read_text())
        self.kelvin, engine = self.report["temperature"], system.setup.engine
        self.precise = Probe(engine.precise, bulk.cells.elements, engine.team)
        super().__init__(
            bulk.cells,
            lambda frame: [partial(answer_of, system.trial_mixture(frame)), self.precise],
        )

    @property
    def is_ordered_solid(self) -> bool:
        return self.cells.is_ordered and not self.cells.motif.is_sheet

    @property
    def is_element(self) -> bool:
        return self.cells.is_ordered and np.count_nonzero(self.cells.is_present) == 1
