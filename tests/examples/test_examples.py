"""Run each example as a user would, in a copy."""

import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import ase.io
import numpy as np
import pytest

import apserver

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
ATOMS = 288


@pytest.fixture(scope="module")
def run(tmp_path_factory, slab_potential):
    """Return a function that runs an example and gives its folder and its output."""
    root = shutil.copytree(EXAMPLES, tmp_path_factory.mktemp("copy") / "examples")
    environment = {
        **os.environ,
        "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
    }

    def run_example(name):
        done = subprocess.run(
            ["bash", "run.sh"],
            cwd=root / name,
            env=environment,
            capture_output=True,
            text=True,
            timeout=200,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return root / name, done.stdout

    return run_example


def steps_in(text):
    """Return the rows of step, conserved energy, ... for steps 0 to 20, and check the energy."""
    table = np.loadtxt(re.findall(r"^ *\d\S* +-\d.*", text, re.MULTILINE))
    assert table[:, 0].tolist() == list(range(21))
    assert np.ptp(table[:, 1]) / ATOMS < 2e-5 < np.ptp(table[:, 2]) / ATOMS
    return table


def test_ipi(run):
    folder, _ = run("ipi")
    steps_in((folder / "run.out").read_text())
    assert np.loadtxt(folder / "run.lambda_3").shape == (3, ATOMS)


def test_ase(run):
    _, output = run("ase")
    assert "288 atoms, precise share" in output
    steps_in(output)


def test_lammps(run):
    folder, output = run("lammps")
    assert steps_in(output)[0, 4] > 0.1  # the indenter touches
    assert "c_lambda" in (folder / "slab.dump").read_text()


def test_the_indenter_acts_the_same_through_ipi_and_as_an_extra(run):
    through_ipi = steps_in((run("ipi-with-lammps")[0] / "run.out").read_text())
    as_extra = steps_in(run("extra")[1])
    assert through_ipi[0, 3] > 0.1
    np.testing.assert_allclose(as_extra[:, 2], through_ipi[:, 2], rtol=3e-7)  # i-PI's constants


@pytest.mark.skipif(
    not os.environ.get("CI") and not (shutil.which("cc") and Path("/usr/include/zmq.h").exists()),
    reason="needs a C compiler and libzmq3-dev",
)
def test_c(run):
    folder, output = run("c")
    found = {name: np.array(values, float) for name, *values in map(str.split, output.splitlines())}
    atoms = ase.io.read(folder / "structure.extxyz")
    with apserver.load(folder / "apserver.toml") as potential:
        expected = potential.compute(atoms.positions, atoms.cell)
    assert (found["atoms"], found["energy"]) == (ATOMS, expected.energy)
    assert (found["force"] == expected.forces[0]).all()
    assert (found["virial"] == expected.virial.diagonal()).all()
