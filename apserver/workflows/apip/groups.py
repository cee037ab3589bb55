"""Which atoms of a data file a LAMMPS group holds."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from apserver.formats.lammps_data import DataFile
from apserver.formats.numerals import to_number, to_whole
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.workflows.apip.script import Command

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


class UnknownGroupError(Exception):
    """The reason why the atoms of a group cannot be found."""


def members(name: str, selections: list[Command], data: DataFile, periodic: Flags) -> Flags:
    """Follow the lattice, region and group commands. One that is too hard matters only if used."""
    found = _Selections(data, periodic)
    for command in selections:
        found.follow(command)
    return found.get("group", name)


class _Selections:
    """The groups or the regions of an input, by name."""

    def __init__(self, data: DataFile, periodic: Flags) -> None:
        self._data, cell = data, data.snapshot.cell
        fractions = (data.positions - data.origin) @ np.linalg.pinv(cell)
        self._positions = data.positions - (np.floor(fractions) * periodic) @ cell
        self._spacing: float | None = 1.0  # of the lattice; None if it is not simply a cube's
        self._known: dict[tuple[str, str], Flags | str] = {  # atoms, or why they are unknown
            ("group", "all"): np.ones(len(data.ids), np.bool_)
        }

    def get(self, kind: str, name: str) -> Flags:
        if isinstance(atoms := self._known.get((kind, name), f"{kind} {name} is not defined"), str):
            raise UnknownGroupError(atoms)
        return atoms

    def follow(self, command: Command) -> None:
        key, style = (command.name, command.word(1)), command.word(2)
        if command.name == "lattice":
            is_cube = command.word(1) in ("none", "sc", "bcc", "fcc", "diamond")
            is_plain = not {"orient", "spacing", "a1"} & set(command.words)
            self._spacing = to_number(style) if is_cube and is_plain else None
        elif style == "delete":
            self._known.pop(key, None)
        else:
            try:
                if command.unknown:
                    raise UnknownGroupError(command.unknown)
                atoms = self._group(command) if key[0] == "group" else self._region(command)
                adds = key[0] == "group" and key in self._known and style != "clear"
                self._known[key] = atoms | self.get(*key) if adds else atoms
            except UnknownGroupError as error:
                self._known[key] = str(error)
            except (ValueError, IndexError):
                self._known[key] = f"the {key[0]} on line {command.line} is of a kind not followed"

    def _group(self, command: Command) -> Flags:
        style, *words = command.words[2:]
        if style in ("type", "id"):
            return _listed(self._data.types if style == "type" else self._data.ids, words)
        if style == "region":
            return self.get("region", words[0])
        if style in ("empty", "clear"):
            return ~self.get("group", "all")
        return self._combined("group", style, words)

    def _combined(self, kind: str, style: str, names: list[str]) -> Flags:
        if style not in ("subtract", "union", "intersect") or not names:
            raise ValueError(style)
        parts = np.array([self.get(kind, name) for name in names])
        if style == "subtract":
            return np.asarray(parts[0] & ~parts[1:].any(axis=0))
        return np.asarray(parts.any(axis=0) if style == "union" else parts.all(axis=0))

    def _region(self, command: Command) -> Flags:
        style, *words = command.words[2:]
        count = {"block": 6, "sphere": 4, "cylinder": 6}.get(style) or 1 + int(words[0])
        words, options = (
            words[:count],
            dict(zip(words[count::2], words[count + 1 :: 2], strict=True)),
        )
        if set(options) - {"side", "units"}:
            raise ValueError(options)
        scale = 1.0 if options.get("units") == "box" else self._spacing
        if style in ("union", "intersect"):
            inside = self._combined("region", style, words[1:])
        elif scale is None:
            raise UnknownGroupError(
                f"the region on line {command.line} is in units of a lattice that is no plain cube"
            )
        else:
            inside = self._shape(style, words, scale)
        return ~inside if options.get("side") == "out" else inside

    def _shape(self, style: str, words: list[str], scale: float) -> Flags:
        if style == "block":
            return np.asarray(
                np.all([self._between(k, words[2 * k :], scale) for k in range(3)], axis=0)
            )
        if style == "sphere":
            *centre, radius = (float(word) * scale for word in words)
            return _within(self._positions, centre, radius)
        if style != "cylinder":
            raise ValueError(style)
        axis = ["x", "y", "z"].index(words[0])
        *centre, radius = (float(word) * scale for word in words[1:4])
        across = np.delete(self._positions, axis, axis=1)
        return _within(across, centre, radius) & self._between(axis, words[4:], scale)

    def _between(self, axis: int, words: list[str], scale: float) -> Flags:
        low, high = (
            endless if word in ("INF", "EDGE") else float(word) * scale
            for word, endless in zip(words, (-math.inf, math.inf), strict=False)
        )
        return np.asarray((low <= self._positions[:, axis]) & (self._positions[:, axis] <= high))


def _within(positions: Floats, centre: list[float], radius: float) -> Flags:
    return np.asarray(np.linalg.norm(positions - centre, axis=1) <= radius)


def _listed(values: Ints, words: list[str]) -> Flags:
    """`> 2`, `<> 2 5`, or a list such as `1 4:10 20:30:2`."""
    if words[0] in _COMPARISONS:
        return np.asarray(_COMPARISONS[words[0]](values, _whole(words[1])))
    if words[0] == "<>":
        words = [f"{words[1]}:{words[2]}"]
    chosen = np.isin(values, [_whole(word) for word in words if ":" not in word])
    for word in (word for word in words if ":" in word):
        first, last, step = [*map(_whole, word.split(":")), 1][:3]
        chosen |= (first <= values) & (values <= last) & ((values - first) % max(step, 1) == 0)
    return chosen


def _whole(word: str) -> int:
    if (value := to_whole(word)) is None:
        raise ValueError(word)
    return value
