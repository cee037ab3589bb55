"""A LAMMPS data file."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from apserver.formats.elements import for_each_kind, of_type
from apserver.formats.lammps import sorted_by_id, velocity_unit
from apserver.formats.numerals import to_number, to_whole
from apserver.formats.snapshot import NumberedLines, Snapshot
from apserver.formats.table import NUMBER, WHOLE, WORD, Table, read_table, vectors
from apserver.runtime.arrays import Floats, Ints

LAYER = 4.0  # Å below a face, which holds the neighbours of its atoms
TOUCHING = 0.85  # of the shortest bond

# For each atom style: the places of the type and of x, and the columns before the image flags.
STYLES = {
    **dict.fromkeys(("atomic", "apip"), (1, 2, 5)),
    **dict.fromkeys(("molecular", "bond", "angle"), (2, 3, 6)),
    "charge": (1, 3, 6),
    "full": (2, 4, 7),
    "sphere": (1, 4, 7),
    "dipole": (1, 3, 9),
    "spin": (1, 2, 9),
}
_BOX = {"xlo xhi": 2, "ylo yhi": 2, "zlo zhi": 2, "xy xz yz": 3}
_GENERAL_BOX = {"avec": 3, "bvec": 3, "cvec": 3, "abc origin": 3}
_OTHER_COUNT = re.compile(r"[a-z]+s|[a-z]+ types|extra [a-z]+ per atom")
_NAME_STYLE = "Name the style after the heading, as in `Atoms # charge`."


@dataclass
class DataFile:
    """The atoms are in the order of their ids."""

    ids: Ints
    types: Ints
    positions: Floats  # as written
    origin: Floats  # (3,) of the box
    snapshot: Snapshot  # with the image flags applied


@dataclass
class _Types:
    """What a data file says of its atom types."""

    labels: dict[int, str] = field(default_factory=dict)
    masses: dict[str, tuple[float, str | None]] = field(default_factory=dict)  # with the comment


def read_data(source: NumberedLines) -> Iterator[Snapshot]:
    data = read_data_file(source)
    source.note("a data file does not state its periodicity; all three directions are periodic")
    _warn_if_shrink_wrapped(source, data.positions, data.origin, data.snapshot.cell)
    yield data.snapshot


def read_data_file(source: NumberedLines, style: str | None = None) -> DataFile:
    """`style` is the atom style, if it is known from elsewhere."""
    title = source.next_line("the title")
    stated = re.search(r"\bunits = (\w+)", title)
    per_velocity = velocity_unit(source, stated[1] if stated else "metal")
    count, origin, cell = _header(source)
    known, sections = _Types(), dict[str, Table]()
    while source.upcoming() is not None:
        heading, _, comment = source.next_line("a section").partition("#")
        name = " ".join(heading.split())
        if name == "Atoms" and name not in sections:
            sections[name] = _atoms(source, count, style or comment)
        elif name == "Velocities":
            columns = {"id": (0, WHOLE), **{f"v{x}": (k, NUMBER) for k, x in enumerate("xyz", 1)}}
            wanted = columns if source.wants_details else {"id": columns["id"]}
            sections[name] = sorted_by_id(source, read_table(source, count, wanted, 4))
        elif name == "Atoms" or to_number(name.split()[0]) is not None:
            problem = f"more atoms follow than the {count} announced"
            raise source.fail(problem, "Correct the number of atoms.")
        else:
            _other_section(source, name, known)
    if "Atoms" not in sections:
        raise source.fail("there is no Atoms section")
    data = _assemble(source, sections["Atoms"], known, origin, cell)
    if "Velocities" in sections and source.wants_details:
        velocities = vectors(sections["Velocities"], ("vx", "vy", "vz"))
        data.snapshot.arrays["velocities"] = velocities * per_velocity
    return data


def _header(source: NumberedLines) -> tuple[int, Floats, Floats]:
    """Return the number of atoms, the box's origin and its rows."""
    count, box = None, {"xy xz yz": [0.0] * 3, "abc origin": [0.0] * 3}
    while (line := source.upcoming()) is not None and not line.lstrip()[0].isalpha():
        words = source.next_line("the header").partition("#")[0].split()
        if words[1:] == ["atoms"]:
            count = source.atom_count(words[0])
        for name, size in (_BOX | _GENERAL_BOX).items():
            if words[-len(name.split()) :] == name.split():
                if len(values := words[: -len(name.split())]) > size:
                    raise source.fail(f"{name} has {len(values)} values and not {size}")
                box[name] = source.numbers(values, size, name)
                break
        else:
            if not _OTHER_COUNT.fullmatch(" ".join(words[1:])):
                raise source.fail(f"{' '.join(words)[:60]!r} is no line of a data file's header")
    is_general = "avec" in box
    missing = [name for name in (_GENERAL_BOX if is_general else _BOX) if name not in box]
    if not count or missing:
        raise source.fail(f"the header gives no {missing[0] if count else 'atoms'}")
    if is_general:
        return count, np.array(box["abc origin"]), np.array([box[f"{v}vec"] for v in "abc"])
    low, high = np.array([box[f"{x}lo {x}hi"] for x in "xyz"]).T
    if (high <= low).any():
        raise source.fail(f"the box runs from {low.tolist()} to {high.tolist()}", "Correct it.")
    cell = np.diag(high - low)
    cell[np.tril_indices(3, -1)] = box["xy xz yz"]
    return count, low, cell


