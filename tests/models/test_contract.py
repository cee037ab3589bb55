"""What every kind of model has to do. Add a new kind to `FILES`."""

import pickle
from contextlib import closing

import numpy as np
import pytest
from support import oracles
from support.kernels import model_atom_virials, model_results, placement_of
from support.nep import write_nep
from support.systems import WHEEL, copper, rotation, sheared, stored, write_config
from support.triplets import write_triplets
from support.yace import write_yace

import apserver
from apserver.geometry.placement import in_atom_order
from apserver.models.partial import evaluator_ignoring_unknown
from apserver.models.registry import KINDS, read_model
from apserver.runtime.team import Team

FILES = {
    "EAM": lambda folder: WHEEL / "NiAlH_jea.eam.fs",
    "triplets": lambda folder: write_triplets(folder / "triplets.json"),
    "ACE": lambda folder: write_yace(folder / "random.yace"),
    "NEP": lambda folder: write_nep(folder / "nep.txt", ann=(7, 5), zbl="1.3 2.6"),
    "pyace": lambda folder: write_yace(folder / "random.yace"),
}


def read(name, folder, role="precise"):
    return read_model([FILES[name](folder)], role, "pyace" if name == "pyace" else "numba")


@pytest.fixture(scope="module", params=FILES)
def model(request, tmp_path_factory):
    return read(request.param, tmp_path_factory.mktemp("model"))


def alloy(size=(2, 2, 3)):
    atoms = sheared(copper(size, 0.08))
    atoms.symbols = np.random.default_rng(0).choice(["Ni", "Al"], len(atoms))
    return atoms


def some_weights(atoms):
    return np.random.default_rng(1).choice([0.0, 0.3, 1.0], len(atoms))


def test_every_registered_kind_is_tested_here(tmp_path):
    assert {type(read(name, tmp_path)) for name in FILES} == {kind.read for kind in KINDS}


def test_forces_and_virial_are_the_slopes_of_the_weighted_energy(model):
    atoms, random = alloy(), np.random.default_rng(2)
    weights, push, strain = some_weights(atoms), random.normal(size=(len(atoms), 3)), rotation()

    def energy(by_push, by_strain):
        moved = atoms.copy()
        moved.positions += by_push * push
        moved.set_cell(moved.cell @ (np.eye(3) + by_strain * strain), scale_atoms=True)
        return weights @ model_results(model, moved, weights).energies

    found, h = model_results(model, atoms, weights), 1e-6
    slopes = [(energy(*step) - energy(*-step)) / (2 * h) for step in h * np.eye(2)]
    expected = -np.sum(found.forces * push), -np.sum(found.virial * strain)
    np.testing.assert_allclose(slopes, expected, rtol=1e-6)
    np.testing.assert_allclose(found.forces.sum(axis=0), 0, atol=1e-10)


def test_the_result_is_linear_in_the_weights(model):
    atoms = alloy()
    weights = some_weights(atoms)
    part, rest, whole = (model_results(model, atoms, w) for w in (weights, 1 - weights, 1.0))
    np.testing.assert_allclose(part.energies[weights > 0], whole.energies[weights > 0], atol=1e-10)
    np.testing.assert_allclose(part.forces + rest.forces, whole.forces, atol=1e-9)
    np.testing.assert_allclose(part.virial + rest.virial, whole.virial, atol=1e-8)
    assert not model_results(model, atoms, 0.0).forces.any()


def test_rotation_order_repetition_and_threads_change_nothing(model):
    atoms, turn = alloy((1, 2, 2)), rotation(3)
    other = atoms * (2, 2, 3)
    other = other[order := np.random.default_rng(0).permutation(len(other))]
    other.set_cell(other.cell @ turn, scale_atoms=True)
    one, many = model_results(model, atoms), model_results(model, other, threads=2)
    np.testing.assert_allclose(many.energies, one.energies[order % len(atoms)], atol=1e-9)
    np.testing.assert_allclose(many.forces, one.forces[order % len(atoms)] @ turn, atol=1e-8)
    np.testing.assert_allclose(many.virial, 12 * turn.T @ one.virial @ turn, atol=1e-7)


