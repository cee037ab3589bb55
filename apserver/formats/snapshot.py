"""What the readers of structure files share: numbered lines in, and frames out.

A file is read in pieces, so that memory follows the frame and not the file.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

from apserver.errors import InputError
from apserver.formats.foreign import check_is_the_file_itself
from apserver.formats.numerals import shown, to_number, to_whole
from apserver.formats.text import CHUNK
from apserver.runtime.arrays import Flags, Floats, Ints

MOST_ATOMS = 50_000_000
log = logging.getLogger(__name__)
LONGEST_LINE = 16_000_000  # characters
CHECK_FILE = "Check that the file is complete, or convert it to extended XYZ."


@dataclass
class Snapshot:
    """One frame of a structure file, as it was read."""

    numbers: Ints  # (atoms,) atomic numbers
    positions: Floats  # (atoms, 3) Å
    cell: Floats  # (3, 3) rows, Å; zero if the file has none
    periodic: Flags | None  # (3,); None if the file does not say
    has_next: bool = False  # whether another frame follows
    # What else the file holds, if the source wants details:
    arrays: dict[str, Any] = field(default_factory=dict)  # by atom, in ASE's units
    info: dict[str, Any] = field(default_factory=dict)
    atoms: Any = None  # or all of it, as ASE read it

    @staticmethod
    def of(atoms: Any) -> "Snapshot":
        return Snapshot(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc, atoms=atoms)

    def as_atoms(self) -> Any:
        from ase import Atoms

        if self.atoms is not None:
            return self.atoms
        periodic = False if self.periodic is None else self.periodic
        atoms = Atoms(self.numbers, self.positions, cell=self.cell, pbc=periodic, info=self.info)
        for name, values in self.arrays.items():
            if name != "velocities":
                atoms.new_array(name, values)
        if "velocities" in self.arrays:  # they become momenta, so after the masses
            atoms.set_velocities(self.arrays["velocities"])
        return atoms


class NumberedLines:
    """The lines of a structure file, whose errors name the line."""

    def __init__(
        self, path: Path, file: TextIO, types: Sequence[str] | None, wants_details: bool
    ) -> None:
        self.path, self.types, self.wants_details = path, types, wants_details
        self.encoding = file.encoding
        self.line = 0  # the number of the latest line taken
        self.frame = 0
        self.kept: list[str] | None = None  # if a list, it collects the lines taken
        self._file = file
        self._lines: list[str] = []
        self._next = 0
        self._said: set[str] = set()
        self._unfinished = self.head = file.read(CHUNK // 16)
        check_is_the_file_itself(path, self.head)

    def fail(self, problem: str, remedy: str = CHECK_FILE, line: int | None = None) -> InputError:
        line = self.line if line is None else line
        place = f"{self.path}, line {line}" if line else self.path
        return InputError(f"{place}: cannot read frame {self.frame}: {problem}. {remedy}")

    def note(self, message: str, level: int = logging.INFO) -> None:
        """Log a remark once, however many frames it holds for."""
        if message not in self._said:
            self._said.add(message)
            log.log(level, "%s: %s", self.path, message)

    def take(self, most: int) -> list[str]:
        """Return up to so many lines, and none only at the end of the file."""
        self._fill()
        lines = self._lines[self._next : self._next + most]
        self._next += len(lines)
        self.line += len(lines)
        if self.kept is not None:
            self.kept += lines
        return lines

    def next_line(self, wanted: str) -> str:
        if not (lines := self.take(1)):
            raise self.fail(f"the file ends before {wanted}")
        return lines[0]

    def upcoming(self) -> str | None:
        """Pass blank lines and # comments, and return the next line without taking it."""
        while self._fill():
            if (line := self._lines[self._next].lstrip()) and line[0] not in "#\x1a":
                return self._lines[self._next]
            self._next += 1
            self.line += 1
        return None

    def numbers(self, words: Sequence[str], count: int, wanted: str) -> list[float]:
        values = []
        for word in words[:count]:
            if (value := to_number(word)) is None:
                raise self.fail(f"found {shown(word)} where {wanted} needs a finite number")
            values.append(value)
        if len(values) < count:
            raise self.fail(f"{wanted} has {len(values)} of {count} numbers")
        return values

    def atom_count(self, word: str) -> int:
        if (count := to_whole(word)) is None or count < 0:
            raise self.fail(f"found {word[:40]!r} in place of the number of atoms")
        if count > MOST_ATOMS:
            raise self.fail(f"{count} atoms are over the limit of {MOST_ATOMS}", "Check the count.")
        return count

    def _fill(self) -> bool:
        """Say if a line is left."""
        while self._next == len(self._lines):
            chunk = self._file.read(CHUNK)
            self._lines, self._next = (self._unfinished + chunk).split("\n"), 0
            self._unfinished = self._lines.pop()
            if not chunk:
                self._lines += [self._unfinished] * bool(self._unfinished)
                self._unfinished = ""
                return bool(self._lines)
            if len(self._unfinished) > LONGEST_LINE:
                problem = f"the line is longer than the limit of {LONGEST_LINE} characters"
                raise self.fail(problem, "Check that it is the right file.", self.line + 1)
        return True
