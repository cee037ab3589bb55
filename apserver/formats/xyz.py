"""XYZ: extended, with i-PI's comment line, or plain."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from ase.data import chemical_symbols

from apserver.formats.elements import for_each_kind, of_name
from apserver.formats.ipi_header import convert_units, has_ipi_cell, ipi_geometry
from apserver.formats.numerals import to_number, to_whole
from apserver.formats.snapshot import NumberedLines, Snapshot
from apserver.formats.table import NUMBER, SYMBOL, WHOLE, Column, Table, read_table, vectors
from apserver.runtime.arrays import Flags, Floats, Ints

MOST_COLUMNS = 100_000

_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_PAIR = re.compile(
    rf"""(?<!\w)(\w++|"\w++")\s*+=\s*+({_QUOTED}|'[^']*+'|\{{[^=}}]*+}}|\[[^=]*]|\S++)|{_QUOTED}"""
)
_FLAGS = dict.fromkeys(("t", "true", "1"), True) | dict.fromkeys(("f", "false", "0"), False)


def read_xyz(source: NumberedLines) -> Iterator[Snapshot]:
    while source.upcoming() is not None:
        count = source.atom_count(source.next_line("the number of atoms").split()[0])
        if count == 0:
            return
        comment = source.next_line("the comment line")
        source.kept = [str(count), comment] if source.wants_details else None
        snapshot = _frame(source, count, comment)
        source.kept = None
        following = (source.upcoming() or "").split()
        if len(following) > 3 and None not in map(to_number, following[1:4]):
            problem = f"more atoms follow than the {count} announced"
            raise source.fail(problem, "Correct the number of atoms.", source.line + 1)
        snapshot.has_next = bool(following) and bool(to_whole(following[0]))
        yield snapshot


def _frame(source: NumberedLines, count: int, comment: str) -> Snapshot:
    pairs = ((key.strip('"').lower(), value) for key, value in _PAIR.findall(comment))
    keys = {key: value for key, value in pairs if key in ("lattice", "pbc", "properties")}
    is_ipi = "lattice" not in keys and has_ipi_cell(comment)
    comment_line = source.line
    cell, periodic = _lattice(source, keys), _periodicity(source, keys)
    if is_ipi:
        cell, rotation = ipi_geometry(source, comment)
    elif "lattice" not in keys and periodic is not None and periodic.any():
        raise source.fail("pbc is periodic, but Lattice is missing", "Add it to this line.")
    table = read_table(source, count, *_columns(source, keys.get("properties")))
    snapshot = Snapshot(_numbers(source, table), vectors(table, "xyz"), cell, periodic)
    if is_ipi:
        if rotation is not None:
            snapshot.positions = snapshot.positions @ rotation
        snapshot.periodic = np.ones(3, np.bool_) if periodic is None else periodic
        convert_units(source, snapshot, comment, "atomic_unit", comment_line)
        return snapshot
    kept, source.kept = source.kept, None
    _read_vec_lines(source, snapshot)
    if kept is not None:
        _add_details(snapshot, kept)
    return snapshot


def _items(value: str) -> list[str]:
    return re.findall(r"""[^\s,"'\[\]{}]+""", value)


def _lattice(source: NumberedLines, keys: dict[str, str]) -> Floats:
    if "lattice" not in keys:
        return np.zeros((3, 3))
    if len(words := _items(keys["lattice"])) != 9:
        problem = f"Lattice is {keys['lattice'][:120]}, with {len(words)} values and not 9"
        raise source.fail(
            problem, 'Write Lattice="ax ay az bx by bz cx cy cz", with decimal points.'
        )
    return np.reshape(source.numbers(words, 9, "Lattice"), (3, 3))


def _periodicity(source: NumberedLines, keys: dict[str, str]) -> Flags | None:
    if "pbc" not in keys:
        return np.ones(3, np.bool_) if "lattice" in keys else None
    flags = [_FLAGS.get(word.strip(".").lower()) for word in _items(keys["pbc"])]
    if len(flags) not in (1, 3) or None in flags:
        raise source.fail(f"pbc is {keys['pbc'][:40]}", 'Write three flags, as in pbc="T T F".')
    return np.resize(np.array(flags, np.bool_), 3)


def _columns(source: NumberedLines, properties: str | None) -> tuple[dict[str, Column], int]:
    """Return the columns that are needed, and the number of all."""
    text = (properties or "species:S:1:pos:R:3").strip("\"'")
    fields = text.split(":")
    places: dict[tuple[str, int], int] = {}
    width = 0
    for name, size in zip(fields[0::3], map(to_whole, fields[2::3]), strict=False):
        if size is None or not 0 < size <= MOST_COLUMNS - width:
            places.clear()
            break
        places.setdefault((name if name == "Z" else name.lower(), size), width)
        width += size
    start = places.get(("pos", 3), places.get(("positions", 3)))
    names = ("Z", "numbers", "species", "symbols", "element", "type")
    name = next((name for name in names if (name, 1) in places), "")
    if start is None or not name:
        problem = f"Properties is {text[:120]!r}, which does not give elements and positions"
        raise source.fail(problem, "It needs species:S:1 and pos:R:3.")
    element = (
        {"Z": (places[name, 1], WHOLE)}
        if name in names[:2]
        else {"species": (places[name, 1], SYMBOL)}
    )
    return element | {axis: (start + k, NUMBER) for k, axis in enumerate("xyz")}, width


def _numbers(source: NumberedLines, table: Table) -> Ints:
    if "species" in table:
        names = table.pop("species")
        return for_each_kind(source, names, table["line"], lambda *at: of_name(source, *at))
    if len(wrong := np.flatnonzero((table["Z"] < 0) | (table["Z"] >= len(chemical_symbols)))):
        problem = f"Z is {table['Z'][wrong[0]]}, which is no atomic number"
        raise source.fail(problem, "Correct the line.", int(table["line"][wrong[0]]))
    return table["Z"]


def _read_vec_lines(source: NumberedLines, snapshot: Snapshot) -> None:
    """AMS writes the cell after the atoms, as VEC1 to VEC3."""
    for axis in range(3):
        if (source.upcoming() or "").split()[:1] != [f"VEC{axis + 1}"]:
            return
        snapshot.cell[axis] = source.numbers(source.next_line("VEC").split()[1:], 3, "VEC")
        snapshot.periodic = np.arange(3) <= axis


def _add_details(snapshot: Snapshot, lines: list[str]) -> None:
    """Have ASE read the other columns and keys, if it reads the frame as we do."""
    from ase.io.extxyz import read_xyz as read_with_ase

    rows = [row for line in lines[2:] if (row := line.partition("#")[0]).strip()]
    with suppress(Exception), warnings.catch_warnings():  # ASE raises many kinds
        warnings.simplefilter("ignore")
        atoms = next(read_with_ase(io.StringIO("\n".join([*lines[:2], *rows, ""])), 0))
        if (atoms.numbers == snapshot.numbers).all() and (
            atoms.positions == snapshot.positions
        ).all():
            atoms.cell = snapshot.cell
            atoms.pbc = False if snapshot.periodic is None else snapshot.periodic
            snapshot.atoms = atoms
