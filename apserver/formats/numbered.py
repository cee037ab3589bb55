"""Formats that ASE reads, but in which OVITO or LAMMPS write numbered types for elements."""

import re
from collections.abc import Iterator

import numpy as np
from ase.data import chemical_symbols

from apserver.formats.by_ase import read_copy, read_named
from apserver.formats.elements import for_each_kind, of_name, of_type, type_number
from apserver.formats.snapshot import NumberedLines, Snapshot
from apserver.formats.text import read_text

_AIMS_ATOM = re.compile(r"(\s*+atom(?:_frac)?(?:\s++\S++){3}\s++)(\S++)")
_TYPED_NETCDF = re.compile(r"(?s)CDF.*?program\0.{1,16}(OVITO|LAMMPS)")
_TYPE_VARIABLE = re.compile(r"\0(\x04type|\x0aatom_types)\0")  # a name follows its length


def read_aims(source: NumberedLines) -> Iterator[Snapshot]:
    lines = read_text(source.path).split("\n")
    for index, line in enumerate(lines):
        if (atom := _AIMS_ATOM.match(line)) and type_number(atom[2]) is not None:
            symbol = chemical_symbols[of_name(source, atom[2], index + 1)]
            lines[index] = atom[1] + symbol + line[atom.end() :]
    return read_copy(source, "\n".join(lines), "aims")


def read_netcdf(source: NumberedLines) -> Iterator[Snapshot]:
    """ASE takes types 1 and 2 for hydrogen and helium, which is right only in its own files."""
    has_types = _TYPED_NETCDF.match(source.head)
    if has_types and not _TYPE_VARIABLE.search(source.head):  # ASE would make every atom type 1
        raise source.fail("it has no atom types", "Write it again, with the type of each atom.")
    for snapshot in read_named(source, "netcdftrajectory"):
        if has_types:
            _turn_types_into_elements(source, snapshot)
        yield snapshot


def _turn_types_into_elements(source: NumberedLines, snapshot: Snapshot) -> None:
    atoms, lines = snapshot.atoms, np.zeros(len(snapshot.numbers), np.int64)
    velocities = atoms.get_velocities()
    numbers = for_each_kind(source, snapshot.numbers, lines, lambda *at: of_type(source, *at))
    atoms.numbers = snapshot.numbers = numbers
    atoms.set_masses(None)
    if atoms.has("momenta"):
        atoms.set_velocities(velocities)
