"""The audit of a running simulation. Two EAMs stand for the models where that is enough."""

import json
import logging
import time
import urllib.request

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from numba.core.compiler_lock import global_compiler_lock
from support import oracles
from support.processes import apserver as command
from support.processes import free_port, zmq_server
from support.systems import CU_ACE, CU_EAM, WHEEL, copper, fixed, rattled, stored, write_config
from support.triplets import write_triplets

import apserver
from apserver.accuracy.comparison import Comparison
from apserver.accuracy.schedule import Schedule
from apserver.accuracy.search import Search
from apserver.method.step import evaluate
from apserver.report.record import read_record
from apserver_clients import AccuracyWarning, Client, ServerError

BLIND = {"d_lo": 50.0, "d_hi": 60.0}  # every atom stays fast
STOP = '[audit]\nmode = "stop"\n'


def warnings_in(caplog):
    return [r.getMessage() for r in caplog.records if r.getMessage().startswith("audit, ")]


def with_interstitial(size):
    """Return the atoms, and where the defect is."""
    atoms = copper(size, 0)
    atoms.append("Cu")
    atoms.positions[-1] = 3.63 * np.array([1.5, 2.5, 0.5])
    return atoms, atoms.positions[-1].copy()


def place_in(warning):
    return np.array(warning.partition("at (")[2].partition(")")[0].split(","), float)


def test_its_figures_are_those_of_pyace_and_it_changes_no_bit(tmp_path):
    config = write_config(tmp_path, copper(3, 0.06), **BLIND)
    atoms, results, audits = stored(config), [], []
    atoms.set_cell(atoms.cell @ np.diag([1, 1, 1.04]), scale_atoms=True)
    for tail in "", '[audit]\nmode = "off"\n':
        config.write_text(config.read_text() + tail)
        with apserver.load(config, cores=1) as potential:
            results += [potential.compute(atoms.positions, atoms.cell) for _ in range(2)]
            audits.append(potential._system.run.audit)
    figures = audits[0].latest
    assert audits[1] is None
    assert len({(r.energy, r.forces.tobytes(), r.virial.tobytes()) for r in results}) == 1

    _, forces, virial = oracles.pyace_results(CU_ACE, atoms)[:3]
    errors = np.linalg.norm(results[0].forces - forces, axis=1)
    assert np.abs(errors - figures.largest_force_error).min() < 1e-6
    assert figures.bulk_force_error == pytest.approx(np.sqrt(np.mean(errors**2) / 3), rel=0.3)
    stress = 160.2 * np.abs(results[0].virial - virial).max() / atoms.get_volume()
    assert figures.stress_error == pytest.approx(stress, rel=0.05)


def test_one_unseen_defect_among_many_atoms_is_named_and_cut_out(tmp_path, caplog):
    atoms, place = with_interstitial((26, 26, 26))
    atoms = rattled(atoms, 0.04)
    with apserver.load(write_config(tmp_path, atoms, **BLIND, tail="[audit]\nstress = inf")) as p:
        p.compute(atoms.positions, atoms.cell)
    (warning,) = warnings_in(caplog)
    assert "The descriptor does not see this defect" in warning
    assert np.linalg.norm(place_in(warning) - place) < 4.5
    assert f"--frames {tmp_path / 'apserver-audit.extxyz'}" in warning

    ball = ase.io.read(tmp_path / "apserver-audit.extxyz")
    centre = np.linalg.norm(ball.positions - ball.cell.sum(axis=0) / 2, axis=1).argmin()
    assert len(ball) < 2000
    assert ball.arrays["audit_core"][centre]
    expected = np.sort(atoms.get_distances(ball.info["atom"], range(len(atoms)), mic=True))
    found = np.sort(ball.get_distances(centre, range(len(ball))))
    np.testing.assert_allclose(found, expected[: len(found)], atol=1e-6)


def test_an_antiphase_boundary_is_found_although_no_atom_is_displaced(tmp_path, caplog):
    cube = bulk("Ni", a=3.57, cubic=True)
    cube.symbols[0] = "Al"
    atoms = cube * (3, 3, 40)
    atoms.positions[atoms.positions[:, 2] > 71] += [1.785, 1.785, 0]
    models = WHEEL / "NiAlH_jea.eam.alloy", write_triplets(tmp_path / "precise.json")
    with apserver.load(write_config(tmp_path, atoms, *models, tail="[audit]\nstress = inf")) as p:
        assert p.compute(atoms.positions, atoms.cell).switching.min() == 1
    (warning,) = warnings_in(caplog)
    assert "The descriptor does not see this defect" in warning
    assert np.abs(place_in(warning)[2] - [0, 71.4, 142.8]).min() < 6


