"""Compiled kernels on disk, safe for many servers and mixed CPUs on one file system.

numba's own cache numbers its files through an index, so two processes that save at once can
pair a key with the other's code, and it misses changes in the modules that a kernel calls.
Here each entry is one file, named by a hash of all that determines its code and renamed into
place when complete.

The hash is of the sources as this process loaded them, whatever an upgrade has done since. Where
that cannot be known, the kernel is compiled and not kept.
"""

import fcntl
import hashlib
import logging
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

import numba
from numba.core import compiler, serialize
from numba.core.caching import NullCache
from numba.core.runtime import rtsys

from apserver.runtime.sources import PACKAGE, check_against_server, dependencies, digests

log = logging.getLogger(__name__)

_PATIENCE = 60.0  # seconds to wait for another process that is compiling the same kernel


class KernelCache(NullCache):
    """The cache of one kernel, in the form that numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._lock: IO[str] | None = None
        self._modules = sorted(dependencies(function.__module__))
        digests(self._modules)  # vouch for the modules now, just after their import

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled kernel, or None if this process has to compile it."""
        check_against_server(self._modules)
        path = self._path(sig, target_context.codegen())
        if path is not None:
            if not path.exists():
                self._lock = _take_turn(path.with_suffix(".lock"))
            if (payload := _read(path)) is not None:
                self._release()
                rtsys.initialize(target_context)
                return compiler.CompileResult._rebuild(target_context, *payload)
        _announce_compiling()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if (path := self._path(sig, data.codegen)) is not None:
            _write(path, serialize.dumps(data._reduce()))
        self._release()

    def _release(self) -> None:
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def _path(self, sig: Any, codegen: Any) -> Path | None:
        if (folder := cache_folder()) is None:
            return None
        if (sources := digests(self._modules)) is None:
            _announce_change()
            return None
        function = self._function
        arguments = [str(argument) for argument in sig]
        versions = (sys.version, numba.__version__, numba.config.BOUNDSCHECK)
        key = repr((function.__module__, arguments, codegen.magic_tuple(), versions, sources))
        return folder / f"{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.bin"


@cache
def cache_folder() -> Path | None:
    """Return the first usable of $APSERVER_CACHE, the user's cache and a private temporary one."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for name in (os.environ.get("APSERVER_CACHE"), os.path.join(home, "apserver")):
        if name and _is_writable(Path(name)):
            return Path(name)
    # Entries are executable code, so in a shared place no one else may own the folder.
    shared = Path(tempfile.gettempdir()) / f"apserver-{os.getuid()}"
    if _is_writable(shared):
        status = shared.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            return shared
    return None


def _is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK)


@cache
def _announce_compiling() -> None:
    log.info("compiling kernels for this CPU, once; they are kept in %s", cache_folder())


@cache
def _announce_change() -> None:
    log.warning(
        "%s has changed since it was imported, so this process may mix two versions, and keeps "
        "no kernel that is affected. Start it again.",
        PACKAGE,
    )


def _take_turn(path: Path) -> IO[str] | None:
    """Lock a file, so that one process compiles while the rest wait. Failing only costs time."""
    try:
        lock = path.open("a")
    except OSError:
        return None
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            break
        except BlockingIOError:
            _announce_compiling()
            time.sleep(0.05)
        except OSError:  # a file system without locks
            break
    return lock


def _read(path: Path) -> Any:
    """Return an entry's payload, or None if it is absent or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:32], content[32:]
    return pickle.loads(payload) if hashlib.sha256(payload).digest() == checksum else None


def _write(path: Path, payload: bytes) -> None:
    partial = path.with_suffix(f".{os.urandom(8).hex()}")
    try:
        partial.write_bytes(hashlib.sha256(payload).digest() + payload)
        partial.replace(path)
    except OSError as error:
        log.warning("cannot keep a compiled kernel in %s: %s", path.parent, error.strerror)
        with suppress(OSError):
            partial.unlink()
