"""An i-PI checkpoint or RESTART file. Each system is a frame, at the centroid of its beads."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError, XMLParser

import numpy as np

from apserver.formats.elements import for_each_kind, of_name
from apserver.formats.ipi_header import length_unit
from apserver.formats.numerals import shown, to_number
from apserver.formats.snapshot import NumberedLines, Snapshot
from apserver.formats.table import ROWS_AT_ONCE, SYMBOL
from apserver.runtime.arrays import Floats

LARGEST_CHECKPOINT = 1_000_000_000  # characters


def read_checkpoint(source: NumberedLines) -> Iterator[Snapshot]:
    systems = [
        system for system in _parse(source).iter("system") if system.find("beads/q") is not None
    ]
    source.line = 0  # from here on, errors name the field
    if not systems:
        raise source.fail(
            "this i-PI file has no positions under <system><beads><q>",
            "Give a checkpoint, or the structure file that <initialize> names.",
        )
    for system in systems:
        snapshot = _system(source, system)
        snapshot.has_next = system is not systems[-1]
        yield snapshot


def _parse(source: NumberedLines) -> Element:
    parser, size = XMLParser(), 0
    try:
        while lines := source.take(ROWS_AT_ONCE):
            text = "\n".join(lines) + "\n"
            if "<!DOCTYPE" in text:  # its entities could expand without bound
                raise source.fail("it has a DOCTYPE, which i-PI never writes", "Remove it.", 0)
            if (size := size + len(text)) > LARGEST_CHECKPOINT:
                problem = f"it is over the limit of {LARGEST_CHECKPOINT // 10**6} MB"
                raise source.fail(problem, "Give one frame of a trajectory instead.", 0)
            parser.feed(text)
        return parser.close()
    except ParseError as error:
        problem = f"it is not whole XML ({str(error).partition(':')[0]})"
        raise source.fail(problem, line=min(error.position[0], source.line)) from None


def _system(source: NumberedLines, system: Element) -> Snapshot:
    names = np.array(_text(source, system, "beads/names").replace(",", " ").split(), SYMBOL)
    positions = _lengths(source, system, "beads/q")
    if not len(names) or not len(positions) or len(positions) % (3 * len(names)):
        raise source.fail(f"<q> has {len(positions)} values for the {len(names)} atoms of <names>")
    beads = positions.reshape(-1, len(names), 3)
    stated = system.findall("beads")[0].attrib
    for name, count in (("natoms", len(names)), ("nbeads", len(beads))):
        if to_number(stated.get(name, str(count))) != count:
            raise source.fail(f"{name} is {stated[name][:20]!r}, but <names> and <q> give {count}")
    if len(beads) > 1:
        source.note(f"the centroid of the {len(beads)} beads is used")
    lines = np.zeros(len(names), np.int64)
    numbers = for_each_kind(source, names, lines, lambda *at: of_name(source, *at))
    return Snapshot(numbers, beads.mean(axis=0), _cell(source, system), np.ones(3, np.bool_))


def _cell(source: NumberedLines, system: Element) -> Floats:
    if len(values := _lengths(source, system, "cell")) != 9:
        raise source.fail(f"<cell> has {len(values)} values and not 9")
    return values.reshape(3, 3).T.copy()


def _text(source: NumberedLines, system: Element, name: str) -> str:
    if (element := system.find(name)) is None:
        raise source.fail(f"<system> has no {name}")
    if (mode := element.get("mode", "manual")) != "manual":
        raise source.fail(f"{name} has mode={mode[:20]!r}", "Give a checkpoint as i-PI writes it.")
    return (element.text or "").strip().strip("[]")


def _lengths(source: NumberedLines, system: Element, name: str) -> Floats:
    """Return an array's values in Å. It is split in pieces, since words take far more memory."""
    text, pieces, start = _text(source, system, name), [np.empty(0)], 0
    while start < len(text):
        end = text.find(",", start + 1_000_000) + 1 or len(text)
        words, start = text[start:end].replace(",", " ").split(), end
        values = [to_number(word) for word in words]
        if None in values:
            raise source.fail(
                f"found {shown(words[values.index(None)])} where {name} needs a finite number"
            )
        pieces.append(np.array(values, np.float64))
    return np.concatenate(pieces) * length_unit(source, system.findall(name)[0].get("units", ""))