def test_atom_virials_sum_to_the_virial_and_come_only_on_request(model):
    elements, placed, filled = placement_of(atoms := alloy())
    evaluator, weights = model.evaluator(elements), filled * some_weights(atoms)[placed.atoms]
    with closing(Team()) as team:
        plain, full = (evaluator.compute(placed, weights, team, 1, on) for on in (False, True))
        idle = evaluator.compute(placed, 0 * weights, team, 1, True)
    assert plain.atom_virials.shape == (0, 6)
    assert full.atom_virials.shape == idle.atom_virials.shape == (len(weights), 6)
    assert not idle.atom_virials.any()
    np.testing.assert_allclose(full.sums, plain.sums, rtol=0, atol=1e-12)
    total = full.atom_virials[placed.atoms >= 0].sum(axis=0)
    np.testing.assert_allclose(total, plain.virial[oracles.VOIGT], rtol=0, atol=1e-9)


def test_either_end_of_a_bond_gets_half_of_its_virial(model):
    atoms = alloy()
    atoms.pbc, weights = False, some_weights(atoms)
    forces = model_results(model, atoms, weights).forces
    shares = model_atom_virials(model, atoms, weights)
    np.testing.assert_allclose(*oracles.virial_moments(atoms.positions, forces, shares), atol=1e-8)


def test_atom_virials_are_the_same_in_a_repeated_and_shuffled_cell(model):
    atoms, order = alloy((1, 1, 2)), np.random.default_rng(0).permutation(8 * 36)
    weights, copies = some_weights(atoms), order % len(atoms)
    many = model_atom_virials(model, (atoms * (4, 3, 3))[order], weights[copies])
    np.testing.assert_allclose(many, model_atom_virials(model, atoms, weights)[copies], atol=1e-9)


def test_no_atom_beyond_the_reach_feels_a_weighted_one(model):
    atoms = alloy((5, 5, 5))
    pushed = model_results(model, atoms, np.arange(len(atoms)) == 0).forces.any(axis=1)
    farthest = atoms.get_distances(0, np.flatnonzero(pushed), mic=True).max()
    assert 0.7 * model.reach < farthest <= model.evaluator(["Al", "Ni"]).reach <= model.reach


def test_overlapping_atoms_give_no_finite_result(model):
    atoms = alloy()
    atoms.positions[1] = atoms.positions[0] + 0.01
    assert not np.isfinite(model_results(model, atoms).virial).all()


def test_a_pickled_model_is_the_same(model):
    twin = pickle.loads(pickle.dumps(model))
    assert (twin.digest, twin.elements) == (model.digest, model.elements)
    assert (model_results(twin, alloy()).forces == model_results(model, alloy()).forces).all()


def test_an_unknown_element_is_refused_or_else_hidden(model):
    atoms = alloy()
    atoms.symbols[[0, 7, 20]] = "He", "Fe", "Au"
    elements, placed, weights = placement_of(atoms)
    with pytest.raises(apserver.InputError, match=f"{model.path.name} has no parameters for He"):
        model.evaluator(elements)
    with closing(Team()) as team:
        evaluator = evaluator_ignoring_unknown(model, elements)
        sums, virial, by_slot = evaluator.compute(placed, weights, team, 1, atom_virials=True)
    known = np.isin(atoms.symbols, ["Ni", "Al"])
    expected = model_results(model, atoms[known])
    found = np.transpose([in_atom_order(placed, sums[:, k].ravel()) for k in range(4)])
    np.testing.assert_allclose(found[known], np.c_[expected.forces, expected.energies], atol=1e-9)
    np.testing.assert_allclose(virial, expected.virial, atol=1e-8)
    assert not found[~known, :3].any()
    shares = in_atom_order(placed, by_slot)
    np.testing.assert_allclose(shares[known], model_atom_virials(model, atoms[known]), atol=1e-9)
    assert not shares[~known].any()


@pytest.mark.parametrize("name", [name for name in FILES if name != "pyace"])
def test_a_model_mixed_with_itself_is_itself(name, tmp_path):
    path, atoms = FILES[name](tmp_path), alloy((2, 2, 7))
    atoms.center(vacuum=8.0, axis=2)
    atoms = stored(config := write_config(tmp_path, atoms, path, path))
    with apserver.load(config, cores=1) as potential:
        result = potential.compute(atoms.positions, atoms.cell)
    assert ((result.switching > 0) & (result.switching < 1)).any()
    expected = model_results(read(name, tmp_path, "fast"), atoms)
    np.testing.assert_allclose(result.forces, expected.forces, atol=1e-9)
    np.testing.assert_allclose(result.atom_energies, expected.energies, atol=1e-9)
