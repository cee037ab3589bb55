"""Read funcfl, setfl and Finnis-Sinclair files as LAMMPS does, telling them apart by content."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ase.data import atomic_masses, chemical_symbols

from apserver.arrays import Floats
from apserver.errors import InputError
from apserver.files import read_text

HARTREE_BOHR = 27.2 * 0.529  # eV Å, rounded as the funcfl format defines it
KCAL_PER_MOL_IN_EV = 23.060549
LEAST_POINTS = 5


@dataclass(frozen=True)
class EamFile:
    """Tables that start at 0, for E_i = F_a(Σ_j ρ_{b→a}(r)) + ½ Σ_j φ_ab(r)."""

    elements: tuple[str, ...]
    embedding: Floats  # (a, points) F, eV
    density: Floats  # (a, b, points) what a neighbour b gives to a centre a
    pair: Floats  # (a, b, points) r φ, eV Å
    density_step: float
    distance_step: float  # Å
    density_max: float  # F goes on as a straight line beyond it
    cutoff: float  # Å
    path: Path = Path()
    text: str = ""


@dataclass(frozen=True)
class _Grid:
    density_points: int
    density_step: float
    distance_points: int
    distance_step: float
    cutoff: float


class _LayoutError(InputError):
    """The file does not fit the layout that is being tried."""

    def __init__(self, message: str, line: int) -> None:
        super().__init__(message)
        self.line = line


class _Lines:
    """The words of each line after the header's comments, without blanks and # comments."""

    def __init__(self, path: Path, lines: list[str], skip: int) -> None:
        self._path = path
        numbered = enumerate((line.partition("#")[0].split() for line in lines[skip:]), skip + 1)
        self._rows = [(number, words) for number, words in numbered if words]
        self._next = 0
        self.line = skip

    @property
    def left(self) -> int:
        return len(self._rows) - self._next

    def fail(self, problem: str) -> _LayoutError:
        return _LayoutError(
            f"{self._path}, line {self.line}: {problem}. It must be a complete EAM file (funcfl, "
            "setfl or fs); check the name under [fast], or fetch the file again.",
            self.line,
        )

    def words(self, wanted: str) -> list[str]:
        if not self.left:
            raise self.fail(f"the file ends within {wanted}")
        self.line, words = self._rows[self._next]
        self._next += 1
        return words

    def number(self, word: str, wanted: str) -> float:
        try:
            value = float(word.replace("D", "e").replace("d", "e"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.fail(f"found {word[:40]!r} where {wanted} needs a finite number")
        return value

    def table(self, points: int, wanted: str) -> Floats:
        """Read a table. It starts on a new line, and a surplus on its last line is dropped."""
        values: list[float] = []
        while len(values) < points:
            words = self.words(wanted)[: points - len(values)]
            values += [self.number(word, wanted) for word in words]
        return np.array(values)

    def grid(self) -> _Grid:
        wanted = "the grid line (Nrho, drho, Nr, dr, cutoff)"
        words = self.words(wanted)
        numbers = [self.number(word, wanted) for word in words[:5]]
        if len(numbers) < 5 or min(numbers) <= 0 or min(numbers[0], numbers[2]) < LEAST_POINTS:
            raise self.fail(f"found {' '.join(words[:5])!r} in place of {wanted}")
        return _Grid(int(numbers[0]), numbers[1], int(numbers[2]), numbers[3], numbers[4])

    def element_line(self, name: str) -> tuple[float, float]:
        """Return the atomic number and the mass."""
        wanted = f"the line of {name} (atomic number, mass, ...)"
        words = self.words(wanted)
        # The mass tells this line from a table's row of zeros, and so a cut fs file from setfl.
        if len(words) < 2 or not words[0].isdigit() or self.number(words[1], wanted) <= 0:
            raise self.fail(f"found {' '.join(words[:4])[:60]!r} in place of {wanted}")
        return self.number(words[0], wanted), self.number(words[1], wanted)


def read_eam(path: Path) -> EamFile:
    text = read_text(path)
    lines = text.split("\n")
    if _names_elements(_Lines(path, lines, 3)):
        tables = _read_setfl_or_fs(path, lines)
    else:
        tables = _read_funcfl(_Lines(path, lines, 1))
    title = next((line for line in lines if line.strip()), "")
    units = match[1] if (match := re.search(r"UNITS:\s+(\S+)", title)) else "metal"
    if units not in ("metal", "real"):
        raise InputError(f"{path} has UNITS: {units}. Convert it to metal or real units.")
    scale = KCAL_PER_MOL_IN_EV if units == "real" else 1.0
    return replace(
        tables, embedding=tables.embedding / scale, pair=tables.pair / scale, path=path, text=text
    )


def _names_elements(lines: _Lines) -> bool:
    words = lines.words("the header")
    return len(words) > 1 and words[0].isdigit() and words[1][0].isalpha()


def _read_setfl_or_fs(path: Path, lines: list[str]) -> EamFile:
    """Try the longer layout first: a setfl file always runs out before an fs file would end."""
    try:
        return _read_alloy(_Lines(path, lines, 3), density_per_pair=True)
    except _LayoutError as error:
        as_fs = error
    try:
        return _read_alloy(_Lines(path, lines, 3), density_per_pair=False)
    except _LayoutError as as_setfl:
        raise max(as_setfl, as_fs, key=lambda error: error.line) from None


def _read_alloy(lines: _Lines, density_per_pair: bool) -> EamFile:
    stated, *elements = lines.words("the list of elements")
    if int(stated) != (count := len(elements)):
        raise lines.fail(f"{stated} elements are announced, but {count} are named")
    grid = lines.grid()
    embedding, given = [], []
    for element in elements:
        lines.element_line(element)
        embedding.append(lines.table(grid.density_points, f"F of {element}"))
        tables = [
            lines.table(grid.distance_points, f"the density of {element}")
            for _ in range(count if density_per_pair else 1)
        ]
        given.append(np.broadcast_to(tables, (count, grid.distance_points)))
    pair = np.empty((count, count, grid.distance_points))
    for a, b in zip(*np.tril_indices(count), strict=True):
        wanted = f"the pair term {elements[a]}-{elements[b]}"
        pair[a, b] = pair[b, a] = lines.table(grid.distance_points, wanted)
    density = np.array(given).transpose(1, 0, 2)  # the file is ordered by source
    return _on_grid(tuple(elements), np.array(embedding), density, pair, grid)


def _read_funcfl(lines: _Lines) -> EamFile:
    element = _funcfl_element(lines, *lines.element_line("the element"))
    grid = lines.grid()
    # LAMMPS resamples funcfl tables, which for a single file drops the last point of each.
    embedding = lines.table(grid.density_points, "F")[:-1]
    charge = lines.table(grid.distance_points, "Z(r)")[:-1]
    density = lines.table(grid.distance_points, "the density")[:-1]
    pair = HARTREE_BOHR * charge * charge
    return _on_grid((element,), embedding[None], density[None, None], pair[None, None], grid)


def _funcfl_element(lines: _Lines, number: float, mass: float) -> str:
    """The format names no element. LAMMPS reads only the mass, so the number may be a dummy."""
    if 0 < number < len(atomic_masses) and abs(atomic_masses[int(number)] / mass - 1) < 0.1:
        return str(chemical_symbols[int(number)])
    nearest = 1 + int(np.argmin(np.abs(atomic_masses[1:] - mass)))
    if abs(atomic_masses[nearest] - mass) > 0.1:
        raise lines.fail(f"atomic number {number:g} and mass {mass:g} fit no element")
    return str(chemical_symbols[nearest])


def _on_grid(
    elements: tuple[str, ...], embedding: Floats, density: Floats, pair: Floats, grid: _Grid
) -> EamFile:
    steps = grid.density_step, grid.distance_step
    density_max = (grid.density_points - 1) * grid.density_step
    return EamFile(elements, embedding, density, pair, *steps, density_max, grid.cutoff)
