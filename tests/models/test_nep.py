"""NEP against calorine, and against plain numpy where calorine reads no such file."""

import gzip

import numpy as np
import pytest
from ase import Atoms
from ase.data import chemical_symbols
from hypothesis import given
from hypothesis import strategies as st
from support.kernels import model_results
from support.nep import calorine_results, write_nep
from support.systems import CU_EAM, EXTRA, copper, sheared, slab, stored, write_config

import apserver
from apserver import InputError
from apserver.models.registry import read_model

VARIANTS = {
    "plain": {},
    "universal ZBL": {"zbl": "1.3 2.6"},
    "flexible ZBL": {"zbl": "0 0"},
    "ZBL by type": {"zbl": "1.3 2.9 0.9"},
    "cutoffs by element": {"cutoff": "5.5 4.2 4.713 3.331 99 99"},
    "three-body only": {"l_max": "4 0 0"},
    "every term": {"l_max": "4 2 1 1 1 1 1"},
}


def alloy(elements=("Ni", "Al"), sigma=0.25):
    atoms = sheared(copper(3, sigma))
    atoms.symbols = np.random.default_rng(0).choice(elements, len(atoms))
    return atoms


def results(path, atoms):
    return model_results(read_model([path], "precise"), atoms)


def assert_is_calorines(path, atoms):
    both = results(path, atoms), calorine_results(path, atoms)
    for own, theirs, tolerance in zip(*both, (1e-8, 1e-6, 1e-5), strict=True):
        assert np.abs(theirs).max() > 0.01
        np.testing.assert_allclose(own, theirs, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", VARIANTS)
def test_each_kind_of_term_matches_calorine(tmp_path, name):
    assert_is_calorines(write_nep(tmp_path / "nep.txt", **VARIANTS[name]), alloy())


@pytest.mark.slow
@pytest.mark.parametrize("l_max", ["8 2 1", "2 2 0", "1 0 1"])
def test_other_degrees_match_calorine(tmp_path, l_max):
    assert_is_calorines(write_nep(tmp_path / "nep.txt", l_max=l_max, n_max=(9, 0)), alloy())


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.02, 0.3])
@pytest.mark.parametrize(
    ("name", "elements"), [("UNEP_Song2024", ["W", "Mo", "Ta", "V"]), ("Si_Fan2022", ["Si"])]
)
def test_published_files_match_calorine(name, elements, sigma):
    if not (path := EXTRA / f"{name}.nep.txt").exists():
        pytest.skip("it is not ours to ship")
    assert_is_calorines(path, alloy(elements, sigma))


def test_every_elements_radius_is_calorines_and_only_the_structures_elements_are_kept(tmp_path):
    elements, dimers = chemical_symbols[1:95], Atoms(cell=[40, 40, 40], pbc=True)
    path = write_nep(tmp_path / "nep.txt", elements, zbl="1.3 3.9 0.7")
    for k, place in enumerate(7.0 * np.indices((5, 5, 5)).reshape(3, -1).T[:94]):
        dimers += Atoms([elements[k], "H"], [place, np.add(place, (0.5, 0, 0))])
    expected, model = calorine_results(path, dimers)[0], read_model([path], "precise")
    for k in range(0, len(dimers), 2):
        found = model_results(model, dimers[k : k + 2]).energies
        np.testing.assert_allclose(found, expected[k : k + 2], rtol=1e-8, atol=1e-8)
    assert model.evaluator(["W", "H"]).tables.radial.piece_of.shape[0] == 2


@pytest.mark.parametrize("name", ["flexible ZBL", "cutoffs by element"])
def test_the_newer_layout_gives_the_same_with_its_reference_energies(tmp_path, name):
    atoms, newer = alloy(), write_nep(tmp_path / "new", is_newer=True, **VARIANTS[name])
    lines = newer.read_text().splitlines()
    newer.write_text("\n".join([lines[0], "", *lines[2:], lines[1].upper(), ""]))  # in any order
    found, expected = (
        results(newer, atoms),
        calorine_results(write_nep(tmp_path / "old", **VARIANTS[name]), atoms),
    )
    references = np.where(atoms.symbols == "Al", -1.5, -2.5)
    np.testing.assert_allclose(found.energies, expected[0] + references, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.forces, expected[1], rtol=0, atol=1e-6)


