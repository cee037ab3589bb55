"""The cell and the units that i-PI writes in the comment of an xyz or pdb file."""

import logging
import math
import re

import numpy as np
from ase.data import covalent_radii

from apserver.formats.snapshot import NumberedLines, Snapshot
from apserver.formats.units import BOHR
from apserver.runtime.arrays import Floats

SAMPLE = 16  # atoms whose nearest neighbour tests an assumed unit
SHORTEST_BOND = 0.62  # of the two covalent radii; Å taken for bohr gives 0.53 of a real bond

_CELL = re.compile(r"CELL[(\[{](abcABC|H|GENH)[)\]}]:")
_TAG = re.compile(r"(?<!\w)(\w++)\{([\w/]*)}")
_POSITIONS = ("positions", "x_centroid", "x_centroid_even", "x_centroid_odd")
_LENGTHS = {
    "": BOHR,
    "automatic": BOHR,
    "atomic_unit": BOHR,
    "angstrom": 1,
    "ase": 1,
    "meter": 1e10,
}
_PREFIXES = {"": 1, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12, "femto": 1e-15}


def has_ipi_cell(comment: str) -> bool:
    return _CELL.search(comment) is not None


def ipi_geometry(source: NumberedLines, comment: str) -> tuple[Floats, Floats | None]:
    """Return the cell's rows in the file's unit, and the rotation that i-PI gives the positions."""
    kind, rest = _CELL.split(comment, 1)[1:]
    values = source.numbers(rest.split(), 6 if kind == "abcABC" else 9, f"CELL({kind})")
    if kind == "abcABC":
        return cell_of(source, values), None
    matrix = np.reshape(values, (3, 3))
    if kind == "H":
        return matrix.T.copy(), None
    try:  # a along x and b in the xy plane
        upright = np.linalg.cholesky(matrix @ matrix.T)
        return upright, np.linalg.solve(matrix, upright)
    except np.linalg.LinAlgError:
        raise source.fail("the vectors of CELL(GENH) span no volume", "Correct them.") from None


def cell_of(source: NumberedLines, parameters: list[float]) -> Floats:
    """Return the rows of the cell with three lengths and three angles in degrees."""
    cos_a, cos_b, cos_c = (0.0 if x == 90 else math.cos(math.radians(x)) for x in parameters[3:])
    sin_c = math.sin(math.radians(parameters[5]))
    y = (cos_a - cos_b * cos_c) / sin_c if sin_c > 1e-9 else 1.0
    if min(parameters) <= 0 or (z2 := 1 - cos_b**2 - y**2) <= 0:
        raise source.fail(f"no cell has the lengths and angles {parameters}", "Correct them.")
    directions = np.array([[1, 0, 0], [cos_c, sin_c, 0], [cos_b, y, math.sqrt(z2)]])
    return np.asarray(directions * np.array(parameters[:3])[:, None])


def length_unit(source: NumberedLines, name: str, line: int | None = None) -> float:
    """Return one of i-PI's units in Å."""
    for prefix, factor in _PREFIXES.items():
        if name.startswith(prefix) and (base := _LENGTHS.get(name[len(prefix) :].lower())):
            return base * factor
    problem = f"{name[:40]!r} is not a unit of length that i-PI knows"
    raise source.fail(problem, "Use angstrom, atomic_unit or nanometer.", line)


def convert_units(
    source: NumberedLines, snapshot: Snapshot, comment: str, default: str, line: int
) -> None:
    """Convert to Å, by tags such as positions{angstrom} and cell{angstrom}."""
    tags = {name: unit for name, unit in _TAG.findall(comment) if name != "CELL"}
    of_cell = tags.pop("cell", None)
    of_positions = next((tags[name] for name in _POSITIONS if name in tags), None)
    if tags and of_positions is None:
        problem = f"it holds i-PI's {next(iter(tags))[:40]}, not positions"
        raise source.fail(problem, "Give a trajectory of positions or x_centroid.", line)
    for values, unit in ((snapshot.positions, of_positions), (snapshot.cell, of_cell)):
        values *= length_unit(source, default if unit is None else unit, line)
    units = {"positions": of_positions, "cell": of_cell}
    missing = " ".join(f"{name}{{angstrom}}" for name, unit in units.items() if unit is None)
    if missing and default == "atomic_unit" and source.frame == 0:
        remedy = f"If they are in Å, add {missing} to the comment line."
        if (ratio := _bond_ratio(snapshot)) < SHORTEST_BOND:
            problem = (
                "lengths without a unit are in bohr, as i-PI takes them, and that leaves bonds "
                f"at {ratio:.0%} of their usual length"
            )
            raise source.fail(problem, remedy, line)
        source.note(
            f"lengths without a unit are read as bohr, as in i-PI. {remedy}", logging.WARNING
        )


def _bond_ratio(snapshot: Snapshot) -> float:
    """Return the typical distance to the nearest atom, over the sum of the covalent radii."""
    positions, radii = snapshot.positions, covalent_radii[snapshot.numbers]
    if not (np.isfinite(snapshot.cell).all() and abs(np.linalg.det(snapshot.cell)) > 1e-9):
        return math.inf
    inverse, ratios = np.linalg.inv(snapshot.cell), []
    for atom in np.linspace(0, len(positions) - 1, min(SAMPLE, len(positions))).astype(int):
        bonds = positions - positions[atom]
        lengths = np.linalg.norm(bonds - np.rint(bonds @ inverse) @ snapshot.cell, axis=1)
        lengths[atom] = np.linalg.norm(snapshot.cell, axis=1).min()  # its own image
        ratios.append((lengths / (radii + radii[atom])).min())
    return float(np.median(ratios))
