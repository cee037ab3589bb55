"""Import the optional libraries, and keep their chatter and their errors from the user."""

import importlib
import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

from apserver.errors import ApserverError, InputError


def library(module: str) -> Any:
    """Import by name, so that a type checker neither needs nor reads the library."""
    return importlib.import_module(module)


def require(module: str, extra: str, needed_by: object) -> None:
    try:
        with quietly():
            library(module)
    except Exception as error:  # libraries raise many kinds for versions that do not match
        raise InputError(
            f"{needed_by} needs {module}, which cannot be imported ({summary(error)}). In "
            f'apserver\'s folder, run `pip install ".[{extra}]"`.'
        ) from None


@contextmanager
def quietly() -> Iterator[io.StringIO]:
    """What a library prints would spoil --json, and a handler that it adds would double our log."""
    root, silent = logging.getLogger(), logging.NullHandler()
    root.addHandler(silent)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()) as printed:
            yield printed
    finally:
        root.removeHandler(silent)


@contextmanager
def blamed(what: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except ApserverError:
        raise
    except Exception as error:
        raise InputError(f"{what} ({summary(error)}). {remedy}") from None


def summary(error: BaseException) -> str:
    """TorchScript puts a traceback in its messages, with the cause on the last line."""
    lines = str(error).strip().splitlines() or [""]
    line = lines[-1] if "TorchScript" in lines[0] else lines[0]
    return f"{type(error).__name__}: {line[:300]}".rstrip(":. ")
