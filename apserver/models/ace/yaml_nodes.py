"""YAML as plain text, lists and dicts, with errors that name the field.

A general loader cannot take the lists that `.yace` uses as keys, reads 1e-05 as text and may read
the elements N, Y and No as booleans. Building from parser events also means no tag runs code.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from apserver.arrays import Floats, Ints
from apserver.errors import InputError
from apserver.models.ace.spec import broken

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
MOST_ALIASED = 10_000_000  # values that aliases may stand for


class Node:
    def __init__(self, value: Any, path: Path, name: str = "") -> None:
        self.value, self.path, self._name = value, path, name

    def fail(self, problem: str) -> InputError:
        return broken(self.path, f"{self._name or 'the file'} {problem}")

    def __contains__(self, key: str) -> bool:
        return isinstance(self.value, dict) and key in self.value

    def __getitem__(self, key: str) -> Node:
        if key not in self:
            raise self.fail(f"has no {key!r}")
        return Node(self.value[key], self.path, f"{self._name}.{key}".lstrip("."))

    def get(self, key: str, default: str) -> Node:
        return self[key] if key in self else Node(default, self.path, key)

    def items(self) -> list[Node]:
        if not isinstance(self.value, list):
            raise self.fail(f"is {self._shown()}, not a list")
        return [Node(item, self.path, f"{self._name}[{k}]") for k, item in enumerate(self.value)]

    def choice(self, allowed: Sequence[str]) -> str:
        if self.value not in allowed:
            raise self.fail(f"is {self._shown()}, not one of {', '.join(allowed)}")
        return str(self.value)

    def numbers(self, *shape: int) -> Floats:
        """Return finite numbers in a shape; -1 stands for any length."""
        try:
            values = np.array(self.value, np.float64).reshape(shape)
        except (ValueError, TypeError):
            sizes = " × ".join("some" if size < 0 else str(size) for size in shape)
            wanted = f"{sizes} numbers" if shape else "a number"
            raise self.fail(f"is {self._shown()}, not {wanted}") from None
        if not np.isfinite(values).all():
            raise self.fail(f"is {self._shown()}, which is not finite")
        return values

    def integers(self, *shape: int) -> Ints:
        values = self.numbers(*shape)
        if (values != np.rint(values)).any() or (np.abs(values) > 1e9).any():
            raise self.fail(f"is {self._shown()}, where whole numbers are needed")
        return values.astype(np.int64)

    def number(self) -> float:
        return float(self.numbers())

    def count(self) -> int:
        if (value := int(self.integers())) < 0:
            raise self.fail(f"is {value}, but a count cannot be negative")
        return value

    def _shown(self) -> str:
        text = repr(self.value)
        return text if len(text) <= 60 else text[:57] + "..."


def parse(text: str, path: Path) -> Node:
    try:
        return Node(_build(text, path), path)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise broken(path, f"line {line} is not valid YAML ({error.problem})") from None
    except yaml.YAMLError:
        raise broken(path, "it is not text") from None


def _build(text: str, path: Path) -> Any:
    items: list[Any] = []
    enclosing: list[tuple[list[Any], str | None, int]] = []
    anchors: dict[str | None, tuple[Any, int]] = {}
    size = aliased = 0
    for event in yaml.parse(text, _LOADER):
        if isinstance(event, yaml.ScalarEvent):
            items.append(event.value)
            anchors[event.anchor] = event.value, 1
            size += 1
        elif isinstance(event, yaml.CollectionStartEvent):
            enclosing.append((items, event.anchor, size))
            items, size = [], size + 1
        elif isinstance(event, yaml.CollectionEndEvent):
            value = items if isinstance(event, yaml.SequenceEndEvent) else _mapping(items)
            items, anchor, size_before = enclosing.pop()
            items.append(value)
            anchors[anchor] = value, size - size_before
        elif isinstance(event, yaml.AliasEvent):
            value, weight = anchors.get(event.anchor, (None, MOST_ALIASED + 1))
            size, aliased = size + weight, aliased + weight
            if aliased > MOST_ALIASED:
                raise broken(path, f"the alias *{event.anchor} is undefined or expands too far")
            items.append(value)
    return items[0] if items else None


def _mapping(items: list[Any]) -> dict[str, Any]:
    """Pair keys with values. The key [0, 1], quoted or not, becomes "[0,1]"."""
    keys = (re.sub(r"[\s']", "", str(key)) for key in items[::2])
    return dict(zip(keys, items[1::2], strict=True))
