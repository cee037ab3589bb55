"""A descriptor that a user writes in Python, as g and its vector-Jacobian product."""

import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.placement import Placement
from apserver.geometry.tally import AXES
from apserver.runtime.arrays import Floats, Ints
from apserver.switching.descriptors.field import Field, Forces
from apserver.switching.settings import Part, PartWithSource

STEP = 1e-5  # Å, of the finite differences
STRAIN = 1e-5  # of those for per-atom virials
TOLERANCE = 1e-4  # relative


def with_source(part: Part) -> PartWithSource:
    if isinstance(part, PartWithSource):
        return part
    return PartWithSource.of(part, Path(part.name.rpartition(":")[0]))


class CustomDescriptor:
    """A user's descriptor. It is tested on loading, lest it give a silently wrong force."""

    reach, is_signed = 0.0, True

    def __init__(self, part: Part, structure: Structure) -> None:
        file, _, name = part.name.rpartition(":")
        self._name = name
        self._path = path = Path(file)
        self.source = with_source(part).source
        module = types.ModuleType(__name__)  # dataclasses look their module up by name
        module.__file__ = str(path)
        with self._blamed():
            exec(compile(self.source, path, "exec"), vars(module))
            self._kind = getattr(module, name)
        self._reference, self._own = structure, self._made_for(structure)
        g = self._values(structure.positions, structure.cell)[0]
        self.reference_shape = (1.0,) * g.shape[1]
        self._test(structure)
        self._tested = set(structure.elements)  # shared with its changed copies

    def changed(self, structure: Structure, origins: Ints) -> "CustomDescriptor":
        """Make the user's class anew, with the new elements on the reference's sites.

        New atoms have no site and get NaN, so that g cannot depend on where they were first seen.
        """
        is_new, sites = origins < 0, self._reference.positions[origins]
        sites[is_new] = np.nan
        reference = replace(structure, positions=sites, cell=self._reference.cell)
        other = self._with_new_atoms(reference, structure) if is_new.any() else self._for(reference)
        if not self._tested.issuperset(structure.elements):
            other._test(structure)
            self._tested.update(structure.elements)
        return other

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        g, shape = self._values(positions, cell)
        if g.shape[1] != len(self.reference_shape):
            raise self._error(f"g has changed its shape to {shape}. Keep one shape.")
        values = np.ascontiguousarray(np.where(placed.atoms < 0, 0.0, g[placed.atoms].T))
        return Field(values, partial(self._add_forces, positions, cell, placed, shape))

    def _made_for(self, reference: Structure) -> Any:
        from ase import Atoms

        cell, pbc = reference.cell, reference.periodic
        with self._blamed():
            return self._kind(Atoms(reference.numbers, reference.positions, cell=cell, pbc=pbc))

    def _for(self, reference: Structure) -> "CustomDescriptor":
        other = copy(self)
        other._own = self._made_for(reference)
        return other

    def _with_new_atoms(self, reference: Structure, now: Structure) -> "CustomDescriptor":
        """A NaN can pass unseen through a comparison, so g must be the same without any."""
        filled = np.where(np.isnan(reference.positions), now.positions, reference.positions)
        expected = self._for(replace(reference, positions=filled))._values(now.positions, now.cell)
        with suppress(InputError), np.errstate(invalid="ignore"):
            other = self._for(reference)
            g, shape = other._values(now.positions, now.cell)
            if shape == expected[1] and np.allclose(g, expected[0], rtol=1e-9, atol=1e-12):
                return other
        raise self._error(
            "it uses the positions of its reference, and atoms have been added that have none "
            "there. Take only elements and pbc from the reference, or start from a structure "
            "with all the atoms."
        )

    def _add_forces(
        self,
        positions: Floats,
        cell: Floats,
        placed: Placement,
        shape: tuple[int, ...],
        by_g: Floats,
        forces: Forces,
        _tasks: int,
    ) -> Floats:
        filled, weights = placed.atoms >= 0, np.empty((len(positions), len(by_g)))
        weights[placed.atoms[filled]] = by_g.T[filled]
        by_positions, by_cell = self._product(positions, cell, weights.reshape(shape))
        forces.by_atom[...] -= by_positions
        virial = -(positions.T @ by_positions + cell.T @ by_cell)
        if len(forces.atom_virials) and weights.any():
            forces.atom_virials[...] += self._shares(virial, positions, cell, weights)
        return virial

    def _shares(self, virial: Floats, positions: Floats, cell: Floats, weights: Floats) -> Floats:
        """The bonds are unknown, so each atom gets -(∂E/∂g_i) ∂g_i/∂ε, by finite differences."""
        shares = np.empty((len(positions), 6))
        for k, axes in enumerate(zip(*AXES, strict=True)):
            strain = np.zeros((3, 3))
            strain[axes] = STRAIN
            more, less = (
                self._values(positions @ each, cell @ each)[0]
                for each in (np.eye(3) + strain, np.eye(3) - strain)
            )
            shares[:, k] = np.sum(weights * (less - more), axis=1) / (2 * STRAIN)
        # The error of the differences is spread over the same atoms, so that the sum is exact.
        sizes = np.abs(weights).sum(axis=1)
        return np.asarray(shares + np.outer(sizes / sizes.sum(), virial[AXES] - shares.sum(axis=0)))

    def _values(self, positions: Floats, cell: Floats) -> tuple[Floats, tuple[int, ...]]:
        """Return g as (atoms, components), and the shape that it came in."""
        with self._blamed():
            g = np.asarray(self._own.g(positions.copy(), cell.copy()), np.float64)
        if g.ndim not in (1, 2) or len(g) != len(positions) or not g.size:
            raise self._error(f"g has shape {g.shape}. Return (atoms,) or (atoms, components).")
        return self._finite(g, "g").reshape(len(g), -1), g.shape

    def _product(self, positions: Floats, cell: Floats, weights: Floats) -> tuple[Floats, Floats]:
        with self._blamed():
            given = self._own.vjp(positions.copy(), cell.copy(), weights.copy())
            parts = [np.asarray(part, np.float64) for part in given]
        if [part.shape for part in parts] != [positions.shape, (3, 3)]:
            raise self._error(
                "vjp must return two arrays: the slopes by the positions, (atoms, 3), and by the "
                "cell at fixed positions, (3, 3)."
            )
        return self._finite(parts[0], "vjp"), self._finite(parts[1], "vjp")

    def _test(self, structure: Structure) -> None:
        random, cell = np.random.default_rng(0), structure.cell
        positions = structure.positions + random.normal(0, 0.05, structure.positions.shape)
        g, shape = self._values(positions, cell)
        weights = random.normal(size=g.shape)
        by_positions, by_cell = self._product(positions, cell, weights.reshape(shape))
        if np.abs(self._values(positions + random.normal(size=3), cell)[0] - g).max() > 1e-8 * (
            np.abs(g).max()
        ):
            raise self._error(
                "g changes when all atoms move together, so momentum would not be conserved. "
                "Build it from the vectors between atoms."
            )
        for name, atoms, vectors in (
            ("positions", random.normal(size=positions.shape), np.zeros((3, 3))),
            ("cell", np.zeros_like(positions), random.normal(size=(3, 3))),
        ):
            ends = [
                self._values(positions + h * atoms, cell + h * vectors)[0] for h in (STEP, -STEP)
            ]
            terms = weights * (ends[0] - ends[1]) / (2 * STEP)
            given = np.sum(by_positions * atoms) + np.sum(by_cell * vectors)
            if abs(terms.sum() - given) > TOLERANCE * np.linalg.norm(terms) + 1e-9 * np.linalg.norm(
                g
            ):
                raise self._error(
                    f"vjp gives a slope by the {name} of {given:.6g}, where finite differences of "
                    f"g give {terms.sum():.6g}. Correct vjp, and keep g smooth."
                )

    def _finite(self, values: Floats, name: str) -> Floats:
        if not np.isfinite(values).all():
            raise self._error(f"{name} is not finite for these positions. Guard its divisions.")
        return values

    def _error(self, problem: str) -> InputError:
        return InputError(f"the descriptor {self._name} in {self._path}: {problem}")

    @contextmanager
    def _blamed(self) -> Iterator[Any]:
        try:
            yield
        except Exception as error:
            lines = [
                f" at line {each.lineno}"
                for each in traceback.extract_tb(error.__traceback__)
                if each.filename == str(self._path)
            ]
            raise self._error(
                f"{type(error).__name__}{''.join(lines[-1:])}: {error}. It must be a class with "
                "__init__(reference), g(positions, cell) and vjp(positions, cell, weights)."
            ) from None
