import os
import re
import subprocess
import sys

import ase.io
import numpy as np
import pytest
from support.kernels import ace_results, eam_results
from support.processes import apserver, zmq_server
from support.systems import CU_ACE, CU_EAM, rattled, sheared

from apserver_clients import Client


def assert_refused(done, message):
    assert done.returncode == 2, done.stderr
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def assert_file_matches(path, potential, count):
    frames = ase.io.read(path, ":")
    assert len(frames) == count
    for frame in frames:
        expected = potential.compute(frame.positions, frame.cell[:])
        for found, value in (  # the file has eight decimals
            (frame.get_potential_energy(), expected.energy),
            (frame.get_potential_energies(), expected.atom_energies),
            (frame.get_forces(), expected.forces),
            (frame.get_stress(voigt=False), -expected.virial / frame.get_volume()),
            (frame.arrays["lambda"], expected.switching),
            (frame.arrays["descriptor"], expected.descriptor),
        ):
            np.testing.assert_allclose(found, value, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_eval_writes_every_frame_and_can_read_its_own_output(
    config, slab_atoms, slab_potential, tmp_path
):
    ase.io.write(tmp_path / "in.extxyz", [slab_atoms, sheared(rattled(slab_atoms, 0.03))])
    for source, target in (("in", "out"), ("out", "again")):
        done = apserver(
            "eval", config, tmp_path / f"{source}.extxyz", "-o", tmp_path / f"{target}.extxyz"
        )
        assert done.returncode == 0, done.stderr
        assert_file_matches(tmp_path / f"{target}.extxyz", slab_potential, 2)


@pytest.mark.slow
@pytest.mark.long
def test_a_cpu_without_wide_vectors_gives_the_same_results(config, slab_potential, tmp_path):
    done = apserver(
        "eval",
        config,
        "-o",
        tmp_path / "out.extxyz",
        env={**os.environ, "NUMBA_CPU_NAME": "generic"},
    )
    assert done.returncode == 0, done.stderr
    assert_file_matches(tmp_path / "out.extxyz", slab_potential, 1)


@pytest.mark.slow
def test_a_failed_eval_loses_nothing(config, slab_atoms, tmp_path):
    ase.io.write(tmp_path / "in.extxyz", [slab_atoms, slab_atoms[1:]])
    (tmp_path / "out.extxyz").write_text("earlier work")
    before = sorted(tmp_path.iterdir())
    done = apserver("eval", config, "in.extxyz", "-o", "out.extxyz", cwd=tmp_path)
    assert_refused(done, "in.extxyz, frame 1: the request has 251 atoms")
    assert_refused(
        apserver("eval", config, "-o", tmp_path / "structure.extxyz"), "is also an input"
    )
    assert (tmp_path / "out.extxyz").read_text() == "earlier work"
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.toml", "--ipi", "unix:x"], "cannot read absent.toml"),
        (["apserver.toml", "--ipi", "slab"], "--ipi is 'slab'"),
        (["apserver.toml", "--ipi", "unix:" + "x" * 200], "Shorten the name"),
        (["apserver.toml", "--ipi", "unix:x", "--cores", "0"], "cores is 0"),
    ],
)
def test_serve_refuses_bad_arguments(config, arguments, message):
    assert_refused(apserver("serve", *arguments, cwd=config.parent), message)


def test_help_imports_no_heavy_library():
    script = "import sys, apserver.cli; print({'numpy', 'numba', 'ase'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_bench_reports_phases_that_add_up(config):
    done = apserver("bench", config, "--steps", 3)
    assert done.returncode == 0, done.stderr
    assert sum(
        map(float, re.findall(r"\d +(-?[\d.]+)%$", done.stdout, re.MULTILINE))
    ) == pytest.approx(100, abs=0.5)
    assert re.search(r"speed-up over all-ACE: \d", done.stdout)
    cores = int(re.search(r"on (\d+) core", done.stdout)[1])
    step = float(re.search(r"whole step \(median\) +([\d.]+)", done.stdout)[1])
    hours = float(
        re.search(r"A million steps need ([\d.,]+) core", done.stdout)[1].replace(",", "")
    )
    assert hours == pytest.approx(step * cores / 3.6, rel=0.06)


@pytest.mark.parametrize(("only", "share"), [("fast", "0.0%"), ("precise", "100.0%")])
@pytest.mark.slow
def test_eval_bench_and_serve_can_use_one_model_alone(config, slab_atoms, tmp_path, only, share):
    forces = (
        eam_results(CU_EAM, slab_atoms) if only == "fast" else ace_results(CU_ACE, slab_atoms)
    )[1]
    assert apserver("eval", config, "--only", only, "-o", tmp_path / "out.xyz").returncode == 0
    np.testing.assert_allclose(ase.io.read(tmp_path / "out.xyz").get_forces(), forces, atol=1e-7)
    assert (
        f"atoms, {share} need ACE" in apserver("bench", config, "--only", only, "--steps", 3).stdout
    )
    with zmq_server(config, "--only", only) as server, Client(server.endpoint) as client:
        client.open(slab_atoms, fixed=[{"indices": [0], "value": 0.5}])
        found = client.compute(slab_atoms.positions, slab_atoms.cell[:]).forces
    np.testing.assert_allclose(found, forces, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_the_demo_conserves_and_leaves_its_inputs(tmp_path):
    (tmp_path / "apserver-demo").mkdir()
    done = apserver("demo", "--steps", 40, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(re.search(r"range (\S+) eV", done.stdout)[1]) < 2e-5
    assert float(re.search(r"momentum change +(\S+)", done.stdout)[1]) < 1e-9
    assert all(map(int, re.search(r"(\d+) fast, (\d+) mixed, (\d+) precise", done.stdout).groups()))
    left = {path.name for path in (tmp_path / "apserver-demo-2").iterdir()}
    assert {"apserver.toml", "structure.extxyz", "input.xml"} <= left
    assert_refused(apserver("demo", "-o", tmp_path / "apserver-demo-2"), "is not empty")
