"""Small studies with the default set-up, each beside the precise model alone."""

import json
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell
from released.common import STORED, keys_of, read_json
from support import oracles
from support.calibration import both, calibrate, relaxed
from support.processes import apserver as command
from support.systems import CU_ACE, WHEEL, rattled

import apserver

pytestmark = pytest.mark.slow
CUBE, MG_EAM = bulk("Cu", a=3.6309, cubic=True), WHEEL / "Mg_mm.eam.fs"


@pytest.fixture(scope="module")
def folder(default_calibration):
    return default_calibration


def assert_vacancy_energy(folder, cell, counts):
    with both(folder, cell) as potentials:
        each = np.array([p.compute(cell.positions, cell.cell).energy for p in potentials]) / len(
            cell
        )
    with both(folder, atoms := (cell * counts)[1:]) as potentials:
        results = [relaxed(potential, atoms) for potential in potentials]
    ours, right = [result.energy for result in results] - len(atoms) * each
    assert right > 0.5
    assert ours == pytest.approx(right, abs=0.02)
    assert np.count_nonzero(results[0].switching < 1) <= 500


def test_the_folder_has_every_file_and_key_of_the_first_release(folder):
    released = read_json(STORED / "expected.json")["calibration"]
    assert set(released["files"]) <= {path.name for path in folder.iterdir()}
    report = json.loads((folder / "calibration.json").read_text())
    assert set(released["keys"]) <= set(keys_of(report))
    assert (report["fast_model"], report["is_stable"]) == ("triplets", True)
    assert report["bulk_force_error"] < 8


def test_a_slab_has_the_forces_of_pyace_and_a_fast_inside(folder):
    atoms = rattled(ase.io.read(folder / "structure.extxyz"), 0.05)
    with apserver.load(folder / "apserver.toml") as potential:
        result = potential.compute(atoms.positions, atoms.cell)
    depth = np.abs(atoms.positions[:, 2] - atoms.positions[:, 2].mean())
    assert result.switching[depth < 7].mean() > 0.99
    assert not result.switching[depth > 14.5].any()
    errors = result.forces - oracles.pyace_results(CU_ACE, atoms)[1]
    assert np.sqrt(np.mean(errors**2)) < 0.02


def test_a_vacancy_that_the_structure_did_not_have_has_its_energy(folder):
    assert_vacancy_energy(folder, CUBE, 7)


def test_rigid_slip_to_a_stacking_fault_has_its_energy_all_the_way(folder):
    atoms = make_supercell(CUBE, [[1, -1, 0], [0, 1, -1], [5, 5, 5]])
    atoms.translate([0.3] * 3)
    atoms.wrap()
    shift = [1 / 6, 1 / 3] @ atoms.cell[:2]
    cells = [atoms.cell + np.outer([0, 0, share], shift) for share in np.linspace(0, 1, 11)]
    with both(folder, atoms) as potentials:
        energies = np.array(
            [[p.compute(atoms.positions, c).energy for c in cells] for p in potentials]
        )
    ours, right = energies - energies[:, :1]
    assert np.abs(ours - right).max() < 0.03 * right.max()


@pytest.mark.parametrize("way", [np.diag([0, 0, 0.2]), np.diag([0, 0, -0.14]), -0.06 * np.eye(3)])
def test_the_stress_is_right_through_the_hand_over(folder, way):
    changes = [np.eye(3) + share * way for share in np.linspace(0, 1, 60)]
    with both(folder, CUBE) as potentials:
        ours, right = (
            [p.compute(CUBE.positions @ c, CUBE.cell @ c) for c in changes] for p in potentials
        )
    assert ours[5].switching[0] == 1 > ours[-1].switching[0]
    errors = [a.virial - b.virial for a, b in zip(ours, right, strict=True)]
    assert np.abs(errors).max() < 0.05 * np.abs([each.virial for each in right]).max()


def test_the_fast_model_alone_has_no_hole_for_an_atom_to_fall_into(folder):
    atoms = CUBE * 3
    ase.io.write(folder / "study.extxyz", atoms)
    with both(folder, atoms), apserver.load(folder / "study.toml", only="fast") as fast:
        energies = []
        for share in np.linspace(0, 0.9, 46):
            positions = atoms.get_positions()
            positions[0] += share * (positions[1] - positions[0])
            energies.append(fast.compute(positions, atoms.cell).energy)
    assert (np.diff(energies) > 0).all()


