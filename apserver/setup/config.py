"""The configuration file: its keys, and what is wrong with a bad one."""

import difflib
import math
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import msgspec

from apserver.accuracy.tolerances import AuditKeys, audit_problems
from apserver.errors import InputError
from apserver.formats.text import read_text
from apserver.ipi.extra import Extra
from apserver.models.options import ModelOptions, names_a_class, option_problems
from apserver.switching.settings import Disorder, Part, Region, Switching, switching_problems
from apserver.switching.settings import Fixed as Fixed
from apserver.switching.settings import fixed_problems as fixed_problems

FORMAT_VERSION = 1


class Fast(msgspec.Struct):
    """The [fast] table."""

    file: str | list[str]
    energy_offset: float | dict[str, float] | str = 0.0
    seam: str | None = None

    @property
    def files(self) -> list[str]:
        return [self.file] if isinstance(self.file, str) else self.file


class Precise(ModelOptions):
    """The [precise] table."""

    file: str = ""  # a user's class need not have one


class Config(msgspec.Struct):
    """A configuration file."""

    structure: str
    fast: Fast
    precise: Precise
    switching: Switching
    extra: list[Extra] = []
    audit: AuditKeys = msgspec.field(default_factory=AuditKeys)
    types: list[str] | None = None  # the elements of LAMMPS's types 1, 2, ...
    precision: str = "double"
    version: int = FORMAT_VERSION


_TABLES: dict[str, type[msgspec.Struct]] = {
    "": Config,
    "fast": Fast,
    "precise": Precise,
    "extra": Extra,
    "audit": AuditKeys,
    "switching": Switching,
    "switching.descriptor": Part,
    "switching.disorder": Disorder,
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
    except (ValueError, RecursionError):
        raise InputError(
            f"{path} holds a number too long or a list nested too deep to read. Shorten it."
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
    config.switching.descriptor = [_located(part, path.parent) for part in config.switching.parts]
    return cast(Config, config)


def _located(part: Part, folder: Path) -> Part:
    """A user's descriptor lies relative to the configuration."""
    if not part.is_custom:
        return part
    return msgspec.structs.replace(part, name=str(folder / os.path.expanduser(part.name)))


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
    if re.search("[\xa0“”‘’−]", line):
        return f" The line is {line[:80]!r}. Retype it: it has a typeset space, quote or minus."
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
    if "\0" in config.structure:
        yield f"structure is {config.structure!r}. Give the name of a file."
    if config.precision not in ("double", "mixed"):
        yield f'precision is {config.precision!r}. Give "double", or "mixed" for speed.'
    if not config.fast.files:
        yield "fast.file is []. Name an EAM file, or one funcfl file for each element."
    offset = config.fast.energy_offset
    numbers = offset.values() if isinstance(offset, dict) else [offset]
    if offset != "auto" and not all(isinstance(n, float) and math.isfinite(n) for n in numbers):
        yield f'fast.energy_offset is {offset!r}. Give a number (eV), a table of them, or "auto".'
    if not (config.precise.file or names_a_class(config.precise.backend)):
        yield "precise.file is missing. Add it."
    yield from option_problems(config.precise, "precise.")
    for number, extra in enumerate(config.extra):
        if not 0 < extra.timeout <= 1e6:
            yield f"extra[{number}].timeout is {extra.timeout}. Give up to 1e6 seconds, above 0."
    yield from switching_problems(config.switching)
    yield from audit_problems(config.audit)
