"""The configuration file: its keys, and what is wrong with a bad one."""

import difflib
import math
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from apserver.errors import InputError
from apserver.files import read_text

FORMAT_VERSION = 1
LATTICES = {"fcc": 12, "bcc": 14}
MOST_NEIGHBOURS = 64
LARGEST_RADIUS = 50.0  # Å


class _Table(msgspec.Struct):
    pass


class Fast(_Table):
    file: str | list[str]
    energy_offset: float | dict[str, float] | str = 0.0

    @property
    def files(self) -> list[str]:
        return [self.file] if isinstance(self.file, str) else self.file


class Precise(_Table):
    file: str
    backend: str = "numba"


class Region(_Table):
    x: tuple[float, float] | None = None
    y: tuple[float, float] | None = None
    z: tuple[float, float] | None = None
    centre: tuple[float, float, float] | None = None
    radius: float | None = None


class Fixed(_Table):
    value: float
    indices: list[int] | None = None
    species: str | list[str] | None = None
    region: Region | None = None

    @property
    def symbols(self) -> list[str]:
        return [self.species] if isinstance(self.species, str) else self.species or []


class Switching(_Table):
    lattice: str | int
    d_lo: float
    d_hi: float
    r_hi: float
    r_lo: float | None = None
    descriptor: str = "csp"
    fixed: list[Fixed] = []

    @property
    def neighbours(self) -> int:
        return (
            LATTICES.get(self.lattice.lower(), 0) if isinstance(self.lattice, str) else self.lattice
        )

    @property
    def inner_radius(self) -> float:
        return max(self.r_hi - 1, 0.0) if self.r_lo is None else self.r_lo


class Extra(_Table):
    address: str
    triclinic: bool = False
    timeout: float = 60.0


class Config(_Table):
    structure: str
    fast: Fast
    precise: Precise
    switching: Switching
    extra: list[Extra] = []
    types: list[str] | None = None  # the elements of LAMMPS's types 1, 2, ...
    version: int = FORMAT_VERSION


_TABLES: dict[str, type[_Table]] = {
    "": Config,
    "fast": Fast,
    "precise": Precise,
    "extra": Extra,
    "switching": Switching,
    "switching.fixed": Fixed,
    "switching.fixed.region": Region,
}


