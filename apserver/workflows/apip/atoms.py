"""An input's structure: its data file, its periodicity, and the atoms outside the fix's group."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from apserver.errors import InputError
from apserver.formats.lammps_data import DataFile, read_data_file
from apserver.formats.snapshot import NumberedLines
from apserver.formats.text import open_text
from apserver.runtime.arrays import Flags
from apserver.workflows.apip.groups import UnknownGroupError, members
from apserver.workflows.apip.script import Command
from apserver.workflows.apip.state import CommandsInForce

_WRITE_IT = (
    "the structure must be a file: before the first run, add "
    "`write_dump all custom structure.dump id type x y z modify format float %.17g`"
)


@dataclass(frozen=True)
class InputStructure:
    """The structure that a LAMMPS input reads."""

    path: Path  # of the structure; it may be still to come
    periodic: Flags
    data: DataFile | None = None
    needs_copy: bool = False  # whether the data file alone would be read otherwise


def find_atoms(
    state: CommandsInForce, fix: Command, folder: Path, types: list[str] | None
) -> InputStructure:
    boundary = state.settings.get("boundary")
    flags = boundary.known().words[1:] if boundary else ["p"] * 3
    if boundary and len(flags) != 3:
        raise boundary.fail("boundary needs three values, as in `boundary p p s`.")
    periodic = np.array([flag == "p" for flag in flags])
    first = state.atoms[0] if state.atoms else fix
    is_plain = first.name == "read_data" and not {"shift", "offset"} & set(first.words[2:])
    if not is_plain or len(state.atoms) > 1:
        state.left_out.append((state.atoms[-1] if state.atoms else fix, _WRITE_IT))
        return InputStructure(folder / "structure.dump", periodic)
    path = folder / os.path.expanduser(first.known().word(1))
    style = state.settings["atom_style"].word(1) if "atom_style" in state.settings else None
    try:
        data = _read(path, types, style)
    except InputError as error:
        state.left_out.append((first, str(error).rstrip(".")))
        if boundary and not periodic.all():
            state.left_out.append((boundary, "a data file is read as periodic; " + _WRITE_IT))
        return InputStructure(path, periodic)
    return InputStructure(
        path, periodic, data, not periodic.all() or not _reads_alone(path, types, data)
    )


def outside_group(
    state: CommandsInForce, fix: Command, atoms: InputStructure, value: float
) -> list[int]:
    """Return the indices of the atoms that keep a constant λ."""
    if (group := fix.word(2)) == "all":
        return []
    try:
        if atoms.data is None:
            raise UnknownGroupError("the structure is not at hand")
        inside = members(group, state.selections, atoms.data, atoms.periodic)
    except UnknownGroupError as error:
        reason = (
            f"THE ATOMS OUTSIDE THE GROUP {group} ARE NOT FIXED, as {error}; add a "
            f"[[switching.fixed]] entry for them, with value = {value}"
        )
        state.left_out.append((fix, reason))
        return []
    return np.flatnonzero(~inside).tolist()


def as_extxyz(data: DataFile, periodic: Flags) -> str:
    """With every digit, and with the positions as the data file writes them."""
    from ase.data import chemical_symbols

    lattice = " ".join(map(repr, data.snapshot.cell.ravel().tolist()))
    pbc = " ".join("T" if flag else "F" for flag in periodic)
    rows = zip(data.snapshot.numbers.tolist(), data.positions.tolist(), strict=True)
    return (
        f'{len(data.ids)}\nLattice="{lattice}" Properties=species:S:1:pos:R:3 pbc="{pbc}"\n'
        + "".join(f"{chemical_symbols[number]} {x!r} {y!r} {z!r}\n" for number, (x, y, z) in rows)
    )


def _read(path: Path, types: list[str] | None, style: str | None) -> DataFile:
    with open_text(path) as file, np.errstate(all="ignore"):
        return read_data_file(NumberedLines(path, file, types, wants_details=False), style)


def _reads_alone(path: Path, types: list[str] | None, data: DataFile) -> bool:
    """Say if the file gives the same atoms without the input's atom_style."""
    try:
        alone = _read(path, types, None)
    except InputError:
        return False
    return np.array_equal(alone.positions, data.positions) and np.array_equal(
        alone.types, data.types
    )
