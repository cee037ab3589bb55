"""Find the headers that fit a LAMMPS. With those of another version a plugin would corrupt it."""

import importlib.util
import re
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from pathlib import Path

from apserver_clients.errors import ClientError
from apserver_clients.lammps.installed import LammpsBuild, date_in
from apserver_clients.launcher import wheel_file

NEEDED = "pair.h", "json_fwd.h"  # wheels before 2025.7.22.4 need the second, but lack it
# Where the version stands, from the headers' folder: in the source, a wheel and an installed tree.
VERSION_FILES = (
    "version.h",
    *(f"../../{lib}pkgconfig/liblammps.pc" for lib in ("", "lib/", "lib64/")),
)
GIVE_SOURCE = "Give --headers with the folder src of that version's source."


def lammps_headers(build: LammpsBuild, given: Path | None, cache: Path) -> Path:
    """Take the given ones, or installed ones, or else those of that version's wheel."""
    if given is not None:
        if problem := _problem_of(given, build.version):
            raise ClientError(f"{given} {problem}. {GIVE_SOURCE}")
        return given.absolute()
    fetched = cache / f"lammps-{build.version}" / "lammps" / "include" / "lammps"
    for folder in (*_installed(build), fetched):
        if not _problem_of(folder, build.version):
            return folder
    _fetch(build.version, fetched.parents[2])
    if problem := _problem_of(fetched, build.version):
        raise ClientError(f"the wheel in {fetched} {problem}. {GIVE_SOURCE}")
    return fetched


def mpi_headers(build: LammpsBuild, headers: Path) -> Path | None:
    """Return the folder with the mpi.h of LAMMPS's own MPI, or None if only mpicxx knows it."""
    if build.libmpi is None:
        if not (headers / "STUBS" / "mpi.h").exists():
            raise ClientError(f"this LAMMPS is serial, but {headers} has no STUBS. {GIVE_SOURCE}")
        return headers / "STUBS"
    lib = build.libmpi.parent
    family = "openmpi" if ".so.40" in build.libmpi.name else "mpich"
    folders = (
        lib / family / "include",
        lib.parent / "include",
        lib.parents[1] / "include" / lib.name / family,
    )
    if build.libmpi == wheel_file("mpich", "libmpi.so.") and (own := wheel_file("mpich", "mpi.h")):
        return own.parent
    return next((folder for folder in folders if (folder / "mpi.h").exists()), None)


def _installed(build: LammpsBuild) -> Iterator[Path]:
    for above in list(build.binary.parents)[:2]:
        yield from (above, above / "src", above / "include" / "lammps")
    if (spec := importlib.util.find_spec("lammps")) and spec.origin:
        yield Path(spec.origin).parent / "include" / "lammps"


def _problem_of(folder: Path, version: date) -> str | None:
    if missing := [name for name in NEEDED if not (folder / name).exists()]:
        return f"has no {missing[0]}"
    for name in VERSION_FILES:
        with suppress(OSError):
            text = (folder / name).read_text(errors="replace")
            line = re.search(r"^(#define LAMMPS_VERSION|Version:).*", text, re.MULTILINE)
            if line and (own := date_in(line[0])):
                wrong = f"has the headers of LAMMPS {own:%d %b %Y}, and not of {version:%d %b %Y}"
                return None if own == version else wrong
    return "does not say which LAMMPS its headers are of"


def _fetch(version: date, target: Path) -> None:
    wanted = f"lammps=={version.year}.{version.month}.{version.day}.*"
    print(f"apserver-lammps: pip downloads {wanted} for its headers, once", file=sys.stderr)
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        options = "--quiet", "--no-deps", "--only-binary", ":all:", "--dest", folder
        command = sys.executable, "-m", "pip", "download", *options, wanted
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            reason = done.stderr.strip().rpartition("\n")[2]
            raise ClientError(
                f"the headers of LAMMPS {version:%d %b %Y} are not installed, and pip cannot "
                f"download them ({reason}). {GIVE_SOURCE}"
            )
        with zipfile.ZipFile(next(Path(folder).glob("*.whl"))) as wheel:
            parts = "lammps/include/", "lammps/pkgconfig/"
            names = [name for name in wheel.namelist() if name.startswith(parts)]
            wheel.extractall(whole := Path(folder, "whole"), names)
        with suppress(OSError):  # another process was first
            whole.rename(target)
