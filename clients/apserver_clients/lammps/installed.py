"""The LAMMPS that is installed: starting and ending it, and what a plugin must know of it."""

import ctypes
import importlib.util
import os
import re
import shutil
import subprocess
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

from apserver_clients.errors import ClientError
from apserver_clients.launcher import LIBRARY, leave_pmix, wheel_file

UPGRADE = "The oldest that works is 2025.7.22.1: pip install --upgrade 'lammps[mpi]'"
MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"
PATIENCE = 120.0  # seconds for `lmp -h`


class LammpsBuild(NamedTuple):
    """How one LAMMPS was built."""

    version: date
    binary: Path  # its program or its library, near which its headers may be
    libmpi: Path | None  # None if it is serial
    is_bigbig: bool

    @staticmethod
    def of_instance(lammps: Any) -> "LammpsBuild":
        """Describe one that runs in this process."""
        loaded, version = Path("/proc/self/maps").read_text(errors="replace"), lammps.version()
        return LammpsBuild(
            date(version // 10000, version // 100 % 100, version % 100),
            _library("liblammps", loaded) or Path(),
            _library("libmpi", loaded) if lammps.has_mpi_support else None,
            lammps.extract_setting("tagint") == 8,
        )

    @staticmethod
    def of_program(name: str) -> "LammpsBuild":
        if not (program := shutil.which(os.path.expanduser(name))):
            raise ClientError(f"{name!r} is no program. Name your lmp, or load its module first.")
        said = _output_of(program, "-h")
        if not (version := date_in(said.partition("Parallel Simulator")[2][:40])):
            raise ClientError(
                f"`{program} -h` does not answer as LAMMPS does: {said.strip()[:300]!r}. Name an "
                "lmp that runs on this machine."
            )
        if not re.search(r"\bPLUGIN\b", said.partition("Installed packages")[2]):
            raise ClientError(
                f"{program} lacks the PLUGIN package. Build it with -D PKG_PLUGIN=on, or use "
                "apserver-lammps in its place."
            )
        libmpi = _library("libmpi", _output_of("ldd", program))
        if libmpi is None and "STUBS" not in said:  # a wheel's lmp is a script
            libmpi = wheel_file("mpich", "libmpi.so.") if "MPICH" in said else None
            if libmpi is None:
                raise ClientError(
                    f"`ldd {program}` shows no MPI library. Name the program itself, and not a "
                    "script, or build the plugin with CMake, as docs/lammps.md says."
                )
        return LammpsBuild(version, Path(program).resolve(), libmpi, "LAMMPS_BIGBIG" in said)


def date_in(text: str) -> date | None:
    """Read a version as LAMMPS writes it: 22 Jul 2025, or 2025.7.22 in a package."""
    with suppress(ValueError):
        if found := re.search(r"(\d+) ([A-Z][a-z]{2})[a-z]* (\d{4})", text):
            return date(int(found[3]), MONTHS.index(found[2]) // 3 + 1, int(found[1]))
        if found := re.search(r"(\d{4})\.(\d+)\.(\d+)", text):
            return date(int(found[1]), int(found[2]), int(found[3]))
    return None


def start_lammps(arguments: list[str]) -> Any:
    _load_mpi()
    try:
        from lammps import lammps

        started = lammps(cmdargs=arguments)
    except (ImportError, OSError) as error:
        raise ClientError(
            f"cannot load LAMMPS ({error}). Install it with: pip install 'lammps[mpi]'"
        ) from None
    except Exception as error:
        raise ClientError(f"LAMMPS does not start with the options {arguments}: {error}") from None
    if not hasattr(started, "expand"):
        raise ClientError(f"LAMMPS is version {started.version()}. {UPGRADE}")
    if not _is_wheel() and (own := LammpsBuild.of_instance(started).libmpi):
        os.environ.setdefault(LIBRARY, str(own))  # mpi4py would prefer the mpich wheel
    return started


def end_lammps(lammps: Any) -> None:
    """With the PYTHON package, `lammps.finalize()` would also end the interpreter that runs it."""
    lammps.lib.lammps_kokkos_finalize()
    lammps.lib.lammps_mpi_finalize()


def _load_mpi() -> None:
    """The wheel's library needs the libmpi of the mpich wheel, which is on no search path."""
    if named := os.environ.get(LIBRARY):
        try:
            ctypes.CDLL(named, ctypes.RTLD_GLOBAL)
        except OSError as error:
            raise ClientError(
                f"cannot load {LIBRARY} ({error}). Name one libmpi, or unset it."
            ) from None
    elif _is_wheel() and (library := wheel_file("mpich", "libmpi.so.")):
        if wheel_file("lammps", "libmpi-"):  # two of them would hang
            raise ClientError(f"this LAMMPS has an MPI of its own, beside mpich's. {UPGRADE}")
        leave_pmix()
        with suppress(OSError):
            ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)


def _is_wheel() -> bool:
    """Say if `import lammps` gives PyPI's build, whose own lmp no other install has."""
    spec, program = importlib.util.find_spec("lammps"), wheel_file("lammps", "executable.py")
    return bool(spec and spec.origin and program) and (
        Path(str(spec and spec.origin)).resolve().with_name("executable.py") == program
    )


def _library(name: str, listing: str) -> Path | None:
    """Find one in the output of ldd, or in a process's maps. MPI's bindings do not count."""
    pattern = rf"(/[^\n]*/{name}(?:ch|_cray|_gnu\w*|_mpi|_serial|-\w+)?\.so[.\d]*)(?: \(0x|$)"
    found = re.search(pattern, listing, re.MULTILINE)
    return Path(found[1]).resolve() if found else None


def _output_of(*command: str) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=PATIENCE,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ClientError(f"cannot run `{' '.join(command)}`: {error}") from None
    return done.stdout + done.stderr
