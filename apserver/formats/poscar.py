"""POSCAR and CONTCAR. ASE reads them, after checks that it does not make."""

import io
import re
from collections.abc import Iterator

from ase.data import chemical_symbols

from apserver.formats.by_ase import frames_of
from apserver.formats.elements import ADD_TYPES, of_name, of_type, type_number
from apserver.formats.numerals import to_number, to_whole
from apserver.formats.snapshot import NumberedLines, Snapshot
from apserver.formats.table import NUMBER, ROWS_AT_ONCE, read_table


def is_poscar(lines: list[str]) -> bool:
    rows = [words_of(line) for line in lines[1:8]]
    if len(rows) < 7 or not all(rows[:6]):
        return False
    numbers = [[to_number(word) is not None for word in row[:4]] for row in rows]
    counts = 4 if numbers[4][0] else 5
    return (
        numbers[0][0]
        and all(row in ([True] * 3, [True] * 3 + [False]) for row in numbers[1:4])
        and rows[counts][0].isdecimal()
        and "".join(rows[counts + 1])[:1].lower() in ("s", "d", "c", "k")
    )


def words_of(line: str) -> list[str]:
    return re.split("[!#]", line, maxsplit=1)[0].split()


def read_poscar(source: NumberedLines) -> Iterator[Snapshot]:
    title = source.next_line("the title")
    scale = words_of(source.next_line("the scale"))
    has_three = len(scale) > 2 and to_number(scale[1]) is not None
    header = [title, _joined(source.numbers(scale, 3 if has_three else 1, "the scale"))]
    for _ in range(3):
        header.append(_joined(source.numbers(source.next_line("the cell").split(), 3, "the cell")))
    symbols, counts = _elements(source)
    header += [" ".join(symbols)] * bool(symbols) + [" ".join(map(str, counts))]
    count = source.atom_count(str(sum(counts)))
    header.append(source.next_line("Direct or Cartesian"))
    if is_selective := header[-1].lstrip()[:1].lower() == "s":
        header.append(source.next_line("Direct or Cartesian"))
    if not header[-1].lstrip()[:1].isalpha():
        raise source.fail(f"found {header[-1].strip()[:40]!r} in place of Direct or Cartesian")
    source.kept = []
    columns = {axis: (k, NUMBER) for k, axis in enumerate("xyz")}
    table = read_table(source, count, columns, 6 if is_selective else 3)
    flags = [words[3:6] for line in source.kept if (words := line.partition("#")[0].split())]
    positions = zip(*(table[axis].tolist() for axis in "xyz"), flags, strict=False)
    rows = [" ".join([_joined([x, y, z]), *own]) for x, y, z, own in positions]
    source.kept, rest = None, source.take(1)
    if rest and len(words := rest[0].split()) > 2 and to_number(words[0]) is not None:
        raise source.fail(f"more atoms follow than the {count} announced", "Correct the counts.")
    while len(rest) < count + 10 and (lines := source.take(ROWS_AT_ONCE)):  # the velocities
        rest += lines
    file = io.StringIO("\n".join([*header, *rows, *(rest if source.wants_details else []), ""]))
    file.name = str(source.path)  # without symbols, ASE looks for a POTCAR beside the file
    remedy = {} if symbols else {"remedy": f"The file has no line of symbols. {ADD_TYPES}"}
    yield from frames_of(source, file, "vasp", **remedy)


def _elements(source: NumberedLines) -> tuple[list[str], list[int]]:
    """Return the symbols, which VASP 4 does not write, and the number of atoms of each."""
    words = words_of(source.next_line("the elements"))
    numbers = []
    if words and to_number(words[0]) is None:
        numbers = [of_name(source, _without_variant(word), source.line) for word in words]
        words = words_of(source.next_line("the numbers of atoms"))
    counts = [source.atom_count(word) for word in words if to_whole(word) is not None]
    if not sum(counts) or (numbers and len(numbers) != len(counts)):
        problem = f"found {' '.join(words)[:40]!r} in place of the number of atoms of each element"
        raise source.fail(problem)
    if not numbers and source.types is not None:
        numbers = [of_type(source, kind + 1, source.line) for kind in range(len(counts))]
    return [chemical_symbols[number] for number in numbers], counts


def _without_variant(word: str) -> str:
    """VASP 6 writes W_sv/1a2b3c, but in OVITO's Type_2 the ending counts."""
    return word if type_number(word) else re.split("[_/]", word)[0]


def _joined(values: list[float]) -> str:
    return " ".join(map(repr, values))
