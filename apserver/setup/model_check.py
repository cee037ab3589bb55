"""Test that a precise model is fit to be mixed."""

import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.models.contract import Model
from apserver.models.registry import find_model
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team
from apserver.setup.config import Precise, convert

RATTLE = 0.05  # Å, so that no force vanishes by symmetry
NEAR_CUTOFF = 1e-5  # Å
LARGEST_JUMP = 1e-6  # eV
ROUNDINGS = 1000  # by which two orders of the same sums may differ

Finding = tuple[str, float, float]  # what was measured, its error, and the error allowed
REMEDIES = {
    "forces": "Its forces are not the slope of its energies: look for `detach`, or a jump",
    "virial": "Its virial is not the slope of its energies: look for `detach`, or a jump",
    "locality": "Its results change when only some atoms are evaluated: declare its whole reach",
    "order": "Its energies depend on the order of the atoms, or on chance: remove that",
    "cutoff": "Its energy jumps at the cutoff: take every bond's terms smoothly to zero there",
}


def check_model(model: str | os.PathLike[str], atoms: Any, **keys: Any) -> dict[str, float]:
    """Test a precise model on a few ASE atoms, and return the error that each test found.

    Args:
        model: A file, a published name or "FILE.py:CLASS".
        atoms: An `ase.Atoms` of some tens of atoms, of which a copy is rattled.
        **keys: Other keys of the table `[precise]`, such as `backend` or `dtype`.

    Raises:
        InputError: The model is refused, or fails a test.
    """
    if not all(hasattr(atoms, name) for name in ("numbers", "cell", "pbc")) or not len(atoms):
        raise InputError(f"atoms is {atoms!r:.80}. Give an ase.Atoms of some tens of atoms.")
    options = convert({**keys, "file": os.fspath(model)}, Precise, "precise")
    found = find_model(options.file, Path("check_model"), "model", "precise", options)
    found.check_device()
    random = np.random.default_rng(0)
    positions = atoms.positions + random.normal(0, RATTLE, atoms.positions.shape)
    structure = Structure.of(atoms.numbers, positions, atoms.cell[:], atoms.pbc)
    findings = list(_Tests(found, structure, random).findings())
    if failed := [
        f"{REMEDIES[name]} (the error is {error:.2g}, and {allowed:.2g} is allowed)."
        for name, error, allowed in findings
        if not error <= allowed
    ]:
        raise InputError(f"{model} is not fit to be mixed. {' '.join(failed)}")
    return {name: float(error) for name, error, _ in findings}


class _Tests:
    """The tests of one model on one structure."""

    def __init__(self, model: Model, structure: Structure, random: np.random.Generator) -> None:
        self._model, self._structure, self._random = model, structure, random
        self._probe = Probe(model, structure.elements, Team())
        self._weights = random.uniform(0.2, 1.0, len(structure.positions))
        self._whole = self._probe(structure, self._weights)
        self._noise = model.rounding * max(1.0, np.abs(self._whole.energies).max())  # eV

    def findings(self) -> Iterator[Finding]:
        structure, whole, random = self._structure, self._whole, self._random
        push = random.normal(size=structure.positions.shape)
        yield self._slope("forces", push, np.zeros((3, 3)), whole.forces * push)
        strain = random.normal(size=(3, 3)) / 4
        strain += strain.T
        pull = structure.positions @ strain, structure.cell @ strain
        yield self._slope("virial", *pull, whole.virial * strain)
        yield "locality", self._locality(), ROUNDINGS * self._noise
        yield "order", self._order(), ROUNDINGS * self._noise
        yield "cutoff", self._jump(), LARGEST_JUMP + 10 * self._noise

    def _slope(self, name: str, positions: Floats, cell: Floats, terms: Floats) -> Finding:
        """Compare the work along a direction with a central difference, relative to its terms."""
        start, step = self._structure, 0.3 * self._model.rounding ** (1 / 3)

        def energies(distance: float) -> Floats:
            moved = start.positions + distance * positions, start.cell + distance * cell
            return self._probe(replace(start, positions=moved[0], cell=moved[1])).energies

        slope = self._weights @ (energies(step) - energies(-step)) / (2 * step)
        scale = max(float(np.linalg.norm(terms)), 1e-3)
        noise = 4 * self._noise * len(positions) ** 0.5 / step
        return name, abs(slope + terms.sum()) / scale, 1e-5 + 1e3 * step**2 + noise / scale

    def _locality(self) -> float:
        """Evaluate one atom, and then all others."""
        is_first = np.arange(len(self._weights)) == 0
        one, rest = (
            self._probe(self._structure, self._weights * own) for own in (is_first, ~is_first)
        )
        of_forces = np.abs(one.forces + rest.forces - self._whole.forces).max()
        energies = np.where(is_first, one.energies, rest.energies)
        return float(max(of_forces, np.abs(energies - self._whole.energies).max()))

    def _order(self) -> float:
        """The shift changes the atoms' places in the tree, and so the order that a model sees."""
        start, order = self._structure, self._random.permutation(len(self._weights))
        positions = start.positions[order] + 0.37 * start.cell.sum(axis=0)
        other = replace(start, species=start.species[order], positions=positions)
        return float(np.abs(self._probe(other).energies - self._whole.energies[order]).max())

    def _jump(self) -> float:
        """Take the third of three atoms across the cutoff of the first, for each two elements."""
        cutoff, jumps = self._model.bond_cutoff, []
        for one, other in combinations_with_replacement(range(len(self._structure.elements)), 2):
            trimer = replace(
                self._structure,
                species=np.array([one, one, other], self._structure.species.dtype),
                periodic=np.zeros(3, bool),
            )
            sides = [
                np.array([[0, 0, 0], [-1.5, 2, 0], [cutoff + shift, 0, 0]])
                for shift in (-NEAR_CUTOFF, NEAR_CUTOFF)
            ]
            inside, outside = (self._probe(replace(trimer, positions=each)) for each in sides)
            jumps.append(np.abs(inside.energies - outside.energies).max())
        return float(np.max(jumps))