@pytest.mark.parametrize("scale", [1, 300])  # the second saturates the neurons
def test_two_layers_are_the_manuals_network_on_calorines_descriptors(tmp_path, scale):
    from calorine.nep import get_descriptors

    atoms, path = alloy(["Al"]), write_nep(tmp_path / "two", ["Al"], ann=(7, 5))
    q = get_descriptors(atoms, str(write_nep(tmp_path / "one", ["Al"])))
    header, numbers = path.read_text().splitlines()[:6], np.loadtxt(path, skiprows=6)
    numbers[: 7 * q.shape[1]] *= scale
    np.savetxt(path, numbers, header="\n".join(header), comments="")
    w0, b0, w1, b1, w2, bias, _ = np.split(numbers, np.cumsum([7 * q.shape[1], 7, 35, 5, 5, 1]))
    expected = np.tanh(np.tanh(q @ w0.reshape(7, -1).T - b0) @ w1.reshape(5, 7).T - b1) @ w2 - bias
    np.testing.assert_allclose(results(path, atoms).energies, expected, rtol=0, atol=1e-9 * scale)


def test_the_older_cutoffs_by_type_go_by_the_radii(tmp_path):
    """Aluminium's radius is 1.50667 Å."""
    atoms, bond = alloy(["Al"]), 2 * 1.50667
    by_type = write_nep(tmp_path / "a", ["Al"], cutoff="5.5 4.2 99 99 1.7 1.3 0.9", zbl="1.3 2.9")
    cutoff, zbl = f"{1.7 * bond} {1.3 * bond} 99 99", f"{0.45 * bond} {0.9 * bond}"
    expected = calorine_results(write_nep(tmp_path / "b", ["Al"], cutoff=cutoff, zbl=zbl), atoms)
    np.testing.assert_allclose(results(by_type, atoms).forces, expected[1], rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-6), ("mixed", 1e-4)])
def test_workers_give_calorines_forces_in_both_precisions(tmp_path, precision, tolerance):
    path = write_nep(tmp_path / "nep.txt", ["Ag", "Cu"], zbl="1.3 2.6")
    (packed := tmp_path / "model.gz").write_bytes(gzip.compress(path.read_bytes()))
    config = write_config(tmp_path, slab((5, 5, 7)), CU_EAM, packed, 0.0)
    config.write_text(f'precision = "{precision}"\n' + config.read_text())
    atoms = stored(config)
    with apserver.load(config, cores=2, only="precise") as potential:
        found = [potential.compute(atoms.positions, atoms.cell).forces for _ in range(3)]
    assert 0 < np.abs(found[-1] - calorine_results(path, atoms)[1]).max() < tolerance


@pytest.mark.parametrize(
    ("is_newer", "old", "new", "message"),
    [
        (False, "nep4", "nep3", "version 3"),
        (False, "nep4", "nep", "version 1 or 2"),
        (False, "nep4", "nep4_charge1", "has charges"),
        (False, "nep4", "nep4_dipole", "predicts dipoles"),
        (False, "nep4", "nep4_polarizability", "predicts polarizabilities"),
        (False, "nep4", "nep4_temperature", "depends on a temperature"),
        (True, "model nep", "model qnep2", "has charges"),
        (True, "model nep", "model nep_spin", "depends on spins"),
        (True, "model nep", "model nep_vdw", "long-range dispersion"),
        (True, "format_version 1", "format_version 2", "format_version 2"),
        (True, "n_max", "dftd3 pbe 12 6\nn_max", "the line 'dftd3'"),
        (True, "@ q_scaler", "@ charges", "the block 'charges'"),
        (True, "energy_reference -1.5", "energy_reference", "takes 2 numbers"),
        (False, "nep4", "nep4_zbl", "no line zbl"),
        (False, "2 Al Ni", "3 Al Ni", "3 different elements"),
        (False, "n_max 3", "n_max 4", "its sizes need"),
        (False, "n_max 3", "n_max 3.5", "whole numbers"),
        (False, "cutoff 5.5", "cutoff 550", "cutoffs from 1 to 20"),
        (False, "e-01", "x-01", "is no number"),
        (False, "e-01", "e+999", "not finite"),
    ],
)
def test_another_kind_or_a_damaged_file_is_named(tmp_path, is_newer, old, new, message):
    path = write_nep(tmp_path / "nep.txt", is_newer=is_newer)
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=message):
        read_model([path], "precise")


@given(kept=st.integers(12, 12_000) | st.integers(-40, -2), is_newer=st.booleans())
def test_a_file_that_is_cut_anywhere_is_refused(tmp_path_factory, kept, is_newer):
    path = write_nep(tmp_path_factory.getbasetemp() / "cut.txt", is_newer=is_newer)
    path.write_text((text := path.read_text())[: min(kept, len(text) - 2)])
    with pytest.raises(InputError, match=r"cut\.txt"):
        read_model([path], "precise")
