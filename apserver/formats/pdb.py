"""PDB, as the standard has it and as i-PI writes it, with its units in the title."""

import re
from array import array
from collections.abc import Iterator

import numpy as np
from ase.data import atomic_numbers

from apserver.formats.ipi_header import cell_of, convert_units
from apserver.formats.numerals import to_number
from apserver.formats.snapshot import NumberedLines, Snapshot
from apserver.runtime.arrays import Floats

_ATOM = ("ATOM", "HETATM")
_HIDDEN_RECORD = re.compile(r"(?![A-Z]{3}).{0,10}(?i:ATOM|HETATM|CRYST1)\s+\d")


def read_pdb(source: NumberedLines) -> Iterator[Snapshot]:
    cell, title, title_line = None, "", 0  # both hold until they are given again
    numbers, positions = array("q"), array("d")
    whole = None  # a frame that waits until it is known whether another follows
    while True:
        line = source.next_line("END") if source.upcoming() is not None else None
        if line is None or line.startswith("END"):
            if numbers:
                periodic = np.full(3, cell is not None)
                rows = np.zeros((3, 3)) if cell is None else cell.copy()
                whole = Snapshot(np.array(numbers), np.reshape(positions, (-1, 3)), rows, periodic)
                convert_units(source, whole, title, "angstrom", title_line)
                numbers, positions = array("q"), array("d")
            if line is None:
                break
        elif line.startswith(("TITLE", "CRYST1", *_ATOM)):
            if whole is not None:
                whole.has_next = True
                yield whole
                whole = None
            if line.startswith("TITLE"):
                is_ipi = "cell{" in line or "positions{" in line or "Bead:" in line
                title, title_line = line if is_ipi else "", source.line
            elif line.startswith("CRYST1"):
                cell = _cell(source, line)
            else:
                positions.extend(_position(source, line))
                numbers.append(_element(source, line))
        elif _HIDDEN_RECORD.match(line):
            problem = f"{line[:30]!r} has something before its record's name, or no capitals"
            raise source.fail(problem, "Start the line with ATOM, HETATM or CRYST1.")
    if whole is not None:
        yield whole


def _cell(source: NumberedLines, line: str) -> Floats | None:
    line = line.expandtabs()
    words = [line[a:b] for a, b in ((6, 15), (15, 24), (24, 33), (33, 40), (40, 47), (47, 54))]
    spaced = line.split()[1:7]
    is_spaced = len(spaced) == 6 and None not in map(to_number, spaced)
    parameters = source.numbers(spaced if is_spaced else words, 6, "CRYST1")
    # The standard gives a cube of 1 Å to what is no crystal.
    return None if parameters[:3] == [1, 1, 1] else cell_of(source, parameters)


def _position(source: NumberedLines, line: str) -> list[float]:
    """The standard's columns start at 31. i-PI reads from 32, so its users' files may too."""
    line = line.expandtabs()
    for start in (30, 31):
        fields = [line[k : k + 8] for k in range(start, start + 24, 8)]
        values = [value for field in fields if (value := to_number(field)) is not None]
        if len(values) == 3 and len(line.rstrip()) > start + 20:
            return values
    problem = f"found {line[30:55]!r} where columns 31 to 54 need three coordinates"
    raise source.fail(problem, "Check that the line is complete, and its columns aligned.")


def _element(source: NumberedLines, line: str) -> int:
    line = line.expandtabs()
    for label in (line[76:78].strip(), line[12:16].strip()):
        for symbol in (label[:2].capitalize(), label[:1].upper()):
            if symbol in atomic_numbers:
                return int(atomic_numbers[symbol])
    problem = f"the atom's name {line[12:16].strip()!r} gives no element"
    raise source.fail(problem, "Write the symbol in columns 77 and 78.")
