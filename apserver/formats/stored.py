"""The versioned JSON files that `apserver calibrate` writes."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np
from ase.data import atomic_numbers

from apserver.errors import InputError
from apserver.runtime.arrays import Floats

S = TypeVar("S", bound=msgspec.Struct)
T = TypeVar("T")


class _Header(msgspec.Struct):
    """The keys that every stored file has."""

    format: str
    version: int


class StoredFormat(NamedTuple):
    """A kind of versioned JSON file."""

    name: str  # in the file's "format"
    version: int
    key: str  # of the configuration, which names such a file

    def text(self, content: msgspec.Struct) -> str:
        header = {"format": self.name, "version": self.version}
        return json.dumps(header | msgspec.to_builtins(content), indent=1) + "\n"

    def parse(self, path: Path, text: str, kind: type[S], checked: Callable[[S], T]) -> T:
        """`checked` raises a ValueError that says what is wrong."""
        try:
            header = msgspec.json.decode(text, type=_Header)
            if header.format != self.name:
                raise ValueError(f"its format is {header.format[:40]!r}")
            if header.version <= self.version:
                return checked(msgspec.json.decode(text, type=kind))
        except (ValueError, OverflowError, RecursionError, msgspec.MsgspecError) as error:
            raise InputError(
                f"{path} is not a complete {self.name.removeprefix('apserver ')} file ({error}). "
                f"Check {self.key}, or make the file again with apserver calibrate."
            ) from None
        raise InputError(
            f"{path} has version {header.version}, but this apserver reads version "
            f"{self.version}. Upgrade apserver."
        )


def table(name: str, rows: list[Any], *shape: int) -> Floats:
    """Return nested lists as an array of this shape, in which -1 is any length but 0."""
    array = np.array(rows, np.float64)
    fits = array.ndim == len(shape) and all(
        size == wanted or (wanted < 0 < size)
        for size, wanted in zip(array.shape, shape, strict=True)
    )
    if not fits:
        raise ValueError(f"{name} has the shape {array.shape}, which does not fit the rest")
    return array


def distinct_elements(symbols: list[str]) -> tuple[str, ...]:
    if not symbols or len(set(symbols) & set(atomic_numbers)) < len(symbols):
        raise ValueError(f"its elements are {symbols[:10]}")
    return tuple(symbols)
