"""Structures and configuration files."""

import os
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from apserver.formats.text import wheel_potentials

WHEEL = wheel_potentials()
CU_EAM, CU_ACE = WHEEL / "Cu_mishin1.eam.alloy", WHEEL / "Cu-PBE-core-rep.ace"
# More published potentials, which are not ours to ship. Their tests skip when they are absent.
EXTRA = Path(
    os.environ.get("APSERVER_TEST_POTENTIALS", Path(__file__).parents[3] / "shared/potentials")
)
SWITCHING = {"lattice": "fcc", "d_lo": 0.7, "d_hi": 3.0, "r_lo": 3.5, "r_hi": 6.0}
# The wheel's potentials were never fitted to each other, and the audit rightly says so.
mixes_unfitted_models = pytest.mark.filterwarnings(
    "ignore:audit, request:apserver_clients.errors.AccuracyWarning"
)


def rattled(atoms, sigma=0.05, seed=0):
    atoms = atoms.copy()
    atoms.positions += np.random.default_rng(seed).normal(0, sigma, (len(atoms), 3))
    return atoms


def copper(size, sigma=0.05):
    return rattled(bulk("Cu", a=3.63, cubic=True) * size, sigma)


def slab(size=(3, 3, 7), sigma=0.05):
    """It has fast, mixed and precise atoms under `SWITCHING`."""
    atoms = copper(size, sigma)
    atoms.center(vacuum=9.0, axis=2)
    return atoms


def sheared(atoms):
    atoms = atoms.copy()
    strain = np.array([[1.01, 0, 0], [0.03, 0.99, 0], [-0.02, 0.025, 1.0]])
    atoms.set_cell(atoms.cell[:] @ strain, scale_atoms=True)
    return atoms


def rotation(seed=0):
    matrix, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))
    return matrix * np.linalg.det(matrix)


def _toml(value):
    return repr(value).replace("': ", "' = ")


def write_config(
    folder,
    atoms,
    fast=CU_EAM,
    precise=CU_ACE,
    offset='"auto"',
    backend="numba",
    tail="",
    seam=None,
    **switching,
):
    folder.mkdir(exist_ok=True)
    ase.io.write(
        folder / "structure.extxyz",
        Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=atoms.pbc),
    )
    chosen = {**SWITCHING, **switching}.items()
    keys = "".join(f"{key} = {_toml(value)}\n" for key, value in chosen if value is not None)
    offset = f'{offset}\nseam = "{seam}"' if seam else offset
    path = folder / "apserver.toml"
    path.write_text(
        f'structure = "structure.extxyz"\n[fast]\nfile = "{fast}"\nenergy_offset = {offset}\n'
        f'[precise]\nfile = "{precise}"\nbackend = "{backend}"\n[switching]\n{keys}{tail}'
    )
    return path


def stored(config):
    """Return the structure as the server reads it, rounded to the file's decimals."""
    return ase.io.read(config.parent / "structure.extxyz")


def fixed(selection, value):
    return f"[[switching.fixed]]\n{selection}\nvalue = {value}\n"


def precipitate(a=3.54):
    """A ball of Ni₃Al in nickel with 3% of aluminium."""
    atoms = bulk("Ni", a=a, cubic=True) * 11
    inside = np.linalg.norm(atoms.positions - 5.5 * a, axis=1) < 4.2 * a
    is_solute = np.random.default_rng(0).random(len(atoms)) < 0.03
    atoms.numbers[np.where(inside, np.arange(len(atoms)) % 4 == 0, is_solute)] = 13
    return atoms