def test_it_looks_again_when_the_cell_or_one_atom_moves_but_seldom_otherwise(tmp_path, caplog):
    config = write_config(tmp_path, copper(4, 0), CU_EAM, WHEEL / "Cu_zhou.eam.alloy", **BLIND)
    atoms = stored(config)
    with apserver.load(config, cores=1) as potential:
        audit = potential._system.run.audit
        for _ in range(41):
            potential.compute(atoms.positions, atoms.cell)
        looks = audit.looks
        potential.compute(atoms.positions * 1.001, atoms.cell * 1.001)
        assert 4 <= looks == audit.looks <= 6
        potential.compute(atoms.positions * 1.008, atoms.cell * 1.008)
        assert audit.latest.request == 43
        atoms.positions[100] += [0.7, 0.7, 0]
        potential.compute(atoms.positions, atoms.cell)
        assert audit.latest.request == 44
    assert np.linalg.norm(place_in(warnings_in(caplog)[-1]) - atoms.positions[100]) < 3


def test_the_share_of_the_time_holds_whatever_prompts_it():
    schedule, spent = Schedule(), 0.0
    for _ in range(200_000):
        if (due := schedule.after(0.01, lambda: True)).search:
            schedule.charge(0.01, 0.1 * due.look, due.is_regular)
            spent += 0.01 + 0.1 * due.look
    assert 0.005 < spent / 2000 < 0.02


def test_compiling_in_a_look_is_not_charged_to_the_audit(tmp_path, monkeypatch):
    """Time is made to pass while numba holds its lock, and far more than any look takes."""
    passed, real, look = [0.0], time.perf_counter, Search.look

    def look_with_a_cold_cache(*arguments):
        with global_compiler_lock:
            passed[0] += 1e4
        return look(*arguments)

    for name in "time.perf_counter", "numba.core.event.timer":
        monkeypatch.setattr(name, lambda: real() + passed[0])
    monkeypatch.setattr(Search, "look", look_with_a_cold_cache)
    config = write_config(tmp_path, copper(3, 0), CU_EAM, WHEEL / "Cu_zhou.eam.alloy", **BLIND)
    atoms = stored(config)
    with apserver.load(config, cores=1) as potential:
        for _ in range(16):
            potential.compute(atoms.positions, atoms.cell)
        assert potential._system.run.audit.latest.request == 16


def test_tolerances_come_from_the_calibration_or_the_configuration(tmp_path, caplog):
    atoms = copper(3, 0.03)
    report = {"format": "apserver calibration", "version": 1, "bulk_force_error": 400.0}

    def warns(tail=""):
        caplog.clear()
        config = write_config(tmp_path, atoms, tail=f"[audit]\nstress = inf\n{tail}", **BLIND)
        with apserver.load(config, cores=1) as potential:
            warm = rattled(atoms, 0.13, seed=1)
            potential.compute(warm.positions, warm.cell)
        return any("forces in ordinary crystal" in each for each in warnings_in(caplog))

    assert warns()
    assert not warns("bulk_force = 0.8")
    (tmp_path / "calibration.json").write_text(json.dumps(report))
    assert not warns()
    assert warns("bulk_force = 0.01")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('mode = "loud"', "audit.mode is 'loud'"),
        ("force = 0", "audit.force is 0"),
        ("stress = nan", "audit.stress is nan"),
        ("forces = 1", "Did you mean 'force'"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, line, message):
    with pytest.raises(apserver.InputError, match=message):
        apserver.load(write_config(tmp_path, copper(2), tail=f"[audit]\n{line}"))


def test_atoms_that_are_held_fast_are_named_and_stop_nothing(tmp_path, caplog):
    atoms, _ = with_interstitial(4)
    loose = "stress = inf\n"
    for tail, count in (fixed('species = "Cu"', 1.0), 1), (fixed('species = "Cu"', 0.0), 0):
        caplog.clear()
        with apserver.load(write_config(tmp_path, atoms, tail=tail + STOP + loose)) as potential:
            potential.compute(atoms.positions, atoms.cell)
        assert ["held fast" in each for each in warnings_in(caplog)] == [True] * count


def test_a_folder_that_cannot_be_written_loses_no_frame(tmp_path, caplog):
    atoms, _ = with_interstitial(3)
    config = write_config(tmp_path, atoms, tail='[audit]\nframes = "absent/a.xyz"', **BLIND)
    with caplog.at_level(logging.INFO), apserver.load(config, cores=1) as potential:
        potential.compute(atoms.positions, atoms.cell)
    assert len(ase.io.read(warnings_in(caplog)[0].rpartition(" ")[2][:-1])) == len(atoms)
    assert "audit at request 1: forces off by" in caplog.text


