"""The kernels against plain loops, the fit's design against the kernels, and the file."""

import json

import numpy as np
import pytest
from support.kernels import model_results
from support.systems import copper, sheared
from support.triplets import triplets_energies, write_triplets

from apserver import InputError
from apserver.formats.structure import Structure
from apserver.models.registry import read_model
from apserver.models.splines import Knots
from apserver.models.triplets.basis import ANY, HIGHEST_ORDER, Channel, MomentBasis
from apserver.models.triplets.file import triplets_text
from apserver.models.triplets.power_sums import HIGHEST_IN_SINGLE
from apserver.workflows.calibrate.triplets.design import ModelForm, design_of

FIVE = "Cr", "Mn", "Fe", "Co", "Ni"


def alloy(elements, size=(1, 2, 2), pbc=True):
    atoms = sheared(copper(size, 0.15))
    atoms.symbols = np.resize(elements, len(atoms))[
        np.random.default_rng(0).permutation(len(atoms))
    ]
    atoms.positions[1] = atoms.positions[0] + 0.9  # so close that x has levelled off
    atoms.pbc = pbc
    return atoms


@pytest.mark.parametrize(
    ("covered", "present", "pbc", "degree"),
    [
        (["Cu"], ["Cu"], True, 4),
        (["Ni", "Al"], ["Al", "Ni"], (True, False, True), 4),
        (FIVE, FIVE, True, 4),
        (FIVE, ["Mn", "Ni"], False, 4),
        pytest.param(["Cu"], ["Cu"], True, 6, marks=pytest.mark.slow),
    ],
)
def test_each_energy_is_that_of_the_equation(tmp_path, covered, present, pbc, degree):
    path, atoms = (
        write_triplets(tmp_path / "made-up.json", covered, degree),
        alloy(present, pbc=pbc),
    )
    found = model_results(read_model([path], "fast"), atoms).energies
    np.testing.assert_allclose(found, triplets_energies(path, atoms), rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("order", [HIGHEST_IN_SINGLE, HIGHEST_ORDER])
def test_the_powers_of_a_high_order_do_not_cancel_into_noise(tmp_path, order):
    path, atoms = write_triplets(tmp_path / "made-up.json", ["Cu"]), copper(2, 0.1)
    keys = json.loads(path.read_text()) | {"inner": 2.0}
    keys["channels"][1][0] = order
    path.write_text(json.dumps(keys))
    model, expected = read_model([path], "fast"), triplets_energies(path, atoms)
    for each, tolerance in (model, 1e-10), (model.in_mixed_precision(), 1e-5):
        found = model_results(each, atoms).energies
        np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def test_the_design_times_any_coefficients_is_what_the_kernels_give(tmp_path):
    atoms, random = alloy(FIVE[:3], (2, 2, 2)), np.random.default_rng(0)
    structure = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
    channels = Channel(0, ANY, 4), Channel(1, ANY, 2), Channel(0, 1, 3), Channel(1, 2, 1)
    form = ModelForm(structure.elements, Knots(0.0, 5.0, 9), MomentBasis(2.0, 4.1, channels), 5.0)
    solution = random.normal(0, 0.02, 3 * form.cuts[-1])
    (path := tmp_path / "fitted.json").write_text(triplets_text(form.model(solution)))
    weights = random.choice([0, 0.4, 1], len(atoms))
    design = design_of(form, structure, weights)
    found = model_results(read_model([path], "fast"), atoms, weights)
    for rows, expected in (
        (design.energies, found.energies[design.centres]),
        (design.forces, found.forces[design.touched]),
        (design.virial, found.virial),
    ):
        np.testing.assert_allclose(rows @ solution, expected.ravel(), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "has version 2.*Upgrade"),
        ({"elements": ["Al", "Al"]}, "its elements are"),
        ({"e0": [1.0]}, r"e0 has the shape \(1,\)"),
        ({"pair": [[[], []], [[], []]]}, "pair has the shape"),
        ({"pair_cutoff": 1e3}, "pair_cutoff is 1000"),
        ({"inner": 9.0}, "its range is 9.0 to 4.2"),
        ({"channels": [[0, 2, 4]]}, r"the channel \[0, 2, 4]"),
        ({"terms": [[4, 0, 1]]}, r"no moments for the term \[4, 0, 1]"),
        ({"terms": [[0, 0, 99]]}, "no moments for the term"),
        ({"terms": [[0, 0, 0]]}, "coefficients has the shape"),
        ({"density": None}, "density"),
    ],
)
def test_a_damaged_file_is_named_before_a_kernel_can_read_past_it(tmp_path, change, message):
    path = write_triplets(tmp_path / "damaged.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=f"damaged.json .*{message}"):
        read_model([path], "fast")


def test_a_cut_file_is_named(tmp_path):
    path = write_triplets(tmp_path / "cut.json")
    path.write_text(path.read_text()[:900])
    with pytest.raises(InputError, match=r"cut\.json is not a complete triplets file.*calibrate"):
        read_model([path], "fast")
