"""Recognise a structure file by its content, or failing that by its name, and read it."""

import re
from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from apserver.errors import InputError
from apserver.formats.by_ase import GIVE_A_FORMAT, ase_format, is_text_format, read_named
from apserver.formats.checkpoint import read_checkpoint
from apserver.formats.cif import read_cif
from apserver.formats.foreign import is_binary
from apserver.formats.lammps_data import read_data
from apserver.formats.lammps_dump import read_dump
from apserver.formats.numbered import read_aims, read_netcdf
from apserver.formats.pdb import read_pdb
from apserver.formats.poscar import is_poscar, read_poscar
from apserver.formats.snapshot import MOST_ATOMS, NumberedLines, Snapshot
from apserver.formats.text import open_text
from apserver.formats.xyz import read_xyz

Reader = Callable[[NumberedLines], Iterator[Snapshot]]

_SPACE = r"[^\S\n]"
_COMMENTS = r"\A(?:\s*+#.*+)*+\s*+"
_SIGNS: dict[str, Reader] = {
    rf"{_COMMENTS}ITEM:\s+(TIME|UNITS|NUMBER)": read_dump,
    r"\A\s*+(?:<[?!][^>]*+>\s*+)*+<simulation[\s>]": read_checkpoint,
    rf"^{_SPACE}*+[-+.\d−][^a-z\n]*+(?:e[^a-z\n]*+)*+(xlo{_SPACE}+xhi|avec)\b": read_data,
    rf"{_COMMENTS}\d++{_SPACE}*+\n.*+\n\s*+\S++(?:{_SPACE}++\S++){{3}}": read_xyz,
    rf"{_COMMENTS}data_": read_cif,
    r"^(ATOM  |HETATM).{24,25}[ \d-]{4}\.\d|^CRYST1": read_pdb,
    r"\A# FHI-aims file written by OVITO": read_aims,
}
# ASE's readers for these names guess elements or units, so ours take their place.
_BY_NAME: dict[str | None, Reader] = {
    "extxyz": read_xyz,
    "xyz": read_xyz,
    "lammps-data": read_data,
    "lammps-dump-text": read_dump,
    "proteindatabank": read_pdb,
    "vasp": read_poscar,
    "cif": read_cif,
    "aims": read_aims,
    "netcdftrajectory": read_netcdf,
}


def read_snapshots(
    path: Path, types: Sequence[str] | None, wants_details: bool
) -> Generator[Snapshot, None, None]:
    with open_text(path) as file:
        source = NumberedLines(path, file, types, wants_details)
        snapshots = _reader_for(source)(source)
        while (snapshot := _next_checked(source, snapshots)) is not None:
            yield snapshot
            source.frame += 1
    if source.frame == 0:
        raise InputError(f"{path} holds no atoms. Give a structure file, such as extended XYZ.")


def _reader_for(source: NumberedLines) -> Reader:
    if not source.head.strip():
        raise source.fail("the file is empty")
    if source.head.count("\0", 0, 1000) < 8:  # else it is binary
        if is_poscar(source.head.split("\n", 8)):
            is_run = re.search(r"(?i)^\s*+direct configuration", source.head, re.MULTILINE)
            return partial(read_named, name="vasp-xdatcar") if is_run else read_poscar
        for sign, reader in _SIGNS.items():
            if re.search(sign, source.head, re.MULTILINE):
                return reader
    name = ase_format(source.path)
    if is_binary(source.head) and (name is None or is_text_format(name)):
        raise source.fail("it is a binary file, and its format is not recognised", GIVE_A_FORMAT)
    if name in _BY_NAME:
        return _BY_NAME[name]
    if name is None and re.match(r"\s*+\d++\s", source.head):
        return read_xyz
    if name is None or name == "lammps-dump-binary":
        raise source.fail("its format is not recognised", GIVE_A_FORMAT)
    return partial(read_named, name=name)


@np.errstate(all="ignore")  # what overflows is refused below
def _next_checked(source: NumberedLines, snapshots: Iterator[Snapshot]) -> Snapshot | None:
    if (snapshot := next(snapshots, None)) is None:
        return None
    if len(snapshot.numbers) > MOST_ATOMS:
        problem = f"{len(snapshot.numbers)} atoms are over the limit of {MOST_ATOMS}"
        raise source.fail(problem, "Use a smaller system.", 0)
    if not np.isfinite(snapshot.cell).all():
        raise source.fail(f"the cell {snapshot.cell.tolist()} is not finite", "Correct it.", 0)
    if not np.isfinite(snapshot.positions).all():
        atom = int(np.argmin(np.isfinite(snapshot.positions).all(axis=1)))
        problem = f"atom {atom} is at {snapshot.positions[atom].tolist()}"
        raise source.fail(problem, "Give finite positions.", 0)
    return snapshot
