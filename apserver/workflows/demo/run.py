"""Run the demo: i-PI and `apserver serve` as two real processes, then a summary."""

import itertools
import os
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
from ase import units
from ase.data import atomic_masses, atomic_numbers

from apserver.errors import ApserverError, InputError
from apserver.formats.text import find_potential
from apserver.ipi.address import DEFAULT_PREFIX
from apserver.method.result import Counts
from apserver.runtime.arrays import Floats
from apserver.runtime.progress import Progress
from apserver.workflows.calibrate.request import CalibrationRequest
from apserver.workflows.calibrate.run import calibrate
from apserver.workflows.demo.inputs import ATOMIC_VELOCITY, PRECISE, write_inputs
from apserver.workflows.demo.inputs import TEMPERATURE as KELVIN

STEP, TIME, CONSERVED, TEMPERATURE, VELOCITY = range(5)  # columns of i-PI's output


def run_demo(folder: Path | None, steps: int, cores: int | None) -> None:
    ipi = _find_requirements()
    folder = _new_folder(folder)
    socket = f"demo-{os.urandom(3).hex()}"
    atoms = write_inputs(folder, socket, steps)
    print(f"A copper slab of {atoms} atoms; the input files are in {folder}.", flush=True)
    print(
        "Calibrating a fast model for it. The first start compiles for up to a minute.", flush=True
    )
    structure = folder / "structure.extxyz"
    request = CalibrationRequest(structure, PRECISE, KELVIN, folder)
    # Its surfaces stay precise, so that it has both models and a seam to show.
    request = request._replace(adds_eam=False, runs_probes=False, learns_surfaces=False)
    with Progress() as progress:
        report, _ = calibrate(request, cores, progress)
    found = report.structure
    fast, mixed, precise = (round(found.force_errors[kind].atoms) for kind in Counts._fields)
    serve = ["serve", "apserver.toml", "--ipi", f"unix:{socket}", "--once"]
    serve += ["--cores", str(cores)] if cores else []
    print(f"Running {steps} steps of NVE under i-PI.", flush=True)
    try:
        _run_both(folder, [sys.executable, "-m", "apserver", *serve], [ipi, "input.xml"], steps)
    finally:
        Path(DEFAULT_PREFIX + socket).unlink(missing_ok=True)

    table = _output(folder)
    energy = (table[:, CONSERVED] - table[0, CONSERVED]) / atoms
    drift = np.polyfit(table[:, TIME], energy, 1)[0]
    mass = atoms * atomic_masses[atomic_numbers["Cu"]]
    velocity = np.linalg.norm(table[:, VELOCITY:] - table[0, VELOCITY:], axis=1).max()
    momentum = mass * velocity * ATOMIC_VELOCITY * units.fs
    print(
        f"\nenergy drift     {drift:+.1e} eV an atom per ps (range {np.ptp(energy):.1e} eV an atom)"
        f"\nmomentum change  {momentum:.1e} amu Å/fs, all atoms together"
        f"\nprecise share    {(mixed + precise) / atoms:.1%} at the start "
        f"({fast} fast, {mixed} mixed, {precise} precise)"
        f"\nforce error      {report.bulk_force_error:.0f} meV/Å in the bulk and "
        f"{found.force_errors['seam'].rms:.0f} at the seam, against all-ACE"
        f"\nspeed-up         {found.speed_up:.1f} over all-ACE"
        f"\n\nTo run it again, or with your own changes:\n  cd {shlex.quote(str(folder))}"
        f"\n  i-pi input.xml &\n  apserver {' '.join(serve)}"
    )


def _find_requirements() -> str:
    """Check for the demo's extra packages, and return the path of i-PI."""
    ipi = shutil.which("i-pi", path=sysconfig.get_path("scripts")) or shutil.which("i-pi")
    with suppress(InputError):
        find_potential(PRECISE, Path(__file__), "file")
        if ipi:
            return ipi
    raise InputError(
        "the demo needs i-PI and the potentials of the lammps wheel. "
        "Install them with: pip install ipi 'lammps[mpi]'"
    )


def _new_folder(folder: Path | None) -> Path:
    """Never overwrite: the last demo's files may have been adapted."""
    if folder is None:
        names = itertools.chain(
            ["apserver-demo"], (f"apserver-demo-{k}" for k in itertools.count(2))
        )
        folder = next(Path(name) for name in names if not os.path.lexists(name))
    folder = folder.expanduser().resolve()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder} is not empty. Name a new folder with -o.")
    except OSError as error:
        raise InputError(
            f"cannot make {folder}: {error.strerror}. Name another folder with -o."
        ) from None
    return folder


def _run_both(folder: Path, server: list[str], ipi: list[str], steps: int) -> None:
    with ExitStack() as stack:
        processes = {
            log: stack.enter_context(_started(command, folder, log))
            for log, command in (("apserver.log", server), ("i-pi.log", ipi))
        }
        progress = stack.enter_context(Progress())
        while any(process.poll() is None for process in processes.values()):
            _raise_if_failed(processes, folder)
            time.sleep(0.2)
            done = int(table[-1, STEP]) if len(table := _output(folder)) else 0
            progress.show(f"step {done} of {steps}", done / steps)
        _raise_if_failed(processes, folder)


def _raise_if_failed(processes: dict[str, subprocess.Popen[bytes]], folder: Path) -> None:
    for log, process in processes.items():
        if process.poll():
            last = (folder / log).read_text(errors="replace").strip().rpartition("\n")[2]
            raise ApserverError(
                f"the run failed with status {process.returncode}: {last}. See {folder / log}."
            )


@contextmanager
def _started(command: list[str], folder: Path, log: str) -> Iterator[subprocess.Popen[bytes]]:
    with (folder / log).open("w") as file:
        process = subprocess.Popen(command, cwd=folder, stdout=file, stderr=file)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            process.wait(5)
        process.kill()
        process.wait()


def _output(folder: Path) -> Floats:
    """Return the complete lines of i-PI's output so far."""
    path = folder / "run.out"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return np.array([line.split() for line in lines if not line.startswith("#")], np.float64)
