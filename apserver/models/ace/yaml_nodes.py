"""A place in a YAML file, with conversions whose errors name the field."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from apserver.errors import InputError
from apserver.formats.numerals import to_number
from apserver.models.ace.spec import broken
from apserver.models.ace.yaml_text import GIVEN_TWICE, load_yaml, outline
from apserver.runtime.arrays import Floats, Ints

LARGEST_COUNT = 10**9


class Node:
    """A value in a YAML file, with its place there."""

    def __init__(self, value: Any, path: Path, name: str = "") -> None:
        self.value, self.path, self._name = value, path, name

    def fail(self, problem: str) -> InputError:
        return broken(self.path, f"{self._name or 'the file'} {problem}")

    def __contains__(self, key: str) -> bool:
        return isinstance(self.value, dict) and key in self.value

    def __getitem__(self, key: str) -> Node:
        if key not in self:
            raise self.fail(f"has no {key!r}")
        if self.value[key] is GIVEN_TWICE:
            raise self.fail(f"has {key!r} twice, with different values")
        return Node(self.value[key], self.path, f"{self._name}.{key}".lstrip("."))

    def get(self, key: str, default: str) -> Node:
        return self[key] if key in self else Node(default, self.path, key)

    def items(self) -> list[Node]:
        if not isinstance(self.value, list):
            raise self.fail(f"is {self._shown()}, not a list")
        return [Node(item, self.path, f"{self._name}[{k}]") for k, item in enumerate(self.value)]

    def word(self) -> str:
        if not isinstance(self.value, str):
            raise self.fail(f"is {self._shown()}, not a name")
        return self.value

    def choice(self, allowed: Sequence[str]) -> str:
        if self.value not in allowed:
            raise self.fail(f"is {self._shown()}, not one of {', '.join(allowed)}")
        return str(self.value)

    def numbers(self, *shape: int) -> Floats:
        """Return finite numbers in a shape; -1 stands for any length."""
        try:
            written = _floats(self.value)
            values = written.reshape(shape)
            if written.ndim == values.ndim and written.shape != values.shape:
                raise ValueError("the axes are in another order")
        except (ValueError, TypeError, OverflowError):
            sizes = " × ".join("some" if size < 0 else str(size) for size in shape)
            wanted = f"{sizes} numbers" if shape else "a number"
            raise self.fail(f"is {self._shown()}, not {wanted}") from None
        if not np.isfinite(values).all():
            raise self.fail(f"is {self._shown()}, which is not finite")
        return values

    def integers(self, *shape: int) -> Ints:
        if self._has_plain_integers(math.prod(shape)):
            return np.array(self.value, np.int64).reshape(shape)
        values = self.numbers(*shape)
        if (values != np.rint(values)).any() or (np.abs(values) > LARGEST_COUNT).any():
            raise self.fail(f"is {self._shown()}, where whole numbers are needed")
        return values.astype(np.int64)

    def number(self) -> float:
        return float(self.numbers())

    def count(self, most: int = LARGEST_COUNT) -> int:
        value = self.value if type(self.value) is int else int(self.integers())
        if value < 0:
            raise self.fail(f"is {value}, but a count cannot be negative")
        if value > most:
            raise self.fail(f"is {self._shown()}, over the limit of {most}")
        return value

    def _has_plain_integers(self, count: int) -> bool:
        """A shortcut for the hundreds of thousands of short lists in a large file."""
        values = self.value
        return (
            type(values) is list
            and len(values) == count
            and set(map(type, values)) == {int}
            and -LARGEST_COUNT <= min(values) <= max(values) <= LARGEST_COUNT
        )

    def _shown(self) -> str:
        text = outline(self.value, 61)
        return text if len(text) <= 60 else text[:57] + "..."


def parse(text: str, path: Path) -> Node:
    return Node(load_yaml(text, path), path)


def _floats(value: Any) -> Floats:
    try:
        return np.array(value, np.float64)
    except ValueError:  # perhaps Fortran's exponents
        words = np.array(value, np.object_)
        numbers = [to_number(word) if isinstance(word, str) else None for word in words.ravel()]
        if None in numbers:
            raise
        return np.array(numbers).reshape(words.shape)
