"""Run one model in this process, without switching or workers."""

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import Placer, in_atom_order
from apserver.geometry.sums import total_virial
from apserver.models.ace.reader import read_ace
from apserver.models.eam.model import Eam
from apserver.models.eam.reader import read_eam
from apserver.models.jobs import plan_jobs
from apserver.models.precise import build_precise
from apserver.parallel.local.arena import Arena
from apserver.parallel.local.step import layout_of, view_step
from apserver.runtime.team import Team


def placement_of(atoms):
    structure = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
    basis = Periodicity(structure.cell, structure.periodic, len(atoms)).basis(structure.cell)
    placed = Placer(structure.species, Team()).place(structure.positions, basis)
    return structure.elements, placed, (placed.atoms >= 0).astype(float)


def _unpack(placed, sums, virial):
    columns = np.array([in_atom_order(placed, sums[:, k].ravel()) for k in range(4)]).T
    return columns[:, 3], columns[:, :3], virial


def eam_results(path, atoms):
    """`path` may be a list of funcfl files."""
    file = read_eam(*path) if isinstance(path, list) else read_eam(path)
    elements, placed, weights = placement_of(atoms)
    return _unpack(placed, *Eam(file, elements).compute(placed, weights, Team(), 1))


def ace_results(path, atoms, backend="numba"):
    elements, placed, weights = placement_of(atoms)
    model, arena = build_precise(read_ace(path), backend, elements), Arena.create()
    step = view_step(arena, layout_of(placed))._replace(placed=placed)
    arena.close()
    plan_jobs(placed, weights, step.jobs)
    model.evaluate(*step)
    return _unpack(placed, step.sums, total_virial(step.virials))


def assert_same_results(ours, theirs):
    """1e-8 eV an atom and 1e-6 eV/Å, or relative to the largest value where that exceeds 1."""
    for own, other, tolerance in zip(ours, theirs, (1e-8, 1e-6, 1e-6), strict=True):
        assert np.abs(other).max() > 0
        np.testing.assert_allclose(own, other, rtol=0, atol=tolerance * max(1, np.abs(other).max()))
