"""Read the conserved quantity from a properties file of i-PI."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apserver.errors import InputError
from apserver.formats.text import unreadable
from apserver.formats.units import HARTREE
from apserver.runtime.arrays import Floats

_HEADING = re.compile(r"#\s*column\s+([1-9]\d*)\s*-->\s*(\w+)(?:\{([^}]*)\})?")
_ELECTRONVOLTS = {"": HARTREE, "atomic_unit": HARTREE, "electronvolt": 1.0}


class Conserved(NamedTuple):
    """The conserved quantity of an i-PI run, by step."""

    source: str
    steps: Floats
    steps_label: str
    values: Floats
    unit: str


def read_conserved(path: Path) -> Conserved:
    """A last line that a kill has cut short is left out."""
    columns: dict[str, tuple[int, str]] = {}
    rows: list[tuple[float, float]] = []
    try:
        with path.open(encoding="utf-8", errors="replace") as file:
            for number, line in enumerate(file, 1):
                if heading := _HEADING.match(line):
                    columns.setdefault(heading[2], (int(heading[1]) - 1, heading[3] or ""))
                elif line.endswith("\n") and line.strip() and not line.startswith("#"):
                    if "conserved" not in columns:
                        break
                    rows.append(_row(line, columns, len(rows), f"{path}, line {number}"))
    except OSError as error:
        raise unreadable(path, error) from None
    if not rows:
        raise InputError(
            f"{path} has no values of `conserved`. Name the file of i-PI's <properties>, with "
            "conserved in its list."
        )
    steps, values = np.array(rows).T
    label = "step" if "step" in columns else "line of the file"
    if (unit := columns["conserved"][1].lower()) in _ELECTRONVOLTS:
        values, unit = values * _ELECTRONVOLTS[unit], "eV"
    return Conserved(path.name, steps, label, values, unit)


def _row(
    line: str, columns: dict[str, tuple[int, str]], count: int, place: str
) -> tuple[float, float]:
    words = line.split()
    try:
        step = float(words[columns["step"][0]]) if "step" in columns else count
        return step, float(words[columns["conserved"][0]])
    except (ValueError, IndexError):
        raise InputError(
            f"{place}: {line.strip()[:60]!r} does not fit the columns. Delete that line."
        ) from None
