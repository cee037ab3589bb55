"""Run one model in this process, without switching or workers."""

from contextlib import closing

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import Placer, in_atom_order
from apserver.models.registry import read_model
from apserver.parallel.probe import Probe
from apserver.runtime.team import Team


def placement_of(atoms):
    structure = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
    basis = Periodicity(structure.cell, structure.periodic, len(atoms)).basis(structure.cell)
    placed = Placer(structure.species, Team()).place(structure.positions, basis)
    return structure.elements, placed, (placed.atoms >= 0).astype(float)


def model_results(model, atoms, weights=1.0, threads=1):
    structure = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
    with closing(Team(threads)) as team:
        return Probe(model, structure.elements, team)(structure, weights)


def model_atom_virials(model, atoms, weights=1.0):
    elements, placed, filled = placement_of(atoms)
    by_slot = filled * np.broadcast_to(weights, len(atoms))[placed.atoms]
    with closing(Team()) as team:
        found = model.evaluator(elements).compute(placed, by_slot, team, 1, atom_virials=True)
    return in_atom_order(placed, found.atom_virials)


def eam_results(path, atoms):
    """`path` may be a list of funcfl files."""
    return model_results(read_model(path if isinstance(path, list) else [path], "fast"), atoms)


def ace_results(path, atoms, backend="numba"):
    return model_results(read_model([path], "precise", backend), atoms)


def assert_same_results(ours, theirs):
    """1e-8 eV an atom and 1e-6 eV/Å, or relative to the largest value where that exceeds 1."""
    for own, other, tolerance in zip(ours, theirs, (1e-8, 1e-6, 1e-6), strict=True):
        assert np.abs(other).max() > 0
        np.testing.assert_allclose(own, other, rtol=0, atol=tolerance * max(1, np.abs(other).max()))