def test_the_example_of_a_screw_has_a_precise_core_in_a_fast_block(folder, tmp_path):
    script = Path(__file__).parents[3] / "examples/dislocation/screw.py"
    options = ["--atoms", "3000", "--steps", "2"]
    subprocess.run([sys.executable, script, folder, tmp_path / "screw", *options], check=True)
    atoms = ase.io.read(tmp_path / "screw/structure.extxyz")
    with apserver.load(tmp_path / "screw/apserver.toml") as potential:
        switching = potential.compute(atoms.positions, atoms.cell).switching
    from_core = np.linalg.norm((atoms.positions - atoms.cell.lengths() / 2)[:, :2], axis=1)
    assert switching[from_core < 3].max() < 0.01
    assert np.mean(switching < 1) < 0.1


def test_hcp_is_fitted_repeatably_with_the_users_frames(tmp_path):
    cell = bulk("Mg", a=3.184, c=5.184, orthorhombic=True)
    own = [rattled(cell * (4, 3, 3), 0.12, seed) for seed in range(3)]
    ase.io.write(tmp_path / "own.extxyz", own)
    folders = []
    for name, options in (("one", ["--cores", 1]), ("two", ["--cores", 2])):
        (tmp_path / name).mkdir()
        options += "--frames", tmp_path / "own.extxyz"
        folders.append(calibrate(tmp_path / name, cell * (5, 3, 3), MG_EAM, *options))
    for name in "apserver.toml", "triplets.json", "novelty.json":
        assert (folders[0] / name).read_bytes() == (folders[1] / name).read_bytes()
    report = json.loads((folders[0] / "calibration.json").read_text())
    assert report["lattice"] == "hcp"
    assert report["bulk_force_error"] < 0.05 * report["bulk_force"]
    assert_vacancy_energy(folders[0], cell, (10, 6, 6))


def test_a_random_alloy_is_fitted_and_a_lone_solute_stays_precise(tmp_path):
    atoms = bulk("Ni", a=3.6, cubic=True) * 7
    atoms.symbols = np.random.default_rng(0).choice(["Ni", "Al"], len(atoms), p=[0.85, 0.15])
    atoms += Atoms("H", [[1.8, 0, 0]])
    folder = calibrate(tmp_path, atoms, WHEEL / "NiAlH_jea.eam.fs")
    report = json.loads((folder / "calibration.json").read_text())
    assert (report["elements"], report["solutes"]) == (["Al", "Ni"], ["H"])
    atoms.symbols[:-1] = np.random.default_rng(1).permutation(atoms.symbols[:-1])
    atoms = rattled(atoms, 0.04)
    with both(folder, atoms) as potentials:
        ours, right = (p.compute(atoms.positions, atoms.cell) for p in potentials)
    distances = atoms.get_distances(-1, range(len(atoms)), mic=True)
    assert not ours.switching[distances < 5.6].any()
    assert ours.switching[distances > 12].mean() > 0.97
    assert np.std(ours.forces - right.forces) < 0.05 * np.std(right.forces)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--fast-model", "ace"], "--fast-model is 'ace'"),
        (
            ["--fast-model", "triplets", "--descriptor", "csp"],
            "--descriptor csp belongs to the paper",
        ),
        (["--frames", "absent.xyz"], "cannot read absent.xyz"),
        (["--frames", "overlap.xyz"], "overlap.xyz, frame 1: atoms 0 and 4 overlap"),
        (["--cutoff", "3"], "--cutoff is 3, within the nearest shell"),
        (["--temperature", "4000"], "melts or transforms at 4000 K"),
    ],
)
def test_bad_requests_are_named(tmp_path, options, message):
    ase.io.write(tmp_path / "start.xyz", CUBE * 3)
    ase.io.write(tmp_path / "overlap.xyz", [CUBE, CUBE + CUBE[:1]])
    given = (
        "start.xyz",
        "--precise",
        WHEEL / "Cu_mishin1.eam.alloy",
        "--temperature",
        300,
        "-o",
        "out",
    )
    done = command("calibrate", *given, *options, cwd=tmp_path)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert message in done.stderr
    assert not (tmp_path / "out").exists()


def test_a_liquid_gets_a_plain_explanation(tmp_path):
    ase.io.write(tmp_path / "liquid.xyz", rattled(CUBE * 5, 0.7))
    given = "--precise", CU_ACE, "--temperature", 1500, "-o", "out"
    done = command("calibrate", "liquid.xyz", *given, cwd=tmp_path)
    assert done.returncode == 2
    assert "liquid.xyz has no crystal" in done.stderr