def read_config(path: Path) -> Config:
    text = read_text(path)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}.{_syntax_hint(text, str(error))}"
        ) from None
    if (version := data.get("version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(
            f"{path}: version is {version!r}, but this apserver reads version {FORMAT_VERSION}. "
            "Upgrade apserver."
        )
    try:
        config = convert(data, Config, "")
        raise_first(_problems(config))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return config


def convert(data: Any, kind: Any, name: str) -> Any:
    """Return plain data as the given type. `name` is its place in a configuration."""
    raise_first(_unknown_keys(data, name))
    try:
        return msgspec.convert(data, kind)
    except msgspec.ValidationError as error:
        raise InputError(_explain(str(error), data, name)) from None


def raise_first(problems: Iterator[str]) -> None:
    for problem in problems:
        raise InputError(problem)


def _syntax_hint(text: str, message: str) -> str:
    if not (place := re.search(r"at line (\d+)", message)):
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()
    remedy = (
        "Write decimals with a point." if re.search(r"=\s*-?\d+,\d", line) else "Text needs quotes."
    )
    return f" The line is {line[:80]!r}. {remedy}"


def _unknown_keys(data: Any, name: str) -> Iterator[str]:
    if isinstance(data, list):
        for number, item in enumerate(data):
            if isinstance(item, dict):
                yield from _unknown_keys(item, f"{name}[{number}]")
    elif isinstance(data, dict) and (table := _TABLES.get(re.sub(r"\[\d+]", "", name))):
        known = table.__struct_fields__
        for key, value in data.items():
            if key not in known:
                yield f"unknown key {f'{name}.{key}'.lstrip('.')!r}. {_suggest(key, known)}"
            yield from _unknown_keys(value, f"{name}.{key}".lstrip("."))


def _suggest(key: str, known: tuple[str, ...]) -> str:
    for name, table in _TABLES.items():
        if key in table.__struct_fields__:
            return f"It belongs {f'under [{name}]' if name else 'above the first table'}."
    if close := difflib.get_close_matches(key.lower(), known, 1):
        return f"Did you mean {close[0]!r}?"
    return f"The keys here are {', '.join(known)}."


def _explain(message: str, data: Any, name: str) -> str:
    """Reword msgspec's "Expected `float`, got `str` - at `$.a[0].b`" with the value found."""
    problem, _, place = message.partition(" - at `$")
    name = (name + place.rstrip("`")).lstrip(".")
    if missing := re.search(r"missing required field `(\w+)`", problem):
        return f"{f'{name}.{missing[1]}'.lstrip('.')} is missing. Add it."
    for key, index in re.findall(r"\.(\w+)|\[(\d+)]", place):
        data = data[key or int(index)]
    wanted = (
        problem.partition(", got")[0]
        .removeprefix("Expected ")
        .replace("`", "")
        .replace(" | null", "")
    )
    for theirs, ours in _TYPE_NAMES.items():
        wanted = wanted.replace(theirs, ours)
    return f"{name} is {repr(data)[:80]}, but it must be {wanted}."


_TYPE_NAMES = {
    "float": "a number",
    "bool": "true or false",
    "int": "a whole number",
    "str": "text in quotes",
    "array": "a list",
    "object": "a table",
    "|": "or",
}


def _problems(config: Config) -> Iterator[str]:
    if not config.fast.files:
        yield "fast.file is []. Name an EAM file, or one funcfl file for each element."
    offset = config.fast.energy_offset
    numbers = offset.values() if isinstance(offset, dict) else [offset]
    if offset != "auto" and not all(isinstance(n, float) and math.isfinite(n) for n in numbers):
        yield f'fast.energy_offset is {offset!r}. Give a number (eV), a table of them, or "auto".'
    if config.precise.backend not in ("numba", "pyace"):
        yield f'precise.backend is {config.precise.backend!r}. Choose "numba" or "pyace".'
    for number, extra in enumerate(config.extra):
        if not 0 < extra.timeout <= 1e6:
            yield f"extra[{number}].timeout is {extra.timeout}. Give up to 1e6 seconds, above 0."
    yield from _switching_problems(config.switching)
    yield from fixed_problems(config.switching.fixed)


def _switching_problems(s: Switching) -> Iterator[str]:
    if s.descriptor != "csp":
        yield f'switching.descriptor is {s.descriptor!r}. The only choice is "csp".'
    if s.neighbours % 2 or not 2 <= s.neighbours <= MOST_NEIGHBOURS:
        yield (
            f'switching.lattice is {s.lattice!r}. Give "fcc", "bcc" or an even number of '
            f"neighbours from 2 to {MOST_NEIGHBOURS}, since they are taken in pairs."
        )
    if not -math.inf < s.d_lo < s.d_hi < math.inf:
        yield (
            f"switching.d_lo is {s.d_lo} and d_hi is {s.d_hi}. "
            "Both must be finite, with d_lo below d_hi."
        )
    if not 0 < s.r_hi <= LARGEST_RADIUS:
        yield f"switching.r_hi is {s.r_hi}. Give a radius above 0 and up to {LARGEST_RADIUS:g} Å."
    if not 0 <= s.inner_radius < s.r_hi:
        yield f"switching.r_lo is {s.r_lo} and r_hi is {s.r_hi}. r_lo must be from 0 to below r_hi."


def fixed_problems(entries: list[Fixed]) -> Iterator[str]:
    for number, entry in enumerate(entries):
        name = f"switching.fixed[{number}]"
        if not 0 <= entry.value <= 1:
            yield f"{name}.value is {entry.value}. Give a λ from 0 (precise) to 1 (fast)."
        if entry.indices is None and entry.species is None and entry.region in (None, Region()):
            yield f"{name} names no atoms. Add indices, species or region."
        if entry.region and (entry.region.centre is None) != (entry.region.radius is None):
            yield f"{name}.region has only one of centre and radius. A sphere needs both."
