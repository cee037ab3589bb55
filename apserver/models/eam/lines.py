"""The lines and tables that all three EAM layouts are made of."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apserver.errors import InputError
from apserver.formats.numerals import shown, to_number, to_whole
from apserver.runtime.arrays import Floats

LEAST_POINTS = 5
MOST_POINTS = 20_000_000  # Nr × elements², or Nrho × elements
LARGEST_CUTOFF = 50.0  # Å
STEPS = (1e-30, 1e30)


class Grid(NamedTuple):
    """The sizes and the steps of an EAM's tables."""

    density_points: int
    density_step: float
    distance_points: int
    distance_step: float
    cutoff: float

    @property
    def density_max(self) -> float:
        return (self.density_points - 1) * self.density_step


class LayoutError(InputError):
    """The file does not fit the layout that is being tried."""

    def __init__(self, path: Path, line: int, problem: str) -> None:
        super().__init__(
            f"{path}, line {line}: {problem}. It must be a complete EAM file (funcfl, setfl or "
            "fs); check the name under [fast], or fetch the file again."
        )
        self.line = line


class Lines:
    """The words of each line after the header's comments, without blanks and # comments."""

    def __init__(self, path: Path, lines: list[str], skip: int) -> None:
        self.path, self.line = path, skip
        self._lines = lines
        self._rows = self._rows_from(skip)
        self._first_surplus = 0  # line

    def fail(self, problem: str) -> LayoutError:
        return LayoutError(self.path, self.line, problem)

    def words(self, wanted: str) -> list[str]:
        for self.line, words in self._rows:  # noqa: B020
            return words
        raise self.fail(f"the file ends within {wanted}")

    def number(self, word: str, wanted: str) -> float:
        if (value := to_number(word)) is None:
            raise self.fail(f"found {shown(word)} where {wanted} needs a finite number")
        return value

    def table(self, points: int, wanted: str) -> Floats:
        """Read a table. It starts on a new line, and a surplus on its last line is dropped."""
        start, found = self.line, []
        for self.line, words in self._rows:  # noqa: B020
            found += words
            if len(found) >= points:
                break
        if len(found) > points and not self._first_surplus:
            self._first_surplus = self.line
        values = self._numbers(found[:points], start, wanted)
        if len(values) < points:
            raise self.fail(
                f"the file ends within {wanted}, after {len(values)} of {points} values"
                + self._why_short()
            )
        return values

    def grid(self, elements: int) -> Grid:
        wanted = "the grid line (Nrho, drho, Nr, dr, cutoff)"
        words = self.words(wanted)
        numbers = [self.number(word, wanted) for word in words[:5]]
        if not is_grid(words):
            raise self.fail(f"found {' '.join(words[:5])[:120]!r} in place of {wanted}")
        grid = Grid(int(numbers[0]), numbers[1], int(numbers[2]), numbers[3], numbers[4])
        if problem := too_large(grid, elements):
            raise self.fail(problem)
        # eam/he adds the last density, and starts F as far below zero as that leaves over.
        if words[5:] and 0 < (to_number(words[5]) or 0) < grid.density_max - 2 * grid.density_step:
            raise other_style(self.path, "eam/he", "its F starts at a negative density")
        return grid

    def element_line(self, name: str) -> list[str]:
        wanted = f"the line of {name} (atomic number, mass, ...)"
        if not is_element_line(words := self.words(wanted)):
            raise self.fail(
                f"found {' '.join(words[:4])[:60]!r} in place of {wanted}{self._why_short()}"
            )
        return words

    def numbers_left(self) -> list[str]:
        """Return the words of the lines after the last table, for as long as they hold numbers."""
        left: list[str] = []
        for _, words in self._rows_from(self.line):
            if to_number(words[0]) is None:
                break
            left += words
        return left

    def _rows_from(self, skip: int) -> Iterator[tuple[int, list[str]]]:
        for index in range(skip, len(self._lines)):
            if words := self._lines[index].partition("#")[0].split():
                yield index + 1, words

    def _numbers(self, words: list[str], start: int, wanted: str) -> Floats:
        with suppress(ValueError):
            if np.isfinite(values := np.array(words, np.float64)).all():
                return values
        slowly: list[float] = []
        for self.line, row in self._rows_from(start):  # noqa: B020
            slowly += [self.number(word, wanted) for word in row[: len(words) - len(slowly)]]
            if len(slowly) == len(words):
                break
        return np.array(slowly)

    def _why_short(self) -> str:
        if not self._first_surplus:
            return ""
        return (
            f"; the table that ends on line {self._first_surplus} stops in mid-line, so it may "
            "lack a value, or the next table may not start on a new line"
        )


def is_grid(words: list[str]) -> bool:
    return (
        len(words) >= 5
        and all((to_whole(words[k]) or 0) >= LEAST_POINTS for k in (0, 2))
        and all((to_number(words[k]) or 0) > 0 for k in (1, 3, 4))
    )


def is_element_line(words: list[str]) -> bool:
    """The mass tells this line from a table's row of zeros, and so a cut fs file from setfl."""
    has_number = words[0].isdecimal() or (to_whole(words[0]) or 0) > 0
    return has_number and len(words) > 1 and (to_number(words[1]) or 0) > 0


def too_large(grid: Grid, elements: int) -> str | None:
    if max(grid.density_points, grid.distance_points * elements) * elements > MOST_POINTS:
        return (
            f"tables of {grid.density_points} and {grid.distance_points} points for {elements} "
            f"element{'s' * (elements > 1)} are over the limit of {MOST_POINTS} points"
        )
    if grid.cutoff > LARGEST_CUTOFF:
        return f"the cutoff {grid.cutoff:g} is over the limit of {LARGEST_CUTOFF:g} Å"
    for step in (grid.density_step, grid.distance_step):
        if not STEPS[0] <= step <= STEPS[1]:
            return f"the step {step:g} is outside {STEPS[0]:g} to {STEPS[1]:g}"
    return None


def other_style(path: Path, style: str, sign: str) -> InputError:
    return InputError(
        f"{path} is for LAMMPS's pair style {style}: {sign}. Read as plain EAM it would give "
        "other forces. Use a funcfl, setfl or fs file under [fast]."
    )
