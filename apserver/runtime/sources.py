"""The package's sources as this process loaded them, whatever an upgrade has done since."""

import ast
import hashlib
import importlib.util
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from apserver.errors import ApserverError

PACKAGE = Path(__file__).parents[1]
# Parsing whole files would slow the start, so only these statements are parsed.
_IMPORT = re.compile(
    r"\b(?:from[\s\\]++(?:apserver|\.)[\w.]*+[\s\\]++import\b|import (?=[\w\s.,\\]*?apserver))"
    r"(?:\\\n|\((?:#.*+|[^)])*+\)|[^\n;#])++"
)
_OF_SERVER = "_APSERVER_SOURCES"  # the variable in which a worker gets its server's digests


def digests(modules: list[str]) -> list[str] | None:
    """Return None if any module's file has changed, so that its loaded text is not known."""
    if not all([_is_unchanged(module) for module in modules]):  # noqa: C419 - it vouches for each
        return None
    return [_sources[module].digest for module in modules]


def environment_for_workers() -> dict[str, str]:
    return {_OF_SERVER: " ".join(source.digest for source in _sources.values())}


def check_against_server(modules: list[str]) -> None:
    """A new worker would run new code on the old server's arrays, and checks no bounds."""
    if not (known := os.environ.get(_OF_SERVER)):
        return
    for module in modules:
        if not _is_unchanged(module) or _sources[module].digest not in known:
            raise ApserverError(
                f"{module} in {PACKAGE.parent} has changed since the server started, so a "
                "new worker would not match it. Start the server again."
            )


class _SourceFile(NamedTuple):
    """One source file, as it was loaded."""

    path: Path
    text: str
    digest: str
    modified: int  # ns; it tells an upgrade that was undone


def _read_source(module: str, path: Path) -> _SourceFile | None:
    try:
        content, modified = path.read_bytes(), path.stat().st_mtime_ns
    except OSError:
        return None
    digest = hashlib.sha256(module.encode() + b"\0" + content).hexdigest()[:16]
    return _SourceFile(path, content.decode(errors="replace"), digest, modified)


def _read_sources() -> dict[str, _SourceFile]:
    """Read the whole package, but for modules that were loaded from files changed since."""
    imported = getattr(sys.modules["apserver"], "_IMPORTED_NS", 0)
    sources = {}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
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


def dependencies(module: str) -> set[str]:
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


_sources = _read_sources()
_vouched: set[str] = set()  # modules that are known to have been loaded from `_sources`
