"""Inputs that run a calibration's structure at once, with LAMMPS, i-PI or ASE, to be adapted."""

import os
import shlex
from itertools import product
from pathlib import Path

import numpy as np
from ase.cell import Cell
from ase.data import atomic_masses, atomic_numbers

from apserver.formats.structure import Structure
from apserver.runtime.arrays import Floats
from apserver.workflows.calibrate.report import TimeSteps
from apserver.workflows.calibrate.starter_inputs import Brief, ase_script, ipi_input, lammps_input

VACUUM = 20.0  # Å on either side of the atoms, along an open direction
LIGHT = 7.5  # amu; with a lighter atom the time step is halved


def write_starters(
    folder: Path, structure: Structure, kelvin: float, steps: int, respa: TimeSteps | None = None
) -> list[str]:
    """Return the commands. `folder` is a draft; a name that its parent has is not taken."""
    masses = [atomic_masses[atomic_numbers[element]] for element in structure.elements]
    cell, positions = _upright(structure)
    briefs = [Brief(structure, kelvin, steps, 0.5 if min(masses) < LIGHT else 1.0)]
    if respa and respa.inner_steps > 1:
        briefs += [
            Brief(structure, kelvin, steps, respa.inner * respa.inner_steps, respa.inner_steps)
        ]

    def are_free(*names: str) -> bool:
        return not any(
            os.path.lexists(at / name) for name in names for at in (folder, folder.parent)
        )

    writers = []
    if are_free("in.lammps", "start.data"):
        _write_data(folder / "start.data", structure, cell, positions, masses)
        writers.append(lammps_input)
    if are_free("input.xml", "start.xyz"):
        _write_xyz(folder / "start.xyz", structure, cell, positions)
        writers.append(ipi_input)
    commands = []
    for brief, writer in product(briefs, [*writers, ase_script]):
        name, text, command = writer(brief)
        if are_free(name):
            (folder / name).write_text(text, "utf-8")
            commands.append(command)
    return commands


def how_to_run(folder: Path, commands: list[str]) -> str:
    lines = f"cd {shlex.quote(str(folder))}", *commands
    text = "For a brief run, go to the folder and take one of the commands."
    text += " Those that name respa take several time steps." * any("respa" in c for c in commands)
    return "\n  ".join([text, *lines])


def _upright(structure: Structure) -> tuple[Floats, Floats]:
    """Return a box around the atoms with a along x and b in the xy plane, as both codes want."""
    is_open = ~structure.periodic
    vectors = np.array(Cell(np.where(is_open[:, None], 0.0, structure.cell)).complete())
    if np.linalg.det(vectors) < 0:  # the opposite vector spans the same lattice
        vectors[2] *= -1
    fractional = structure.positions @ np.linalg.inv(vectors)
    for axis in np.flatnonzero(is_open):
        depths = fractional[:, axis] - fractional[:, axis].min() + VACUUM
        vectors[axis] *= (width := depths.max() + VACUUM)
        fractional[:, axis] = depths / width
    cell = np.linalg.cholesky(vectors @ vectors.T)
    return cell, fractional @ cell


def _write_data(
    path: Path, structure: Structure, cell: Floats, positions: Floats, masses: list[float]
) -> None:
    (lx, _, _), (xy, ly, _), (xz, yz, lz) = np.where(np.abs(cell) < 1e-12, 0.0, cell).tolist()
    lines = ["The structure of apserver.toml", "", f"{len(positions)} atoms"]
    lines += [f"{len(masses)} atom types", ""]
    lines += [
        f"0 {side!r} {axis}lo {axis}hi" for side, axis in zip((lx, ly, lz), "xyz", strict=True)
    ]
    lines += [f"{xy!r} {xz!r} {yz!r} xy xz yz"] * bool(xy or xz or yz) + ["", "Masses", ""]
    lines += [f"{k + 1} {mass} # {structure.elements[k]}" for k, mass in enumerate(masses)]
    rows = np.column_stack([np.arange(len(positions)) + 1, structure.species + 1, positions])
    header = "\n".join([*lines, "", "Atoms # atomic", ""])
    np.savetxt(path, rows, "%d %d %.10f %.10f %.10f", header=header, comments="")


def _write_xyz(path: Path, structure: Structure, cell: Floats, positions: Floats) -> None:
    columns = " ".join(map(repr, cell.T.ravel().tolist()))
    with path.open("w", encoding="utf-8") as file:
        file.write(
            f"{len(positions)}\n# CELL{{H}}: {columns} positions{{angstrom}} cell{{angstrom}}\n"
        )
        for species, (x, y, z) in zip(structure.species.tolist(), positions.tolist(), strict=True):
            file.write(f"{structure.elements[species]} {x:.10f} {y:.10f} {z:.10f}\n")
