"""Read the funcfl layout, which holds one element, and mix such files into an alloy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase.data import atomic_masses, chemical_symbols

from apserver.errors import InputError
from apserver.models.eam.lines import Grid, Lines, too_large
from apserver.models.eam.tables import EamFile
from apserver.runtime.arrays import Floats

HARTREE_BOHR = 27.2 * 0.529  # eV Å, rounded as the funcfl format defines it


class Funcfl(NamedTuple):
    """The tables of one funcfl file."""

    element: str
    grid: Grid
    embedding: Floats  # F
    charge: Floats  # Z(r), with r φ_ab = HARTREE_BOHR Z_a Z_b
    density: Floats
    per_ev: float  # the file's units of energy in one eV
    mass: float  # amu


def read_funcfl(lines: Lines, per_ev: float) -> Funcfl:
    number, mass = (
        lines.number(word, "the element") for word in lines.element_line("the element")[:2]
    )
    element = _element(lines, number, mass)
    grid = lines.grid(1)
    embedding = lines.table(grid.density_points, "F")
    charge = lines.table(grid.distance_points, "Z(r)")
    density = lines.table(grid.distance_points, "the density")
    return Funcfl(element, grid, embedding, charge, density, per_ev, mass)


def mix(files: Sequence[Funcfl], names: str) -> EamFile:
    """Put the files on one grid as LAMMPS does. For one file, that drops each last point."""
    elements, grids = tuple(file.element for file in files), [file.grid for file in files]
    if twice := [element for element in elements if elements.count(element) > 1]:
        raise InputError(f"{names} give {twice[0]} twice. List one file for each element.")
    density_max = max(grid.density_max for grid in grids)
    distance_max = max((grid.distance_points - 1) * grid.distance_step for grid in grids)
    density_step = max(grid.density_step for grid in grids)
    distance_step = max(grid.distance_step for grid in grids)
    common = Grid(
        int(density_max / density_step + 0.5),
        density_step,
        int(distance_max / distance_step + 0.5),
        distance_step,
        max(grid.cutoff for grid in grids),
    )
    if problem := too_large(common, len(files)):
        raise InputError(f"{names}: {problem}. List only the files that the structure needs.")
    on_density, on_distance = common[0:2], common[2:4]
    embedding = np.array(
        [_resample(f.embedding, f.grid.density_step, *on_density) / f.per_ev for f in files]
    )
    charge = np.array([_resample(f.charge, f.grid.distance_step, *on_distance) for f in files])
    given = np.array([_resample(f.density, f.grid.distance_step, *on_distance) for f in files])
    per_ev = np.array([file.per_ev for file in files])
    pair = HARTREE_BOHR * charge[:, None] * charge / np.sqrt(np.outer(per_ev, per_ev))[..., None]
    density = np.broadcast_to(given, pair.shape).copy()
    extent = density_step, distance_step, density_max, common.cutoff
    masses = tuple(file.mass for file in files)
    return EamFile(elements, embedding, density, pair, *extent, masses=masses)


def _resample(table: Floats, step: float, points: int, new_step: float) -> Floats:
    """Interpolate with Lagrange's cubic through four nodes. Past its end, a table is constant."""
    if step == new_step and points <= len(table):
        return table[:points]
    x = np.minimum(np.arange(points) * new_step / step, len(table) - 1)
    k = np.clip(x.astype(np.int64), 1, len(table) - 3)
    t = x - k
    return (
        -t * (t - 1) * (t - 2) / 6 * table[k - 1]
        + (t * t - 1) * (t - 2) / 2 * table[k]
        - t * (t + 1) * (t - 2) / 2 * table[k + 1]
        + t * (t * t - 1) / 6 * table[k + 2]
    )


def _element(lines: Lines, number: float, mass: float) -> str:
    """The format names no element. LAMMPS reads only the mass, so the number may be a dummy."""
    if 0 < number < len(atomic_masses) and abs(atomic_masses[int(number)] - mass) < 0.1 * mass:
        return str(chemical_symbols[int(number)])
    nearest = 1 + int(np.argmin(np.abs(atomic_masses[1:] - mass)))
    if abs(atomic_masses[nearest] - mass) > 0.1:
        raise lines.fail(f"atomic number {number:g} and mass {mass:g} fit no element")
    return str(chemical_symbols[nearest])
