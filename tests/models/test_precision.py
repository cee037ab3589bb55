"""Bonds in float32, and the lanes of other CPUs, against float64 on this one."""

from types import SimpleNamespace

import numpy as np
import pytest
from ase.build import bulk
from support.kernels import model_atom_virials, model_results
from support.systems import CU_ACE, CU_EAM, EXTRA, WHEEL, copper, rattled, sheared
from support.triplets import write_triplets
from support.yace import write_yace

from apserver.models.ace import tables
from apserver.models.registry import read_model

MADE_UP = {
    "EAM": lambda folder: WHEEL / "NiAlH_jea.eam.fs",
    "triplets": lambda folder: write_triplets(folder / "triplets.json"),
    "ACE": lambda folder: write_yace(folder / "random.yace"),
}
DIAMOND = EXTRA / "C_Qamar2023.yace"
CRYSTALS = {
    CU_EAM: bulk("Cu", cubic=True),
    CU_ACE: bulk("Cu", cubic=True),
    EXTRA / "Fe_Zhang2024.yace": bulk("Fe", cubic=True),
    DIAMOND: bulk("C", cubic=True),
}


def alloy():
    atoms = sheared(copper((2, 2, 3), 0.08))
    atoms.symbols = np.random.default_rng(0).choice(["Ni", "Al"], len(atoms))
    return atoms[:-3], np.random.default_rng(1).choice([0.0, 0.3, 1.0], len(atoms) - 3)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", MADE_UP)
def test_every_output_is_close_to_double_and_momentum_is_exact(kind, tmp_path):
    model, (atoms, weights) = read_model([MADE_UP[kind](tmp_path)], "precise"), alloy()
    exact, ours = (
        (*model_results(each, atoms, weights), model_atom_virials(each, atoms, weights))
        for each in (model, model.in_mixed_precision())
    )
    assert 0 < rms((ours[0] - exact[0])[weights > 0]) < 1e-5 * rms(exact[0][weights > 0])
    for own, other in zip(ours[1:], exact[1:], strict=True):
        assert 0 < rms(own - other) < 2e-5 * rms(other)
    np.testing.assert_allclose(ours[1].sum(axis=0), 0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("path", [p for p in CRYSTALS if p.exists()], ids=lambda path: path.name)
def test_published_models_hold_far_from_the_origin(path):
    """The Cu ACE sums terms of thousands of eV, and its polynomial in float32 is off by 4e-4 eV."""
    atoms = rattled(CRYSTALS[path] * 4)
    atoms.pbc, model = False, read_model([path], "precise")
    atoms.positions += 1000.0
    exact, ours = (model_results(each, atoms) for each in (model, model.in_mixed_precision()))
    assert 0 < rms(ours.forces - exact.forces) < 1e-4
    assert rms(ours.energies - exact.energies) < 2e-5


@pytest.mark.slow
@pytest.mark.skipif(not DIAMOND.exists(), reason="it needs the ACE of carbon")
def test_the_many_far_bonds_of_diamond_add_little_rounding():
    """Summed after the near ones, they would leave an error of 1e-5 eV."""
    atoms, model = CRYSTALS[DIAMOND] * 3, read_model([DIAMOND], "precise")
    for frame in atoms, rattled(atoms, 1e-3):
        exact, ours = (model_results(each, frame) for each in (model, model.in_mixed_precision()))
        assert rms(ours.energies - exact.energies) < 5e-6


@pytest.mark.slow
@pytest.mark.parametrize(("is_single", "lanes"), [(False, 4), (False, 8), (True, 8), (True, 16)])
def test_the_lanes_of_any_cpu_change_only_the_rounding(is_single, lanes, tmp_path, monkeypatch):
    zbl = {"prehc": 1, "inner_cutoff_type": "zbl", "rcut_in": 2.6, "dcut_in": 0.7, "dcut": 0.6}
    model = read_model([write_yace(tmp_path / "random.yace", **zbl)], "precise")
    atoms, weights = alloy()
    exact = model_results(model, atoms, weights).forces, model_atom_virials(model, atoms, weights)
    monkeypatch.setattr(tables, "native_lanes", lambda _: lanes)
    model = model.in_mixed_precision() if is_single else model
    assert model.evaluator(["Al", "Ni"]).shape.lanes == lanes
    ours = model_results(model, atoms, weights).forces, model_atom_virials(model, atoms, weights)
    for own, other in zip(ours, exact, strict=True):
        assert rms(own - other) < (2e-5 if is_single else 1e-13) * rms(other)


@pytest.mark.slow
def test_triplet_terms_that_cancel_leave_no_noise_in_the_energy(tmp_path):
    """A fit can give terms far larger than their sum. Here two of a million eV cancel exactly."""
    model = read_model([write_triplets(tmp_path / "triplets.json")], "fast").in_mixed_precision()
    atoms, file = alloy()[0], model.file
    plain = model_results(model, atoms).energies
    large = np.broadcast_to([[1e6, 0], [-1e6, 0]], (len(file.elements), 2, 2))
    terms, coefficients = [*file.terms, *file.terms[:1] * 2], np.hstack([file.coefficients, large])
    model.file = SimpleNamespace(**{**vars(file), "terms": terms, "coefficients": coefficients})
    model.file.reach = file.reach
    np.testing.assert_allclose(model_results(model, atoms).energies, plain, rtol=0, atol=1e-6)
