"""From symbols, numbered types, labels and masses to atomic numbers, without guessing."""

import logging
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols
from numpy.typing import NDArray

from apserver.formats.numerals import to_whole
from apserver.formats.snapshot import NumberedLines
from apserver.runtime.arrays import Ints

ADD_TYPES = (
    "Above the first table of the configuration, give the elements of types 1, 2, ... "
    'as in types = ["W", "He"]. For apserver calibrate, give --types W,He.'
)
MOST_TYPES = 1000
MASS_TOLERANCE = 0.1  # u; tables of atomic weights differ by up to 0.05
ROUNDED_MASS_TOLERANCE = 0.5  # u; for a mass written as a whole number
_ISOTOPES = {"D": 1, "T": 1}
_OVITO_TYPE = re.compile(r"[Tt]ype_?([1-9][0-9]{0,5})")  # its name for a type that has none
# Polonium has the mass of bismuth, and past curium the masses are those of no sample.
_MASSES = {float(atomic_masses[z]): z for z in range(1, 97) if z != 84} | {2.014: 1}


def for_each_kind(
    source: NumberedLines, kinds: NDArray[Any], lines: Ints, number_of: Callable[[Any, int], int]
) -> Ints:
    """Call `number_of` with each distinct value and its first line, and spread the answers."""
    numbers, left = np.empty(len(kinds), np.int64), np.ones(len(kinds), np.bool_)
    for _ in range(MOST_TYPES + 1):
        if not left.any():
            return numbers
        first = int(np.argmax(left))
        same = kinds == kinds[first]
        numbers[same], left[same] = number_of(kinds[first].item(), int(lines[first])), False
    raise source.fail(f"there are more than {MOST_TYPES} atom types", "Check the columns.")


def type_number(name: str) -> int | None:
    """Return the number of a type that is written as 2 or as Type_2."""
    return int(match[1]) if (match := _OVITO_TYPE.fullmatch(name)) else to_whole(name)


def of_name(source: NumberedLines, name: str, line: int) -> int:
    """Return the element that a symbol, or a type's number in its place, stands for."""
    if (kind := type_number(name)) is not None:
        return of_type(source, kind, line)
    number = atomic_numbers.get(name.capitalize(), _ISOTOPES.get(name))
    if number is None:
        raise source.fail(f"{name!r} is not a chemical symbol", "Write the element alone.", line)
    return int(number)


def of_type(
    source: NumberedLines,
    kind: int | None,
    line: int,
    label: str | None = None,
    mass: float | None = None,
) -> int:
    """Return the element of a LAMMPS type: by the `types` key, else by its label or its mass."""
    labelled = type_number(label) if label else None
    kind = labelled if kind is None else kind
    name = f"type {kind}" if kind is not None else "this atom"
    by_label = atomic_numbers.get(label) or _ISOTOPES.get(label or "")
    by_mass = None if mass is None else _of_mass(mass)
    if source.types is not None and kind is not None:
        number = _listed(source, kind, line)
        if labelled != kind and _OVITO_TYPE.fullmatch(label or ""):
            source.note(
                f"{name} is labelled {label}, as if it had been renumbered. It is taken for "
                f"{chemical_symbols[number]}, entry {kind} of the `types` key. Check that order.",
                logging.WARNING,
            )
        if other := next((z for z in (by_label, by_mass) if z not in (None, number)), None):
            source.note(
                f"{name} is {chemical_symbols[number]} by the `types` key, which is used, but "
                f"{chemical_symbols[other]} by the file. Check the order of `types`.",
                logging.WARNING,
            )
        return number
    if by_label and by_mass and by_label != by_mass:
        problem = f"{name} is labelled {label}, but has the mass of {chemical_symbols[by_mass]}"
        raise source.fail(problem, ADD_TYPES, line)
    if found := by_label or by_mass:
        return int(found)
    facts = [f"the label {label!r}"] * bool(label) + [f"the mass {mass}"] * (mass is not None)
    reason = f"no single element has {' or '.join(facts)}" if facts else "it has no mass or label"
    remedy = ADD_TYPES if kind is not None else "Write a `type` column, and add a `types` key."
    raise source.fail(f"the element of {name} is not known, as {reason}", remedy, line)


def _listed(source: NumberedLines, kind: int, line: int) -> int:
    types = list(source.types or ())
    if not 1 <= kind <= len(types):
        problem = f"it has type {kind}, but the configuration's types is {types}"
        raise source.fail(problem, ADD_TYPES, line)
    if not (number := atomic_numbers.get(types[kind - 1].capitalize())):
        problem = f"the configuration's types has {types[kind - 1]!r}, not a chemical symbol"
        raise source.fail(problem, ADD_TYPES, line)
    return int(number)


def _of_mass(mass: float) -> int | None:
    if mass in (1.0, 2.0):  # placeholders far more often than hydrogen
        return None
    tolerance = ROUNDED_MASS_TOLERANCE if float(mass).is_integer() else MASS_TOLERANCE
    near = [number for weight, number in _MASSES.items() if abs(weight - mass) <= tolerance]
    return near[0] if len(near) == 1 else None
