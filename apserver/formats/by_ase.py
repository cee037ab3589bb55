"""The formats that ASE reads."""

import io
import logging
import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from apserver.errors import InputError
from apserver.formats.snapshot import CHECK_FILE, NumberedLines, Snapshot
from apserver.formats.text import read_text

GIVE_A_FORMAT = (
    "Give extended XYZ, i-PI's xyz, pdb or checkpoint, POSCAR, CIF, a LAMMPS data file or text "
    "dump, or a file that ASE knows by its suffix."
)
_GUESSED = (
    f"That format is only a guess. If it is right, check that the file is complete. {GIVE_A_FORMAT}"
)
MOST_READS_AT_END = 1000


class _Finite(io.TextIOWrapper):
    """Some of ASE's readers look for a keyword for ever in a file that lacks it."""

    _reads_at_end = 0

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        line = super().readline(size)
        self._reads_at_end = 0 if line else self._reads_at_end + 1
        if self._reads_at_end > MOST_READS_AT_END:
            raise EOFError("the file ends before a section that is needed")
        return line


def ase_format(path: Path) -> str | None:
    """Return what ASE takes a file for, by its name and its first bytes."""
    from ase.io.formats import filetype, ioformats  # most of a second

    try:
        name = filetype(_absolute(path))
    except Exception:  # ASE raises many kinds for a bad file
        return None
    return str(name) if name in ioformats else None


def is_text_format(name: str) -> bool:
    from ase.io.formats import ioformats

    return bool(ioformats[name].acceptsfd and not ioformats[name].isbinary)


def read_named(source: NumberedLines, name: str) -> Iterator[Snapshot]:
    """ASE knows neither byte-order marks nor UTF-16, so it is given a plain copy of such a file."""
    if source.encoding == "utf-8":
        return _read_guessed(source, _absolute(source.path), name)
    return read_copy(source, read_text(source.path), name)


def read_copy(source: NumberedLines, text: str, name: str) -> Iterator[Snapshot]:
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / "copy").write_text(text, encoding="utf-8")
        yield from _read_guessed(source, str(copy), name)


def _read_guessed(source: NumberedLines, path: str, name: str) -> Iterator[Snapshot]:
    from ase.io.formats import open_with_compression

    if not is_text_format(name):
        yield from frames_of(source, path, name, _GUESSED)
        return
    with _Finite(open_with_compression(path, "rb"), "utf-8") as file:
        yield from frames_of(source, file, name, _GUESSED)


def frames_of(
    source: NumberedLines, file: Any, name: str, remedy: str = CHECK_FILE
) -> Iterator[Snapshot]:
    import ase.io

    frames = ase.io.iread(file, ":", format=name, parallel=False, do_not_split_by_at_sign=True)
    return snapshots_of(source, frames, name, remedy)


def snapshots_of(
    source: NumberedLines, frames: Iterator[Any], name: str, remedy: str = CHECK_FILE
) -> Iterator[Snapshot]:
    """Turn ASE's exceptions and warnings into messages that name the file."""
    source.line = 0  # ASE does not say where it fails
    atoms = _next(source, frames, name, remedy)
    while atoms is not None:
        snapshot, failure = Snapshot.of(atoms), None
        source.frame += 1
        try:
            atoms = _next(source, frames, name, remedy)
        except InputError as error:  # it concerns only those who want the next frame
            failure = error
        source.frame -= 1
        snapshot.has_next = atoms is not None
        yield snapshot
        if failure is not None:
            raise failure


def _next(source: NumberedLines, frames: Iterator[Any], name: str, remedy: str) -> Any:
    try:
        with warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always")
            atoms = next(frames, None)
    except Exception as error:  # ASE's readers raise many kinds for a bad file
        problem = f"{type(error).__name__}: {str(error)[:200]}".rstrip(": .")
        raise source.fail(f"as {name}, it gives {problem}", remedy) from None
    for remark in remarks:
        if str(remark.message).startswith("Wrong number"):  # of values in a CIF's row
            raise source.fail(f"ASE drops a row ({str(remark.message)[:200]})")
        if remark.category is UserWarning:
            source.note(f"ASE says: {str(remark.message)[:200]}", logging.WARNING)
    return atoms if atoms is not None and len(atoms) else None


def _absolute(path: Path) -> str:
    """ASE takes a relative name that starts with mysql or postgres for a database."""
    return os.path.abspath(os.path.expanduser(path))
