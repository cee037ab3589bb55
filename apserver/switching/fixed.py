"""Resolve [[switching.fixed]] into a λ for each atom."""

import numpy as np
from ase.geometry import find_mic

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.switching.settings import Fixed, Region

FREE = -1.0


def fixed_values(entries: list[Fixed], structure: Structure, source: str) -> Floats:
    """Return (atoms,) λ, or FREE. Later entries win. `source` names the entries in errors."""
    values = np.full(len(structure.positions), FREE)
    for number, entry in enumerate(entries):
        values[_selected(entry, structure, f"{source}[{number}]")] = entry.value
    return values


class FollowedAtoms:
    """When atoms change, an entry by species alone goes by the new ones. Others follow atoms."""

    def __init__(self, entries: list[Fixed], reference: Structure) -> None:
        self._entries, self._reference = entries, reference
        self._selections: dict[int, Flags] = {}

    def values(self, structure: Structure, origins: Ints) -> Floats:
        values = np.full(len(origins), FREE)
        for number, entry in enumerate(self._entries):
            if entry.indices is None and entry.region is None:
                chosen = np.isin(structure.elements, entry.symbols)[structure.species]
            else:
                if number not in self._selections:
                    self._selections[number] = _selected(entry, self._reference, "fixed")
                chosen = self._selections[number][origins] & (origins >= 0)
            values[chosen] = entry.value
        return values


def _selected(entry: Fixed, structure: Structure, name: str) -> Flags:
    count = len(structure.positions)
    chosen = np.ones(count, np.bool_)
    if entry.indices is not None:
        if outside := [index for index in entry.indices if not 0 <= index < count]:
            raise InputError(
                f"{name}.indices has {outside[0]}, but the structure's atoms are 0 to "
                f"{count - 1}. Indices count from 0."
            )
        chosen &= np.isin(np.arange(count), entry.indices)
    if entry.species is not None:
        symbols = entry.symbols
        if absent := [symbol for symbol in symbols if symbol not in structure.elements]:
            raise InputError(
                f"{name}.species has {absent[0]!r}, but the structure has only "
                f"{', '.join(structure.elements)}. Correct the symbol or remove the entry."
            )
        chosen &= np.isin(structure.species, [structure.elements.index(s) for s in symbols])
    if entry.region is not None:
        chosen &= _inside(entry.region, structure)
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
