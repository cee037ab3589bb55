"""Rows of atoms. numpy reads them in bulk; where it cannot, they are read one by one."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apserver.formats.numerals import shown, to_number, to_whole
from apserver.formats.snapshot import NumberedLines

NUMBER, WHOLE, WORD = "f8", "i8", "U24"
DETAIL = "float64"  # a number that no result depends on, which need not be finite
SYMBOL = "U12"  # a word that is stored no wider than the longest of its column
ROWS_AT_ONCE = 16384

_CONVERSIONS: dict[str, Callable[[str], Any]] = {
    NUMBER: to_number,
    DETAIL: to_number,
    WHOLE: to_whole,
}

Column = tuple[int, str]  # its place in a row, and its kind
Table = dict[str, NDArray[Any]]  # by name; "line" has each row's line number


def read_table(
    source: NumberedLines, count: int, columns: Mapping[str, Column], width: int
) -> Table:
    """Read `count` rows of at least `width` words. Blank lines and # comments do not count."""
    parts = [_narrowed(_one_by_one(source, [], columns, width), columns)]
    done = 0
    while done < count:
        if not (lines := source.take(min(count - done, ROWS_AT_ONCE))):
            raise source.fail(f"the file ends after {done} of {count} atoms")
        part = _in_bulk(source, lines, columns, width) or _one_by_one(source, lines, columns, width)
        parts.append(_narrowed(part, columns))
        done += len(parts[-1]["line"])
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


def vectors(table: Table, names: tuple[str, ...] | str) -> NDArray[Any]:
    """Take columns out of a table, as (rows, len(names))."""
    return np.column_stack([table.pop(name) for name in names])


def _narrowed(table: Table, columns: Mapping[str, Column]) -> Table:
    for name, (_, kind) in columns.items():
        if kind == SYMBOL:
            table[name] = table[name].astype(f"U{np.char.str_len(table[name]).max(initial=1)}")
    return table


def _in_bulk(
    source: NumberedLines, lines: list[str], columns: Mapping[str, Column], width: int
) -> Table | None:
    places = [place for place, _ in columns.values()]
    kinds = [kind for _, kind in columns.values()]
    if width - 1 not in places:  # a row that lacks a value would otherwise be read shifted
        places, kinds = [*places, width - 1], [*kinds, "U1"]
    with suppress(ValueError, OverflowError, Warning), warnings.catch_warnings():
        warnings.simplefilter("error")
        rows = np.loadtxt(lines, [("", kind) for kind in kinds], usecols=places, ndmin=1)
        table = {name: rows[f"f{k}"].copy() for k, name in enumerate(columns)}
        numbers = (table[name] for name, (_, kind) in columns.items() if kind == NUMBER)
        if len(rows) == len(lines) and all(np.isfinite(values).all() for values in numbers):
            return table | {"line": np.arange(len(lines)) + (source.line - len(lines) + 1)}
    return None


def _one_by_one(
    source: NumberedLines, lines: list[str], columns: Mapping[str, Column], width: int
) -> Table:
    values: dict[str, list[Any]] = {name: [] for name in columns}
    numbers = []
    for number, line in enumerate(lines, source.line - len(lines) + 1):
        if not (words := line.partition("#")[0].replace("\x1a", "").split()):
            continue
        if len(words) < width:  # the # may belong to a value, such as a colour
            words = line.split()
        if len(words) < width:
            problem = f"found {line.strip()[:60]!r} where an atom needs {width} values"
            remedy = "Check that the file is complete, and its number of atoms."
            raise source.fail(problem, remedy, number)
        numbers.append(number)
        for name, (place, kind) in columns.items():
            word = words[place]
            value = _CONVERSIONS.get(kind, str)(word)
            if value is None and kind != DETAIL:
                wanted = "a finite number" if kind == NUMBER else "a whole number"
                problem = f"found {shown(word)} where {name} needs {wanted}"
                raise source.fail(problem, "Correct the line.", number)
            values[name].append(value)
    table = {name: np.array(values[name], kind) for name, (_, kind) in columns.items()}
    return table | {"line": np.array(numbers, np.int64)}
