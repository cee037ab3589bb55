"""Calibrations that several test files share, even when they run in several processes."""

import fcntl
import os
from contextlib import contextmanager

import ase.io
from ase import Atoms
from scipy.optimize import minimize

from apserver import load
from support.processes import apserver


def calibrate(folder, atoms, precise, *options, kelvin=300):
    ase.io.write(folder / "start.xyz", atoms)
    given = folder / "start.xyz", "--precise", precise, "--temperature", kelvin
    done = apserver("calibrate", *given, "-o", folder / "out", *options)
    assert done.returncode == 0, done.stderr
    return folder / "out"


def calibrate_once(tmp_path_factory, name, *arguments):
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / f"shared-{name}"
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "out" / "apserver.toml").exists():
            calibrate(folder, *arguments)
    return folder / "out"


@contextmanager
def both(folder, atoms):
    """Yield the mixed and the precise potential for these atoms."""
    ase.io.write(folder / "study.extxyz", atoms)
    text = (folder / "apserver.toml").read_text().replace("structure.extxyz", "study.extxyz")
    (config := folder / "study.toml").write_text(text)
    with load(config) as mixed, load(config, only="precise") as precise:
        yield mixed, precise


def at_rest(potential, atoms):
    def energy(x):
        result = potential.compute(x.reshape(-1, 3), atoms.cell, descriptor=False)
        return result.energy, -result.forces.ravel()

    options = {"gtol": 2e-3, "ftol": 0, "maxfun": 40}
    x = minimize(energy, atoms.positions.ravel(), jac=True, method="L-BFGS-B", options=options).x
    return Atoms(atoms.symbols, x.reshape(-1, 3), cell=atoms.cell, pbc=atoms.pbc)


def relaxed(potential, atoms):
    return potential.compute(at_rest(potential, atoms).positions, atoms.cell)
