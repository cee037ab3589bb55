"""Build the plugin with `pair_style apserver` for one LAMMPS, once, and keep it."""

import ctypes.util
import fcntl
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import zmq

from apserver_clients.access import private_temporary_folder
from apserver_clients.errors import ClientError
from apserver_clients.lammps.headers import lammps_headers, mpi_headers
from apserver_clients.lammps.installed import LammpsBuild

SOURCE = Path(__file__).with_name("plugin")
NAME = "apserverplugin.so"  # LAMMPS_PLUGIN_PATH finds only names that end in plugin.so
FLAGS = "-std=c++17 -O2 -fPIC -shared -pthread -DMPICH_SKIP_MPICXX -DOMPI_SKIP_MPICXX"
COMPILERS = ("c++", "g++", "clang++")
OWN_BUILD = "Or build the plugin with CMake, as docs/lammps.md says."


def built_plugin(build: LammpsBuild, given_headers: Path | None = None) -> Path:
    """Return the plugin's file. Of several processes that ask at once, one builds it."""
    headers, libzmq = lammps_headers(build, given_headers, _writable_cache()), libzmq_flags()
    flags = [*FLAGS.split(), f"-DAPSERVER_BUILT_FOR={build.version:%Y%m%d}"]
    flags += ["-DLAMMPS_BIGBIG"] * build.is_bigbig
    for folder in filter(None, (headers, mpi := mpi_headers(build, headers))):
        flags += ["-isystem", str(folder)]
    digest = hashlib.sha256(repr((flags, libzmq, platform.machine(), platform.libc_ver())).encode())
    for path in (*sorted(SOURCE.glob("*.[ch]*")), *sorted(headers.glob("*.h"))):
        digest.update(path.read_bytes())
    name = Path(f"lammps-{digest.hexdigest()[:16]}", NAME)
    if os.path.exists(plugin := _cache() / name):  # in an image, the cache may be read-only
        return plugin
    plugin = _writable_cache() / name
    try:
        plugin.parent.mkdir(exist_ok=True)
        with plugin.with_suffix(".lock").open("w") as lock:
            with suppress(OSError):  # some file systems have no locks, and then each one builds
                fcntl.flock(lock, fcntl.LOCK_EX)
            if not plugin.exists():
                _compile(_compiler(has_mpi_header=bool(mpi)), flags, libzmq, plugin)
    except OSError as error:
        raise ClientError(
            f"cannot build {plugin}: {error.strerror}. Set APSERVER_CACHE to another folder."
        ) from None
    return plugin


def libzmq_flags() -> list[str]:
    """Prefer the library in pyzmq's wheel, which is sure to be there and to have CURVE."""
    for bundled in Path(zmq.__file__).parents[1].glob("pyzmq.libs/libzmq*"):
        return [str(bundled), f"-Wl,-rpath,{bundled.parent}"]
    if name := ctypes.util.find_library("zmq"):
        return [f"-l:{name}"]
    raise ClientError(
        "pair_style apserver needs libzmq. Install it (Debian: libzmq5), or pyzmq's wheel: "
        "pip install --force-reinstall --only-binary pyzmq pyzmq"
    )


def _compiler(has_mpi_header: bool) -> list[str]:
    if named := shlex.split(os.environ.get("CXX", "")):
        if not shutil.which(named[0]):
            raise ClientError(f"CXX is {named[0]!r}, which is no program. Correct or unset it.")
        return named
    if found := next(filter(shutil.which, COMPILERS if has_mpi_header else ["mpicxx"]), None):
        return [found]
    raise ClientError(
        "pair_style apserver is compiled on first use, but there is no C++ compiler. Get one with "
        "`apt install g++`, `dnf install gcc-c++`, `conda install cxx-compiler` or "
        "`module load gcc`, or name it in CXX. If mpi.h is not beside LAMMPS's MPI library, "
        "it must be that MPI's mpicxx."
    )


def _compile(compiler: list[str], flags: list[str], libraries: list[str], plugin: Path) -> None:
    print(f"apserver-lammps: compiling the pair style, once, into {plugin}", file=sys.stderr)
    with tempfile.TemporaryDirectory(dir=plugin.parent) as folder:
        # As one unit, LAMMPS's headers are read once and not for every file.
        unit, made = Path(folder, "all.cpp"), Path(folder, NAME)
        unit.write_text("".join(f'#include "{p.name}"\n' for p in sorted(SOURCE.glob("*.cpp"))))
        sources = ["-I", str(SOURCE), f"-ffile-prefix-map={SOURCE}/=", str(unit)]
        command = [*compiler, *flags, *sources, *libraries, "-o", str(made)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise ClientError(
                f"{compiler[0]} cannot compile the pair style:\n{done.stderr.strip()[:2000]}\n"
                f"It needs C++17, as in GCC 9 or later: name such a compiler in CXX. {OWN_BUILD}"
            )
        made.replace(plugin)


def _cache() -> Path:
    """It is that of the server's kernels."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("APSERVER_CACHE") or Path(home, "apserver")).absolute()


def _writable_cache() -> Path:
    with suppress(OSError):
        (folder := _cache()).mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK | os.X_OK):
            return folder
    return private_temporary_folder()
