"""Strain, bend, repeat or cleave a whole structure."""

from dataclasses import replace

import numpy as np

from apserver.formats.structure import Structure
from apserver.runtime.arrays import Floats


def strained(structure: Structure, strain: Floats) -> Structure:
    deformation = np.eye(3) + strain
    return replace(
        structure, positions=structure.positions @ deformation, cell=structure.cell @ deformation
    )


def repeated(structure: Structure, times: tuple[int, int, int]) -> Structure:
    shifts = np.indices(times).reshape(3, -1).T @ structure.cell
    return replace(
        structure,
        species=np.tile(structure.species, len(shifts)),
        positions=(shifts[:, None] + structure.positions).reshape(-1, 3),
        cell=structure.cell * np.array(times)[:, None],
    )


def rippled(sheet: Structure, slope: float) -> Structure:
    """Bend a sheet in the xy plane into one wave along y, without a stretch. `slope` is in radians.

    Its a lies along x.
    """
    x, y, z = sheet.positions.T
    period, height = sheet.cell[1, 1], (z - z[0] + sheet.cell[2, 2] / 2) % sheet.cell[2, 2]
    lengths = np.linspace(0, period, 2001)
    tangents = np.exp(1j * slope * np.cos(2 * np.pi * lengths / period))
    curve = np.append(0, np.cumsum(tangents[1:] + tangents[:-1])) * lengths[1] / 2
    turns, rest = np.divmod(y, period)
    points = np.interp(rest, lengths, curve) + turns * curve[-1].real
    points += 1j * np.interp(rest, lengths, tangents) * (height - height.mean())
    cell = sheet.cell * [1, curve[-1].real / period, 1]
    return replace(sheet, positions=np.column_stack([x, points.real, points.imag]), cell=cell)


def upright(sheet: Structure) -> Structure:
    """Turn a sheet in the xy plane into the yz plane."""
    order = [2, 0, 1]
    positions, cell = sheet.positions[:, order], sheet.cell[order][:, order]
    return replace(
        sheet, positions=np.ascontiguousarray(positions), cell=np.ascontiguousarray(cell)
    )


def cleaved(structure: Structure) -> Structure:
    """Open the cell along z, which gives two surfaces."""
    return replace(structure, cell=structure.cell + np.diag([0.0, 0.0, 30.0]))
