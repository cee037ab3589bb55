"""Compiled kernels on disk, safe for many servers and mixed CPUs on one file system.

numba's own cache numbers its files through an index, so two processes that save at once can
pair a key with the other's code, and it misses changes in the modules that a kernel calls.
Here each entry is one file, named by a hash of all that determines its code and renamed into
place when complete.

The hash is of the sources as this process loaded them, whatever an upgrade has done since. Where
that cannot be known, the kernel is compiled and not kept.
"""

import ast
import fcntl
import hashlib
import importlib.util
import logging
import os
import pickle
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numba
from numba.core import compiler, serialize
from numba.core.caching import NullCache
from numba.core.runtime import rtsys

from apserver.errors import ApserverError

log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parents[1]
# Parsing whole files would slow the start, so only these statements are parsed.
_IMPORT = re.compile(
    r"\b(?:from[\s\\]++(?:apserver|\.)[\w.]*+[\s\\]++import\b|import (?=[\w\s.,\\]*?apserver))"
    r"(?:\\\n|\((?:#.*+|[^)])*+\)|[^\n;#])++"
)
_WORKER = "apserver.parallel.local.worker"
_SERVER_SOURCES = "_APSERVER_SOURCES"  # the variable in which workers inherit the server's digests
_PATIENCE = 60.0  # seconds to wait for another process that is compiling the same kernel


class KernelCache(NullCache):
    """The cache of one kernel, in the form that numba's dispatcher calls."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._lock: IO[str] | None = None
        self._modules = sorted(_dependencies(function.__module__))
        self._changed()  # vouch for the modules now, just after their import

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled kernel, or None if this process has to compile it."""
        self._check_against_server()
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

    def _changed(self) -> list[str]:
        return [module for module in self._modules if not _is_unchanged(module)]

    def _check_against_server(self) -> None:
        """A new worker would run new code on the old server's arrays, and checks no bounds."""
        if _server_digests is None:
            return
        changed = self._changed() or [
            module for module in self._modules if _sources[module].digest not in _server_digests
        ]
        if changed:
            raise ApserverError(
                f"{changed[0]} in {_PACKAGE.parent} has changed since the server started, so a "
                "new worker would not match it. Start the server again."
            )

    def _path(self, sig: Any, codegen: Any) -> Path | None:
        if (folder := cache_folder()) is None:
            return None
        if self._changed():
            _announce_change()
            return None
        function = self._function
        arguments = [str(argument) for argument in sig]
        sources = [_sources[module].digest for module in self._modules]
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
        _PACKAGE,
    )


class _Source(NamedTuple):
    path: Path
    text: str
    digest: str
    modified: int  # ns; it tells an upgrade that was undone


def _read_source(module: str, path: Path) -> _Source | None:
    try:
        content, modified = path.read_bytes(), path.stat().st_mtime_ns
    except OSError:
        return None
    digest = hashlib.sha256(module.encode() + b"\0" + content).hexdigest()[:16]
    return _Source(path, content.decode(errors="replace"), digest, modified)


def _read_sources() -> dict[str, _Source]:
    """Read the whole package, but for modules that were loaded from files changed since."""
    imported = getattr(sys.modules["apserver"], "_IMPORTED_NS", 0)
    sources = {}
    for path in _PACKAGE.rglob("*.py"):
        parts = path.relative_to(_PACKAGE).with_suffix("").parts
        module = ".".join(("apserver", *parts)).removesuffix(".__init__")
        with suppress(OSError):
            source = _read_source(module, path)
            # A time in the future is that of a file server whose clock is wrong.
            is_new = module in sys.modules and imported < path.stat().st_ctime_ns <= time.time_ns()
            if source and not is_new:
                sources[module] = source
    return sources


def _is_unchanged(module: str) -> bool:
    """Say if `_sources` has the text that the module was, or would now be, loaded from."""
    if module in _vouched:
        return True
    is_loaded, source = module in sys.modules, _sources.get(module)
    if source is None or source != _read_source(module, source.path):
        return False
    if is_loaded:
        _vouched.add(module)
    return True


def _dependencies(module: str) -> set[str]:
    """Return the module and every module of ours that it imports, directly or not."""
    found, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += _imports(name)
    return found


@cache
def _imports(module: str) -> list[str]:
    if (source := _sources.get(module)) is None:
        return []
    package = module if source.path.name == "__init__.py" else module.rpartition(".")[0]
    names: list[str] = []
    for statement in _IMPORT.findall(source.text):
        with suppress(SyntaxError, ImportError):  # prose that looks like an import
            names += _names_in(ast.parse(statement).body[0], package)
    return [name for name in names if name in _sources or _is_ours(name)]


def _is_ours(name: str) -> bool:
    """Find a module that `_sources` has left out."""
    return name.partition(".")[0] == "apserver" and name in sys.modules


def _names_in(statement: ast.stmt, package: str) -> Iterator[str]:
    """Yield all that may be a module whose code the statement gives access to."""
    if isinstance(statement, ast.ImportFrom):
        base = importlib.util.resolve_name(
            "." * statement.level + (statement.module or ""), package
        )
        yield base
        yield from (f"{base}.{alias.name}" for alias in statement.names)
    elif isinstance(statement, ast.Import):
        for alias in statement.names:
            name = alias.name
            yield name
            while "." in (name := name.rpartition(".")[0]):
                yield name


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


def _share_digests() -> set[str] | None:
    """Return the server's digests in a worker. Any other process leaves its own for workers."""
    main = getattr(sys.modules.get("__main__"), "__spec__", None)
    if getattr(main, "name", None) == _WORKER:
        return set(os.environ.get(_SERVER_SOURCES, "").split()) or None
    os.environ[_SERVER_SOURCES] = " ".join(source.digest for source in _sources.values())
    return None


_sources = _read_sources()
_vouched: set[str] = set()  # modules that are known to have been loaded from `_sources`
_server_digests = _share_digests()
