"""The clients as a package of their own."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BARE = """
import sys

class OnlyDependencies:
    def find_spec(self, name, path=None, target=None):
        allowed = {*sys.stdlib_module_names, "numpy", "zmq", "apserver_clients"}
        if name.partition(".")[0] not in allowed and not name.startswith("_sysconfigdata"):
            raise ModuleNotFoundError(name, name=name)

sys.meta_path.insert(0, OnlyDependencies())
import apserver_clients.lammps.main

with apserver_clients.Client(sys.argv[1]) as client:
    client.open(reference := client.structure())
    print(client.compute(reference.positions, reference.cell).energy)
"""


def test_the_two_projects_agree_and_neither_fetches_the_other():
    whole, alone = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        for folder in (ROOT, ROOT / "clients")
    )
    assert [each.partition(">")[0] for each in alone["dependencies"]] == ["numpy", "pyzmq"]
    extras = alone["optional-dependencies"]
    assert {*alone["dependencies"], *extras["ase"]} <= set(whole["dependencies"])
    assert extras["lammps"] == whole["optional-dependencies"]["lammps"]
    assert alone["scripts"] == {"apserver-lammps": whole["scripts"]["apserver-lammps"]}
    assert [alone[key] == whole[key] for key in ("version", "requires-python")] == [True, True]
    for needs in (whole["dependencies"], *whole["optional-dependencies"].values()):
        assert not any(each.replace("_", "-").startswith(alone["name"]) for each in needs)


def test_a_request_needs_only_numpy_and_pyzmq(server, slab_atoms, slab_potential):
    command = [sys.executable, "-c", BARE, server.endpoint]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    expected = slab_potential.compute(slab_atoms.positions, slab_atoms.cell).energy
    assert float(done.stdout) == pytest.approx(expected, abs=1e-9)
