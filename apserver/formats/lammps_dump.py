"""A LAMMPS text dump, of style atom or custom."""

import logging
from collections.abc import Iterator

import numpy as np

from apserver.formats.elements import for_each_kind, of_type
from apserver.formats.lammps import sorted_by_id, velocity_unit
from apserver.formats.numerals import to_whole
from apserver.formats.snapshot import NumberedLines, Snapshot
from apserver.formats.table import DETAIL, NUMBER, WHOLE, WORD, Column, Table, read_table, vectors
from apserver.runtime.arrays import Flags, Floats, Ints

_POSITIONS = ("", "s", "u", "su")  # the endings of x, y and z: s is scaled, u is unwrapped
_VELOCITY = ("vx", "vy", "vz")
_COMPUTED = ("c_", "f_", "v_", "d_", "d2_", "i_", "i2_")


def read_dump(source: NumberedLines) -> Iterator[Snapshot]:
    per_velocity = velocity_unit(source, "metal")
    count, box, info = None, None, {}
    while source.upcoming() is not None:
        item, *words = source.next_line("an ITEM").split()
        if item != "ITEM:" or not words:
            raise source.fail(f"found {item[:40]!r} in place of an ITEM line")
        if words[:2] == ["BOX", "BOUNDS"]:
            box = _box(source, words[2:])
        elif words[0] != "ATOMS":
            value = source.next_line(f"the value of {words[0][:20]}").strip()
            if words[:3] == ["NUMBER", "OF", "ATOMS"]:
                count = source.atom_count(value)
            elif words[0] == "UNITS":
                per_velocity = velocity_unit(source, value)
            elif words[0] == "TIMESTEP":
                info = {"timestep": to_whole(value)}
        elif count is None or box is None:
            raise source.fail("ITEM: ATOMS comes before NUMBER OF ATOMS or BOX BOUNDS")
        elif count == 0:
            return
        else:
            snapshot = _atoms(source, count, words[1:], box, per_velocity)
            following = source.upcoming()
            if following is not None and not "ITEM:".startswith(following.split()[0]):
                problem = f"more atoms follow than the {count} announced"
                raise source.fail(problem, "Correct NUMBER OF ATOMS.", source.line + 1)
            snapshot.info, snapshot.has_next = info, following is not None
            yield snapshot
            if following is None:
                return
            count, box, info = None, None, {}
    raise source.fail("the file ends before ITEM: ATOMS")


def _box(source: NumberedLines, words: list[str]) -> tuple[Floats, Floats, Flags]:
    """Return the origin, the rows of the cell and the periodicity."""
    flags = [word for word in words if len(word) == 2 and set(word) <= set("pfsm")]
    if len(flags) not in (0, 3):
        raise source.fail(f"BOX BOUNDS has {' '.join(flags)[:40]!r}, not three flags such as pp")
    if not flags:
        source.note(
            "BOX BOUNDS has no flags such as pp, so no direction is periodic", logging.WARNING
        )
    periodic = np.array([flag == "pp" for flag in flags or ["ff"] * 3])
    width = 4 if "abc" in words else 3 if "xy" in words else 2
    rows = np.array(
        [source.numbers(source.next_line("the box").split(), width, "the box") for _ in range(3)]
    )
    if width == 4:
        return rows[:, 3], rows[:, :3].copy(), periodic
    xy, xz, yz = rows[:, 2] if width == 3 else np.zeros(3)
    # The bounds are those of the upright box around the tilted one.
    low = rows[:, 0] - [min(0, xy) + min(0, xz), min(0, yz), 0]
    sides = rows[:, 1] - rows[:, 0] - [abs(xy) + abs(xz), abs(yz), 0]
    if (sides[periodic] <= 0).any():
        raise source.fail(f"the box has the sides {sides.tolist()}", "Correct BOX BOUNDS.")
    return low, np.array([[sides[0], 0, 0], [xy, sides[1], 0], [xz, yz, sides[2]]]), periodic


def _atoms(
    source: NumberedLines,
    count: int,
    names: list[str],
    box: tuple[Floats, Floats, Flags],
    per_velocity: float,
) -> Snapshot:
    origin, cell, periodic = box
    ending = next((e for e in _POSITIONS if all(x + e in names for x in "xyz")), None)
    if ending is None:
        raise source.fail("ITEM: ATOMS has no positions", "Dump x y z, xu yu zu or xs ys zs.")
    axes = tuple(x + ending for x in "xyz")
    table = read_table(source, count, _columns(source, names, axes), len(names))
    if "id" in table:
        table = sorted_by_id(source, table)
    else:
        source.note("there is no id column, so atoms are in the file's order", logging.WARNING)
    positions = vectors(table, axes)
    if "s" in ending:
        positions = origin + positions @ cell
    snapshot = Snapshot(_elements(source, table), positions, cell, periodic)
    if all(name in table for name in _VELOCITY):
        snapshot.arrays["velocities"] = vectors(table, _VELOCITY) * per_velocity
    if source.wants_details:
        kept = (name for name in table if name.startswith((*_COMPUTED, "type")))
        snapshot.arrays |= {name: table[name] for name in kept}
    return snapshot


def _columns(source: NumberedLines, names: list[str], axes: tuple[str, ...]) -> dict[str, Column]:
    first = dict(zip(names, (source.upcoming() or "").split(), strict=False))
    kinds = dict.fromkeys((*axes, "mass"), NUMBER) | {
        "id": WHOLE,
        "element": WORD,
        "typelabel": WORD,
    }
    kinds["type"] = WHOLE if to_whole(first.get("type", "1")) is not None else WORD
    if source.wants_details:
        others = (name for name in names if name.startswith(_COMPUTED) or name in _VELOCITY)
        kinds |= dict.fromkeys(others, DETAIL)
    return {name: (place, kinds[name]) for place, name in enumerate(names) if name in kinds}


def _elements(source: NumberedLines, table: Table) -> Ints:
    has_types = "type" in table and table["type"].dtype == WHOLE
    label = next((name for name in ("typelabel", "element", "type") if name in table), None)
    label = None if has_types and label == "type" else label
    if not (has_types or label or "mass" in table):
        raise source.fail("ITEM: ATOMS has no type, element or mass", "Dump one of them.", 0)

    def element_of(_: object, line: int) -> int:
        row = int(np.argmax(table["line"] == line))
        kind = int(table["type"][row]) if has_types else None
        mass = float(table["mass"][row]) if "mass" in table else None
        return of_type(source, kind, line, str(table[label][row]) if label else None, mass)

    kinds = table["type" if has_types else label or "mass"]
    return for_each_kind(source, kinds, table["line"], element_of)