@pytest.mark.slow
def test_a_server_tells_its_client_the_status_the_metrics_and_the_report(tmp_path, slab_potential):
    config, port = write_config(tmp_path, with_interstitial(3)[0], **BLIND), free_port()
    atoms, record = stored(config), tmp_path / "run.json"
    options = "--cores", 1, "--metrics", port, "--record", record
    with zmq_server(config, *options) as server, Client(server.endpoint) as client:
        with pytest.warns(AccuracyWarning, match="audit, request 1: ") as caught:
            [client.compute(atoms.positions, atoms.cell[:]) for _ in range(5)]
        audit = client.status()["simulations"][-1]["audit"]
        assert audit["warnings"] == [str(each.message) for each in caught]
        assert audit["latest"]["excess"] > 1
        assert "of its tolerance" in command("status", server.endpoint).stdout
        with urllib.request.urlopen(f"http://localhost:{port}") as reply:
            assert 'figure="largest_force_error"' in reply.read().decode()
    assert {1, 4} <= {look.request for look in read_record(record).simulations[-1].looks}
    assert command("report", record).returncode == 0
    assert 'alt="Force error"' in (tmp_path / "run.html").read_text()


def test_stop_ends_only_the_simulation_that_is_off(tmp_path, slab_potential):
    sound, broken = copper(3, 0), with_interstitial(3)[0]
    config = write_config(tmp_path, sound, tail=STOP + "stress = 5", **BLIND)
    with (
        zmq_server(config, "--cores", 1) as server,
        Client(server.endpoint) as one,
        Client(server.endpoint) as other,
    ):
        one.open(broken)
        for _ in range(2):
            with pytest.raises(ServerError, match=r'audit, request 1: .*audit.mode is "stop"'):
                one.compute(broken.positions, broken.cell[:])
        assert np.abs(other.compute(sound.positions, sound.cell[:]).forces).max() < 1e-6


@pytest.mark.parametrize(
    "atoms",
    [
        bulk("Cu", a=3.63),
        Atoms("Cu"),
        Atoms("Cu2", [[0, 0, 0], [2.3, 0, 0]]),
        Atoms("Cu3", [[0, 0, 0], [30, 0, 0], [0, 900, 0]]),
        copper((1, 1, 9))[::3],
    ],
    ids=["primitive", "atom", "dimer", "gas", "sparse"],
)
def test_any_system_can_be_looked_at(tmp_path, atoms):
    config = write_config(tmp_path, atoms, CU_EAM, WHEEL / "Cu_zhou.eam.alloy", d_lo=500, d_hi=600)
    with apserver.load(config, cores=1) as potential:
        for _ in range(4):
            potential.compute(atoms.positions, atoms.cell)
        audit = potential._system.run.audit
    assert audit.latest.request == 4
    assert max(map(abs, audit.status()["latest"].values())) < 1e4


def test_the_virial_of_a_few_atoms_needs_only_the_blocks_around_them(tmp_path):
    atoms = copper((3, 3, 40))
    config = write_config(tmp_path, atoms, CU_EAM, WHEEL / "Cu_zhou.eam.alloy", **BLIND)
    with apserver.load(config, cores=1) as potential:
        mixture, frame = potential._system.mixture, (atoms.positions, atoms.cell[:])
        placed, slots = mixture.place(*frame), np.array([0, 255, 256, 1100])
        comparison = Comparison(evaluate(mixture, *frame), placed, 2.3)
        fast, precise, _ = mixture.models.compute(placed, *[1.0 * comparison.marked(slots)] * 2)
        expected = fast.virial - precise.virial
        np.testing.assert_allclose(comparison.virials(slots)[0], expected, atol=1e-10)


def test_a_look_does_not_change_how_the_next_step_shares_its_cores(config, slab_atoms):
    with apserver.load(config, cores=2) as potential:
        mixture = potential._system.mixture
        step = evaluate(mixture, slab_atoms.positions, slab_atoms.cell[:])
        costs = mixture.models._fast_cost, mixture.models._precise_cost
        comparison = Comparison(step, mixture.place(step.positions, step.cell), 2.3)
        few = np.flatnonzero(comparison.is_atom)[:8]
        assert comparison.compare(comparison.marked(few)).energies[few].all()
        assert (mixture.models._fast_cost, mixture.models._precise_cost) == costs
