"""Read funcfl, setfl and Finnis-Sinclair files as LAMMPS does, telling them apart by content."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from apserver.errors import InputError
from apserver.formats.text import read_text
from apserver.models.eam.funcfl import Funcfl, mix, read_funcfl
from apserver.models.eam.lines import LayoutError, Lines, is_element_line, is_grid
from apserver.models.eam.setfl import names_elements, read_setfl_or_fs
from apserver.models.eam.tables import EamFile

log = logging.getLogger(__name__)

PER_EV = {"metal": 1.0, "real": 23.060549}
SETFL_COMMENTS, FUNCFL_COMMENTS = 3, 1  # lines
LONGEST_HEADER = 1000  # lines


def looks_like_eam(text: str) -> bool:
    """Look for the grid line (Nrho, drho, Nr, dr, cutoff) among the first lines."""
    number = r"[ \t]+[-+.\deEdD]+"
    grid = rf"^[ \t]*\d+{number}[ \t]+\d+{number}{number}[ \t]*(#.*)?$"
    return bool(re.search(grid, text[:4000], re.MULTILINE))


def read_eam(*paths: Path) -> EamFile:
    return parse_eam(paths, [read_text(path) for path in paths])


def parse_eam(paths: Sequence[Path], texts: Sequence[str]) -> EamFile:
    """Read one file of any layout, or one funcfl file for each element of an alloy."""
    path, other_paths = paths[0], tuple(paths[1:])
    parts = [_read_one(each, text) for each, text in zip(paths, texts, strict=True)]
    funcfl = [part for part in parts if isinstance(part, Funcfl)]
    for each, part in zip(paths, parts, strict=True):
        if other_paths and isinstance(part, EamFile):
            raise InputError(
                f"{each} is a setfl or fs file, and only funcfl files can be mixed. "
                "Give fast.file as one file that covers every element."
            )
    names = " and ".join(map(str, paths))
    with np.errstate(over="ignore", invalid="ignore"):  # a result that uses such a value is refused
        file = parts[0] if isinstance(parts[0], EamFile) else mix(funcfl, names)
    return replace(file, path=path, other_paths=other_paths, text="\n".join(texts))


def _read_one(path: Path, text: str) -> EamFile | Funcfl:
    if not text.strip():
        raise LayoutError(path, 1, "the file ends within the header, as it is empty")
    rows = text.split("\n")
    if (skip := _find_header(rows)) is None:
        # Read on from the usual place, to say what is wrong there.
        is_setfl = names_elements(Lines(path, rows, SETFL_COMMENTS).words("the header"))
        skip = SETFL_COMMENTS if is_setfl else FUNCFL_COMMENTS
    per_ev = _units(path, rows[:skip])
    part: EamFile | Funcfl
    if names_elements(Lines(path, rows, skip).words("the header")):
        file, lines = read_setfl_or_fs(path, rows, skip)
        part = replace(file, embedding=file.embedding / per_ev, pair=file.pair / per_ev)
    else:
        part = read_funcfl(lines := Lines(path, rows, skip), per_ev)
    if left := len(lines.numbers_left()):
        log.warning(
            "%s has %d more values after its last table, which ends on line %d. They are ignored, "
            "as in LAMMPS. If an earlier table is too long, those after it are read shifted: "
            "check the tables against the grid line.",
            *(path, left, lines.line),
        )
    return part


def _find_header(text: list[str]) -> int | None:
    """Return the number of comment lines, which people add to and remove from."""
    split = (line.partition("#")[0].split()[:200] for line in text[:LONGEST_HEADER])
    rows = [(index, words) for index, words in enumerate(split) if words]
    for skip, fits in ((SETFL_COMMENTS, names_elements), (FUNCFL_COMMENTS, is_element_line)):
        first = [words for index, words in rows if index >= skip][:2]
        if len(first) == 2 and fits(first[0]) and is_grid(first[1]):
            return skip
    for (index, words), (_, following) in pairwise(rows):
        if is_grid(following):
            return index if names_elements(words) or is_element_line(words) else None
    return None


def _units(path: Path, comments: list[str]) -> float:
    """Return the file's units of energy in one eV."""
    tags = [re.search(r"UNITS:\s*(\S+)", line) for line in comments if line.strip()]
    units = tags[0][1] if tags and tags[0] else "metal"
    if units not in PER_EV:
        raise InputError(f"{path} has UNITS: {units[:40]}. Convert it to metal or real units.")
    if not (tags and tags[0]) and any(tag and tag[1] == "real" for tag in tags):
        raise InputError(
            f"{path} has UNITS: real below its first line, where LAMMPS does not see it. Move it "
            "to the first line if the energies are in kcal/mol, or remove it if they are in eV."
        )
    return PER_EV[units]
