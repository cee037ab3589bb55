"""Strain, repeat or cleave a whole structure."""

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


def cleaved(structure: Structure) -> Structure:
    """Open the cell along z, which gives two surfaces."""
    return replace(structure, cell=structure.cell + np.diag([0.0, 0.0, 30.0]))
