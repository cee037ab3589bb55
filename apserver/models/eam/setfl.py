"""Read the setfl (`eam/alloy`) and Finnis-Sinclair layouts, telling them apart by content."""

from pathlib import Path

import numpy as np
from ase.data import atomic_numbers

from apserver.formats.numerals import to_number, to_whole
from apserver.models.eam.lines import LayoutError, Lines, other_style
from apserver.models.eam.tables import EamFile


def names_elements(words: list[str]) -> bool:
    return len(words) > 1 and to_whole(words[0]) is not None and words[1][0].isalpha()


def read_setfl_or_fs(path: Path, text: list[str], skip: int) -> tuple[EamFile, Lines]:
    """Try the longer layout first: a setfl file always runs out before an fs file would end."""
    fs, setfl = _Attempt(Lines(path, text, skip)), _Attempt(Lines(path, text, skip))
    try:
        return fs.read(density_per_pair=True), fs.lines
    except LayoutError as error:
        as_fs = error
    try:
        file = setfl.read(density_per_pair=False)
    except LayoutError as error:
        is_fs = (fs.sure_elements, as_fs.line) > (setfl.sure_elements, error.line)
        raise as_fs if is_fs else error from None
    # A damaged fs file can pass as setfl, if a row of its tables resembles an element's line.
    if setfl.sure_elements < len(file.elements) and (
        fs.sure_elements > setfl.sure_elements
        or len(setfl.lines.numbers_left()) >= file.pair.shape[-1]
    ):
        raise as_fs
    return file, setfl.lines


class _Attempt:
    """An attempt to read a file in one of the two layouts."""

    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self.sure_elements = 0  # element lines that cannot be rows of a table

    def read(self, density_per_pair: bool) -> EamFile:
        lines = self.lines
        stated, *names = lines.words("the list of elements")
        if to_whole(stated) != (count := len(names)):
            raise lines.fail(f"{stated[:20]} elements are announced, but {count} are named")
        elements = tuple(map(_symbol, names))
        grid = lines.grid(count)
        embedding, given, masses = [], [], []
        for element in elements:
            words = lines.element_line(element)
            masses.append(lines.number(words[1], f"the mass of {element}"))
            has_own_number = to_whole(words[0]) == atomic_numbers.get(element)
            self.sure_elements += has_own_number or to_number(words[-1]) is None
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
        _refuse_further_terms(lines, count, grid.distance_points)
        density = np.array(given).transpose(1, 0, 2)  # the file is ordered by source
        steps = grid.density_step, grid.distance_step
        arrays = np.array(embedding), density, pair
        return EamFile(elements, *arrays, *steps, grid.density_max, grid.cutoff, masses=(*masses,))


def _symbol(name: str) -> str:
    return name.capitalize() if name.capitalize() in atomic_numbers else name


def _refuse_further_terms(lines: Lines, elements: int, points: int) -> None:
    """Two other pair styles append their own terms to a complete setfl file."""
    left = lines.numbers_left()
    if len(left) == elements * (elements + 1) * points and any(map(to_number, left)):
        raise other_style(lines.path, "adp", "dipole and quadrupole tables follow the pair terms")
    if elements == 2 and len(left) > 2 and left[0] == str(len(left) - 2):
        raise other_style(lines.path, "eam/cd", "a polynomial h(x) follows the pair terms")
