"""Calibrations that several test files share, even when they run in several processes."""

import fcntl
import os

import ase.io

from support.processes import apserver


def calibrate(folder, atoms, precise, *options):
    ase.io.write(folder / "start.xyz", atoms)
    given = folder / "start.xyz", "--precise", precise, "--temperature", 300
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
