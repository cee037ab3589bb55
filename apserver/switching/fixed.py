"""Resolve [[switching.fixed]] into a λ for each atom."""

import numpy as np
from ase.data import chemical_symbols
from ase.geometry import find_mic

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.switching.settings import Fixed, Region

FREE, NO_ENTRY = -1.0, -1


def fixed_values(entries: list[Fixed], structure: Structure, source: str) -> Floats:
    """Return (atoms,) λ, or FREE. Later entries win. `source` names the entries in errors."""
    values = np.full(len(structure.positions), FREE)
    for number, entry in enumerate(entries):
        values[_selected(entry, structure, f"{source}[{number}]")] = entry.value
    return values


def entries_by_place(entries: list[Fixed], part: Structure, indices: Ints) -> Ints:
    """Return the last entry by index or region that selects each of some reference atoms."""
    found = np.full(len(indices), NO_ENTRY, np.int32)
    for number, entry in enumerate(entries):
        if entry.is_by_place:
            found[_matching(entry, part, indices)] = number
    return found


def followed_values(entries: list[Fixed], by_place: Ints, numbers: Ints) -> Floats:
    """Return (atoms,) λ, or FREE, from those entries and the present atomic numbers.

    So when atoms change, an entry by species alone goes by the new ones, and others follow atoms.
    """
    last = by_place.copy()
    for number, entry in enumerate(entries):
        if not entry.is_by_place:
            chosen = np.isin(chemical_symbols, entry.symbols)[numbers]
            last[chosen] = np.maximum(last[chosen], number)
    return np.array([*(entry.value for entry in entries), FREE])[last]


def _matching(entry: Fixed, part: Structure, indices: Ints) -> Flags:
    chosen = np.ones(len(indices), np.bool_)
    if entry.indices is not None:
        chosen &= np.isin(indices, entry.indices)
    if entry.species is not None:
        chosen &= np.isin(part.elements, entry.symbols)[part.species]
    if entry.region is not None:
        chosen &= _inside(entry.region, part)
    return chosen


def _selected(entry: Fixed, structure: Structure, name: str) -> Flags:
    count = len(structure.positions)
    if outside := [index for index in entry.indices or [] if not 0 <= index < count]:
        raise InputError(
            f"{name}.indices has {outside[0]}, but the structure's atoms are 0 to "
            f"{count - 1}. Indices count from 0."
        )
    if absent := [symbol for symbol in entry.symbols if symbol not in structure.elements]:
        raise InputError(
            f"{name}.species has {absent[0]!r}, but the structure has only "
            f"{', '.join(structure.elements)}. Correct the symbol or remove the entry."
        )
    chosen = _matching(entry, structure, np.arange(count))
    if not chosen.any():
        low, high = (np.round(f(structure.positions, axis=0), 2).tolist() for f in (np.min, np.max))
        raise InputError(
            f"{name} selects no atom; the structure's atoms lie between {low} and {high} Å. "
            "Widen the selection or remove the entry."
        )
    return chosen


def _inside(region: Region, structure: Structure) -> Flags:
    inside = np.ones(len(structure.positions), np.bool_)
    for values, limits in zip(structure.positions.T, (region.x, region.y, region.z), strict=True):
        if limits is not None:
            inside &= (limits[0] <= values) & (values <= limits[1])
    if region.centre is not None and region.radius is not None:
        offsets = structure.positions - region.centre
        for start in range(0, len(offsets), 50_000):  # find_mic takes 2 kB an atom
            part = slice(start, start + 50_000)
            inside[part] &= (
                find_mic(offsets[part], structure.cell, structure.periodic)[1] <= region.radius
            )
    return inside
