"""The MPI launcher: whether it fits the library, and getting a rank's last words past it."""

import ctypes
import fcntl
import importlib.metadata
import os
import shutil
import struct
import sys
import termios
import time
from contextlib import suppress
from pathlib import Path

PATIENCE = 10.0  # seconds for the launcher to read
FORWARDING = 0.5  # seconds for it to pass on what it has read
LIBRARY = "MPI4PY_LIBMPI"  # names the MPI library for mpi4py, and so for us
OPEN_MPI = "libmpi.so.40"
SIZES = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"  # in order of trust
FORMER_RANK = "APSERVER_PMIX_RANK"


def wheel_file(package: str, prefix: str) -> Path | None:
    """Return the first of an installed package's files whose name starts like this."""
    with suppress(importlib.metadata.PackageNotFoundError):
        for file in importlib.metadata.files(package) or []:
            if file.name.startswith(prefix):
                return Path(str(file.locate())).resolve()
    return None


def follow_launcher() -> None:
    """Call before mpi4py is imported. It would load the mpich wheel under any launcher."""
    if LIBRARY in os.environ or not wheel_file("mpich", "libmpi.so."):
        return
    if SIZES[0] in os.environ or (_is_pmix() and _can_load(OPEN_MPI)):
        os.environ[LIBRARY] = OPEN_MPI
    else:
        leave_pmix()


def leave_pmix() -> None:
    """The mpich wheel aborts under PMIx. Let it start alone, so that `mismatch` can say why."""
    if _is_pmix():
        os.environ[FORMER_RANK] = os.environ["PMIX_RANK"]
        for name in [name for name in os.environ if name.startswith("PMIX_")]:
            del os.environ[name]


def _is_pmix() -> bool:
    """MPICH's own launcher sets one of the other two."""
    return "PMIX_RANK" in os.environ and not {"PMI_FD", "PMI_PORT"} & os.environ.keys()


def _can_load(library: str) -> bool:
    with suppress(OSError):
        return bool(ctypes.CDLL(library))
    return False


def mismatch(ranks: int) -> str | None:
    """Return what is wrong if each process that the launcher started believes that it is alone."""
    started = next((os.environ[name] for name in SIZES if name in os.environ), "1")
    if not started.isdigit() or int(started) < 2:  # PMIx need not name the size
        started = "several" if os.environ.get(FORMER_RANK, "0") != "0" else ""
    if ranks > 1 or not started:
        return None
    library = f"the mpich wheel ({wheel})" if (wheel := _wheel_in_use()) else "the MPI library"
    return (
        f"the launcher has started {started} ranks, but {library} sees only one, so the two are "
        f"not of the same MPI. Use that library's mpiexec, or set {LIBRARY} to the launcher's "
        "libmpi. The lammps wheel needs an MPI of MPICH's family."
    )


def shadow_warning() -> str | None:
    """Say so if the mpich wheel, which comes with the lammps wheel, hides a machine's own MPI."""
    if LIBRARY in os.environ or not (wheel := _wheel_in_use()):
        return None
    folders = (
        each for each in os.get_exec_path() if Path(each).resolve().parent != wheel.parents[1]
    )
    other = shutil.which("mpiexec", path=os.pathsep.join(folders))
    if not (other or "SLURM_JOB_ID" in os.environ):
        return None
    named = f" ({other})" if other else ""
    return (
        f"MPI is that of the mpich wheel, and not this machine's own{named}, so it may not use the "
        f"fast network. Set {LIBRARY} to the libmpi that you want, or run `pip uninstall mpich`."
    )


def _wheel_in_use() -> Path | None:
    wheel = wheel_file("mpich", "libmpi.so.")
    return wheel if wheel and os.fsencode(wheel) in Path("/proc/self/maps").read_bytes() else None


def let_output_arrive() -> None:
    """Call before MPI_Abort, on which mpiexec drops the output that it has not yet forwarded."""
    deadline = time.monotonic() + PATIENCE
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
            while not stream.isatty() and _unread(stream.fileno()) and time.monotonic() < deadline:
                time.sleep(0.01)
    time.sleep(FORWARDING)


def _unread(descriptor: int) -> bool:
    return bool(struct.unpack("i", fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)))[0] > 0)