def _atoms(source: NumberedLines, count: int, hint: str) -> Table:
    first = (source.upcoming() or "").partition("#")[0].split()
    style = (hint.split() or [""])[0].removesuffix("/kk").lower()
    at_type, at_x, width = _layout(source, style, first)
    has_images = len(first) == width + 3
    columns = {"id": (0, WHOLE), "type": (at_type, WHOLE if to_whole(first[at_type]) else WORD)}
    columns |= {x: (at_x + k, NUMBER) for k, x in enumerate("xyz")}
    if has_images:
        columns |= {f"i{x}": (width + k, WHOLE) for k, x in enumerate("xyz")}
    return sorted_by_id(source, read_table(source, count, columns, len(first)))


def _layout(source: NumberedLines, style: str, row: list[str]) -> tuple[int, int, int]:
    line = source.line + 1
    if not row:
        raise source.fail("the file ends before the first atom")
    if style == "hybrid" and len(row) >= 5:  # the styles' own columns hide any image flags
        return 1, 2, len(row)
    if style not in STYLES:
        if len(row) in (6, 9) and to_whole(row[2]) and row[2].isdecimal():
            raise source.fail(
                "the columns fit both atom styles charge and molecular", _NAME_STYLE, line
            )
        style = {5: "atomic", 8: "atomic", 6: "charge", 9: "charge", 7: "full", 10: "full"}.get(
            len(row), ""
        )
    if not style or len(row) - STYLES[style][2] not in (0, 3):
        problem = (
            f"{len(row)} columns do not fit {f'atom style {style}' if style else 'any atom style'}"
        )
        raise source.fail(problem, _NAME_STYLE, line)
    return STYLES[style]


def _other_section(source: NumberedLines, name: str, known: _Types) -> None:
    """Take the rows up to the next heading, and note what they say of the types."""
    while (line := source.upcoming()) is not None:
        text, _, comment = line.partition("#")
        words = text.split()
        is_mass = name == "Masses" and len(words) == 2 and words[1][0] in "0123456789.+-"
        if words[0][0].isalpha() and not is_mass:
            return
        source.next_line(name)
        if name == "Masses":
            (mass,) = source.numbers(words[1:], 1, "a mass")
            kind = to_whole(words[0])
            label = comment.split()[0] if len(comment.split()) == 1 else None
            known.masses[words[0] if kind is None else str(kind)] = mass, label
        elif name == "Atom Type Labels" and len(words) > 1:
            known.labels[to_whole(words[0]) or 0] = words[1]


def _assemble(
    source: NumberedLines, table: Table, known: _Types, origin: Floats, cell: Floats
) -> DataFile:
    def type_of(word: str, line: int) -> int:
        kinds = (kind for kind, label in known.labels.items() if label == word)
        if not (kind := to_whole(word) or next(kinds, 0)):
            raise source.fail(f"the type {word!r} is not under Atom Type Labels", "Add it.", line)
        return kind

    def mass_of(kind: int) -> tuple[float | None, str | None]:
        return known.masses.get(str(kind)) or known.masses.get(
            known.labels.get(kind, ""), (None, None)
        )

    def element_of(kind: int, line: int) -> int:
        mass, comment = mass_of(kind)
        return of_type(source, kind, line, known.labels.get(kind, comment), mass)

    types = table["type"]
    if types.dtype != WHOLE:
        types = for_each_kind(source, types, table["line"], type_of)
    numbers = for_each_kind(source, types, table["line"], element_of)
    positions = vectors(table, "xyz")
    images = vectors(table, ("ix", "iy", "iz")) if "ix" in table else np.zeros((1, 3), np.int64)
    snapshot = Snapshot(numbers, positions + images @ cell, cell, np.ones(3, np.bool_))
    if source.wants_details:
        snapshot.arrays = {"id": table["id"], "type": types}
        kinds, places = np.unique(types, return_inverse=True)
        if all(masses := [mass_of(kind)[0] for kind in kinds.tolist()]):
            snapshot.arrays["masses"] = np.array(masses)[places]
    return DataFile(table["id"], types, positions, origin, snapshot)


def _warn_if_shrink_wrapped(
    source: NumberedLines, positions: Floats, origin: Floats, cell: Floats
) -> None:
    """`boundary s` leaves the same tiny gap at both faces, which then touch as periodic images.

    A periodic crystal may have atoms on both faces too, but those keep their distance.
    """
    sides = np.diag(cell)
    below, above = positions.min(axis=0) - origin, origin + sides - positions.max(axis=0)
    for axis in np.flatnonzero((np.abs(below - above) < 1e-6) & (np.abs(below) < 0.3)):
        if not _do_faces_touch(positions, cell, int(axis)):
            continue
        source.note(
            f"the box is shrink-wrapped along {'xyz'[axis]}, but a data file is read as periodic, "
            "which joins the two surfaces. Convert it with `apserver init --from-lammps`, or give "
            "a dump or extended XYZ file, which state the periodicity.",
            logging.WARNING,
        )


def _do_faces_touch(positions: Floats, cell: Floats, axis: int) -> bool:
    """Say if the atoms of one face come clearly closer to the other's images than to any atom."""
    from scipy.spatial import KDTree  # slow to import, and most files need no such look

    heights = positions[:, axis]
    top = positions[heights > heights.max() - LAYER]
    bottom = positions[heights < heights.min() + LAYER]
    others = np.delete(cell, axis, 0)
    shifts = np.array(list(product((-1, 0, 1), repeat=2))) @ others
    across = KDTree((bottom + cell[axis] + shifts[:, None]).reshape(-1, 3)).query(top)[0].min()
    inside = KDTree((top + shifts[:, None]).reshape(-1, 3)).query(top, 2)[0][:, 1].min()
    return bool(across < TOUCHING * inside)
