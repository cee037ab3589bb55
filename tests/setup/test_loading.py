"""Configurations, fixed atoms, offsets, and what a user is told."""

import logging
import re
import shutil

import numpy as np
import pytest
from support.systems import CU_ACE, CU_EAM, WHEEL, copper, fixed, slab, write_config

import apserver
from apserver import ApserverError, InputError
from apserver.formats.text import find_potential
from apserver.setup.config import read_config


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("d_lo", "d_low", "unknown key 'switching.d_low'. Did you mean 'd_lo'"),
        ("backend", "r_hi", r"unknown key 'precise.r_hi'. It belongs under \[switching\]"),
        ("d_lo = 0.7\n", "", "switching.d_lo is missing"),
        ("0.7", "0,7", "line 10.*decimals with a point"),
        ("0.7", "'0.7'", "switching.d_lo is '0.7', but it must be a number"),
        ("0.7", "4", "d_lo is 4.0 and d_hi is 3.0"),
        ("0.7", "nan", "d_lo is nan"),
        ("'fcc'", "13", "lattice is 13.*even number"),
        ("3.5", "6.5", "r_lo is 6.5 and r_hi is 6.0"),
        ("6.0", "160", "r_hi is 160.0"),
        ('"auto"', '"automatic"', "energy_offset is 'automatic'"),
        ('"auto"', "{Ni = 1}", "no value for Cu"),
        ("numba", "pace", "backend is 'pace'"),
        ("structure =", "version = 2\nstructure =", "version is 2.*Upgrade"),
        ("6.0\n", "6.0\n" + fixed("indices = [252]", 1), r"fixed\[0\].indices has 252.*0 to 251"),
        ("6.0\n", "6.0\n" + fixed("indices = [0]", 2), r"fixed\[0\].value is 2.0"),
        ("6.0\n", "6.0\n" + fixed("species = 'W'", 1), "species has 'W'.*only Cu"),
        ("6.0\n", "6.0\n" + fixed("", 1), "names no atoms"),
        ("6.0\n", "6.0\n" + fixed("region = {z = [90, 99]}", 1), "selects no atom"),
        ("6.0\n", "6.0\n" + fixed("region = {center = [0, 0, 0]}", 1), "Did you mean 'centre'"),
        ("mishin1", "absent", "fast.file is.*no such file"),
    ],
)
def test_a_bad_setting_is_named(config, old, new, message):
    head, found, tail = config.read_text().rpartition(old)
    assert found
    config.write_text(head + new + tail)
    with pytest.raises(InputError, match=f"{re.escape(str(config))}.*{message}"):
        apserver.load(config, cores=1)


def test_defaults_and_spellings(config):
    config.write_text(config.read_text().replace("r_lo = 3.5\n", "").replace("fcc", "BCC"))
    switching = read_config(config).switching
    assert (switching.neighbours, switching.inner_radius) == (14, 5.0)


@pytest.mark.parametrize("model", ["fast", "precise"])
def test_a_missing_element_names_the_potential(tmp_path, model):
    atoms = copper(2)
    atoms.symbols[3] = "Ni"
    fast = CU_EAM if model == "fast" else WHEEL / "CuNi.eam.alloy"
    lacking = CU_EAM if model == "fast" else CU_ACE
    with pytest.raises(InputError, match=f"{lacking.name} has no parameters for Ni.*covers Cu"):
        apserver.load(write_config(tmp_path, atoms, fast=fast), cores=1)


def test_a_bare_name_is_looked_for_beside_then_in_lammps_folders(tmp_path, monkeypatch):
    config, name, library = tmp_path / "apserver.toml", CU_EAM.name, tmp_path / "library"
    library.mkdir()
    monkeypatch.setenv("LAMMPS_POTENTIALS", str(library))
    for folder in (WHEEL, library, tmp_path):
        if folder != WHEEL:
            shutil.copy(CU_EAM, folder)
        assert find_potential(name, config, "fast.file") == (folder / name).resolve()


def test_fixed_atoms_keep_their_value_and_later_entries_win(tmp_path):
    atoms = slab()
    entries = (
        fixed('species = "Cu"', 0.5)
        + fixed("region = {z = [-inf, 12.0]}", 1)
        + fixed("region = {centre = [0, 0, 20], radius = 4}", 0)
        + fixed("indices = [0, 251]", 0.125)
    )
    expected = np.where(atoms.positions[:, 2] <= 12, 1, 0.5)
    offsets = atoms.positions - [0, 0, 20]
    offsets -= atoms.cell.lengths() * np.round(offsets / atoms.cell.lengths())
    expected[np.linalg.norm(offsets, axis=1) <= 4] = 0
    expected[[0, 251]] = 0.125
    with apserver.load(write_config(tmp_path, atoms, tail=entries)) as potential:
        moved = potential.compute(atoms.positions + 5.0, atoms.cell[:])
    assert (moved.switching == expected).all()


