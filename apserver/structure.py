"""Read atomic structures."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from apserver.arrays import Flags, Floats, Ints
from apserver.errors import InputError
from apserver.files import unreadable


@dataclass(frozen=True)
class Structure:
    elements: tuple[str, ...]  # by atomic number
    species: Ints  # (atoms,) index into `elements`
    positions: Floats  # (atoms, 3) Å
    cell: Floats  # (3, 3) rows, Å
    periodic: Flags  # (3,)

    @staticmethod
    def of(numbers: Ints, positions: Floats, cell: Floats, periodic: Flags) -> "Structure":
        present, species = np.unique(numbers, return_inverse=True)
        return Structure(
            tuple(chemical_symbols[number] for number in present),
            species.astype(np.int32),
            np.array(positions, np.float64, order="C"),
            np.array(cell, np.float64, order="C"),
            np.array(periodic, np.bool_),
        )

    @property
    def numbers(self) -> Ints:
        return np.array([atomic_numbers[element] for element in self.elements])[self.species]


def read_structure(path: Path, types: list[str] | None = None) -> Structure:
    """Return the first frame of a file."""
    if (structure := _read_plain_extxyz(path)) is not None:
        return structure
    atoms = next(read_frames(path))
    if _is_xyz(path) and not re.search(r"\b(Lattice|pbc)\s*=", _comment_line(path)):
        raise InputError(
            f"{path} gives neither a cell nor its periodicity. Use extended XYZ, with "
            'Lattice="ax ay az bx by bz cx cy cz" on line 2, or pbc="F F F" for a free particle.'
        )
    return Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)


def read_frames(path: Path, types: list[str] | None = None) -> Iterator[Any]:
    """Yield the frames of any file that ASE reads, as `ase.Atoms`."""
    import ase.io  # most of a second, which `read_structure` usually avoids

    count = 0
    try:
        path.open("rb").close()
    except OSError as error:
        raise unreadable(path, error) from None
    try:
        for atoms in ase.io.iread(str(path), ":", do_not_split_by_at_sign=True):
            if len(atoms) == 0:
                break
            yield atoms
            count += 1
    except Exception as error:  # ASE's readers raise many kinds for a bad file
        raise InputError(
            f"{path}: cannot read frame {count} ({type(error).__name__}: {error}). "
            "Check that the file is complete, or convert it to extended XYZ."
        ) from None
    if count == 0:
        raise InputError(f"{path} holds no atoms. Give a structure file, such as extended XYZ.")


def _is_xyz(path: Path) -> bool:
    return path.suffix.lower() in (".xyz", ".extxyz")


def _comment_line(path: Path) -> str:
    with path.open(errors="replace") as file:
        file.readline()
        return file.readline()


def _read_plain_extxyz(path: Path) -> Structure | None:
    """Read extended XYZ as ASE writes it, far faster and in less memory. Leave the rest to ASE."""
    with (
        suppress(OSError, ValueError, KeyError, Warning),
        path.open() as file,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error")
        count = int(file.readline(100))
        header = dict(re.findall(r'(\w+)=("[^"]*"|\S+)', file.readline()))
        if (
            not header["Properties"].startswith("species:S:1:pos:R:3")
            or ":Z:" in header["Properties"]
        ):
            return None
        cell = np.array(header["Lattice"].strip('"').split(), np.float64).reshape(3, 3)
        flags = [{"T": True, "F": False}[flag] for flag in header["pbc"].strip('"').split()]
        columns = [("symbol", "U4"), ("position", np.float64, 3)]
        rows = np.loadtxt(file, columns, comments=None, usecols=range(4), max_rows=count, ndmin=1)
        symbols, species = np.unique(rows["symbol"], return_inverse=True)
        numbers = np.array([atomic_numbers[symbol] for symbol in symbols])[species]
        if len(rows) == count > 0 and len(flags) == 3:
            return Structure.of(numbers, rows["position"], cell, np.array(flags))
    return None
