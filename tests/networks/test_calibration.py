"""A frugal calibration, with the example's cheap model standing for a network."""

import json
import runpy
import signal
import subprocess
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.md.verlet import VelocityVerlet
from support.calibration import both, calibrate
from support.processes import apserver as command
from support.processes import program, wait_until
from support.systems import rattled

import apserver
from apserver.ase import InProcessCalculator
from apserver.formats.structure import Structure
from apserver.models.registry import find_model
from apserver.parallel.probe import Probe
from apserver.runtime.team import Team
from apserver.workflows.calibrate.triplets.labels import Labels

pytest.importorskip("torch")
pytestmark = pytest.mark.networks
MODEL = f"{Path(__file__).parents[2] / 'examples/network/gupta.py'}:Gupta"
VACANCY = (bulk("Cu", a=3.615, cubic=True) * (6, 6, 14))[1:]


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """It is interrupted, and goes on from its labels."""
    tmp_path, atoms = tmp_path_factory.mktemp("gupta"), VACANCY
    ase.io.write(tmp_path / "start.xyz", atoms)
    folder, labels = tmp_path / "out", tmp_path / "out/.labels-1"
    given = ["calibrate", tmp_path / "start.xyz", "--precise", MODEL, "--temperature", "300"]
    given += ["-o", folder, "--cores", "1", "--memory", "1.5"]
    with subprocess.Popen([program("apserver"), *given], stderr=subprocess.DEVNULL) as first:
        wait_until(lambda: len(list(labels.glob("*.npz"))) > 60, 200)
        first.send_signal(signal.SIGINT)
    assert [path.name for path in folder.iterdir()] == [labels.name]
    kept = {path: path.stat().st_mtime_ns for path in labels.glob("*.npz")}

    with subprocess.Popen([program("apserver"), *given], stdout=subprocess.DEVNULL) as second:
        wait_until(lambda: len(list(labels.glob("*.npz"))) > len(kept), 200)
        assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert (second.returncode, labels.exists()) == (0, False)
    return folder


def test_an_interrupted_calibration_goes_on_and_gives_a_sound_set_up(calibrated):
    folder, atoms = calibrated, VACANCY
    assert "memory = 1.5" in (folder / "apserver.toml").read_text()
    report = json.loads((folder / "calibration.json").read_text())
    assert report["bulk_force_error"] < 0.05 * report["bulk_force"]
    assert report["structure"]["is_speed_up_estimated"]
    warm, results = rattled(atoms, 0.05), []
    for only in None, "precise":
        with apserver.load(folder / "apserver.toml", cores=1, only=only) as potential:
            results.append(potential.compute(warm.positions, warm.cell))
            assert only or potential._system.run.audit.latest.excess < 1
    assert 0 < np.mean(results[0].switching < 1) < 0.3
    assert np.std(results[0].forces - results[1].forces) < 0.05 * np.std(results[1].forces)
    assert (
        "all-custom (estimate)" in command("bench", folder / "apserver.toml", "--steps", 1).stdout
    )


def test_a_second_phase_is_learnt_too(tmp_path):
    hexagonal = bulk("Cu", "hcp", a=2.556, c=4.174, orthorhombic=True) * (6, 4, 4)
    ase.io.write(frames := tmp_path / "own.extxyz", rattled(hexagonal, 0.04))
    folder = calibrate(tmp_path, bulk("Cu", a=3.615, cubic=True) * 5, MODEL, "--frames", frames)
    warm = rattled(hexagonal, 0.05)
    with both(folder, warm) as potentials:
        ours, right = (each.compute(warm.positions, warm.cell) for each in potentials)
    assert ours.switching.min() == 1
    assert np.std(ours.forces - right.forces) < 0.05 * np.std(right.forces)
    assert ours.energy == pytest.approx(right.energy, abs=5e-4 * len(warm))


def test_a_label_is_paid_for_once(tmp_path, monkeypatch):
    model, atoms = find_model(MODEL, tmp_path, "file"), rattled(bulk("Cu", cubic=True) * 2)
    frame = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
    first = Labels(model, ("Cu",), Team(), tmp_path, print)(frame)
    again = Labels(model, ("Cu",), Team(), tmp_path, print)
    halved = again(frame, 0.5)
    monkeypatch.setattr(Probe, "__call__", None)
    np.testing.assert_array_equal(again(frame).forces, first.forces)
    np.testing.assert_allclose(2 * halved.forces, first.forces, atol=1e-10)


def test_the_options_of_a_network_are_checked_before_any_work(tmp_path):
    ase.io.write(tmp_path / "start.xyz", bulk("Cu", a=3.615, cubic=True) * 3)
    given = "calibrate", tmp_path / "start.xyz", "--temperature", 300, "-o", tmp_path / "out"
    for precise, options, message in (
        (MODEL, ("--dtype", "half"), "--dtype is 'half'"),
        (MODEL, ("--device", "cuda:99"), "PyTorch finds"),
        ("Cu_mishin1.eam.alloy", ("--head", "PBE"), "--head is 'PBE', but"),
        ("7net-mf-0", (), "has the heads R2SCAN, PBE"),
    ):
        done = command(*given, "--precise", precise, *options)
        assert done.returncode == 2 and message in done.stderr


def test_the_compact_core_of_a_screw_is_precise_in_every_warm_frame(calibrated):
    """That is its least distinct form, before it has split."""
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/dislocation/screw.py"))
    constant = json.loads((calibrated / "calibration.json").read_text())["precise"][
        "lattice_constant"
    ]
    atoms, twist = example["block_of"]("Cu", "fcc", constant, 1500, 1)
    is_core = np.linalg.norm(atoms.positions[:, :2] - atoms.cell.lengths()[:2] / 2, axis=1) < 4
    config = calibrated / "apserver.toml"
    example["warm_up"](atoms, config, 300, 200)
    with (
        InProcessCalculator(config, only="fast", cores=1) as atoms.calc,
        InProcessCalculator(config, cores=1) as mixed,
    ):
        for _ in range(12):
            VelocityVerlet(atoms, 5 * units.fs).run(12)
            (twisted := atoms.copy()).positions[:, 2] += twist
            mixed.get_forces(twisted)
            assert mixed.results["lambda"][is_core].min() < 0.01