def test_the_gap_is_reported_and_auto_removes_it(tmp_path, caplog):
    atoms = copper(4)
    settings = {"fast": {"offset": 0}, "auto": {}, "table": {"offset": "{Cu = 0.25}"}}
    settings["precise"] = {"tail": fixed('species = "Cu"', 0)}
    settings["free"] = {"offset": 0.0}
    energy, logs = {}, {}
    for name, options in settings.items():
        caplog.clear()
        with (
            caplog.at_level(logging.INFO),
            apserver.load(write_config(tmp_path, atoms, **options)) as potential,
        ):
            energy[name] = potential.compute(atoms.positions, atoms.cell[:]).energy / len(atoms)
        logs[name] = caplog.text
    gap = energy["fast"] - energy["precise"]
    assert re.search(
        f"WARNING.*gap of \\+{gap:.3f} eV for Cu.*energy_offset = {{ Cu = {-gap:.4f}", logs["free"]
    )
    assert not re.search("WARNING.*gap of", logs["auto"])
    assert energy["auto"] == pytest.approx(energy["precise"], abs=1e-9)
    assert energy["table"] == pytest.approx(energy["fast"] + 0.25, abs=1e-12)
    for fact in (str(CU_EAM), str(CU_ACE), "fingerprint", "256 fast, 0 mixed, 0 precise"):
        assert fact in logs["auto"]


def with_atom(atoms, index, position):
    positions = atoms.get_positions()
    positions[index] = position
    return positions


@pytest.mark.parametrize(
    ("request_of", "message"),
    [
        (lambda a: (a.positions[1:], a.cell), "has 251 atoms, but the structure has 252"),
        (lambda a: (a.positions.ravel(), a.cell), r"positions has shape \(756,\)"),
        (lambda a: (with_atom(a, 7, np.nan), a.cell), r"atom 7 is at \[nan"),
        (lambda a: (with_atom(a, 9, np.inf), a.cell), r"atom 9 is at \[inf"),
        (lambda a: (with_atom(a, 1, a.positions[0]), a.cell), "atoms 0 and 1 overlap"),
        (
            lambda a: (with_atom(a, 13, a.positions[12] + a.cell[0] + 0.01), a.cell),
            "12 and 13 overlap",
        ),
        (lambda a: (a.positions, np.zeros((3, 3))), "has collapsed"),
        (lambda a: (a.positions / 10, a.cell / 10), "has collapsed.*in Å"),
        (lambda a: (a.positions, np.full((3, 3), np.nan)), "is not finite"),
    ],
)
def test_a_bad_request_is_refused_and_harms_no_later_one(
    slab_potential, slab_atoms, request_of, message
):
    before = slab_potential.compute(slab_atoms.positions, slab_atoms.cell)
    with pytest.raises(InputError, match=message):
        slab_potential.compute(*request_of(slab_atoms))
    after = slab_potential.compute(slab_atoms.positions, slab_atoms.cell)
    np.testing.assert_allclose(after.forces, before.forces, rtol=0, atol=1e-10)


@pytest.mark.parametrize("value", [0, 1])
def test_overlap_is_found_by_either_model_alone(tmp_path, value):
    atoms = copper(2)
    atoms.positions[5] = atoms.positions[20] + 0.02
    with pytest.raises(InputError, match=r"structure\.extxyz: atoms 5 and 20 overlap"):
        apserver.load(write_config(tmp_path, atoms, tail=fixed('species = "Cu"', value)))


def test_inputs_are_left_alone_and_results_stay_valid(slab_potential, slab_atoms):
    positions = np.asfortranarray(slab_atoms.positions)
    positions.flags.writeable = False
    first = slab_potential.compute(positions, slab_atoms.cell[:].tolist())
    kept = first.forces.copy()
    slab_potential.compute(positions * 1.01, slab_atoms.cell[:] * 1.01)
    assert (positions == slab_atoms.positions).all()
    assert (first.forces == kept).all()


def test_a_closed_potential_says_so(config, slab_atoms):
    with apserver.load(config, cores=1) as potential:
        pass
    with pytest.raises(ApserverError, match="closed"):
        potential.compute(slab_atoms.positions, slab_atoms.cell)
