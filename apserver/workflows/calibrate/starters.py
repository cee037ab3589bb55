"""Inputs that run a calibration's structure at once, with LAMMPS, i-PI or ASE, to be adapted."""

import os
import shlex
from pathlib import Path

import numpy as np
from ase.cell import Cell
from ase.data import atomic_masses, atomic_numbers

from apserver.formats.structure import Structure
from apserver.runtime.arrays import Floats

VACUUM = 20.0  # Å on either side of the atoms, along an open direction
LIGHT = 7.5  # amu; with a lighter atom the time step is halved

LAMMPS = """\
# A brief run at constant energy. In this folder:
#     apserver-lammps --config apserver.toml -in in.lammps
units metal
boundary {boundary}
read_data start.data

pair_style apserver
pair_coeff * * {elements}

compute lambda all apserver/lambda  # 1 on a fast atom, 0 on a precise one
compute mean_lambda all reduce ave c_lambda
thermo_style custom step temp pe etotal press c_mean_lambda
thermo_modify format float %.10g
thermo {stride}
dump frames all custom {steps} lammps.dump id type element x y z c_lambda
dump_modify frames element {elements} sort id

# Atoms that start on their sites end at about half this temperature.
velocity all create {kelvin:g} 1 mom yes dist gaussian
timestep {picoseconds:g}
fix move all nve
run {steps}
"""

IPI = """\
<!-- A brief run at constant energy. Start i-pi with this file, and apserver serve with its
     option ipi set to unix:{socket}. Two runs on one machine need different addresses. -->
<simulation verbosity="low">
  <output prefix="run">
    <properties filename="out" stride="{stride}" flush="1">
      [step, time{{picosecond}}, conserved{{electronvolt}}, temperature{{kelvin}}]
    </properties>
    <checkpoint stride="1000"/>
  </output>
  <total_steps>{steps}</total_steps>
  <ffsocket name="apserver" mode="unix" pbc="false">
    <address>{socket}</address>
    <latency>1e-4</latency>
    <exit_on_disconnect>true</exit_on_disconnect>
  </ffsocket>
  <system>
    <initialize nbeads="1">
      <file mode="xyz">start.xyz</file>
      <velocities mode="thermal" units="kelvin">{kelvin:g}</velocities>
    </initialize>
    <forces><force forcefield="apserver"/></forces>
    <ensemble><temperature units="kelvin">{kelvin:g}</temperature></ensemble>
    <motion mode="dynamics">
      <dynamics mode="nve"><timestep units="femtosecond">{femtoseconds:g}</timestep></dynamics>
    </motion>
  </system>
</simulation>
"""

ASE = '''\
"""A brief run at constant energy. In this folder: python run_ase.py"""

import ase.io
import numpy as np
from ase import units
from ase.md.verlet import VelocityVerlet

from apserver.ase import InProcessCalculator

atoms = ase.io.read("structure.extxyz")
atoms.calc = InProcessCalculator("apserver.toml")
# Atoms that start on their sites end at about half this temperature.
spread = np.sqrt(units.kB * {kelvin:g} * atoms.get_masses()[:, None])
atoms.set_momenta(np.random.default_rng(1).normal(0, spread, (len(atoms), 3)))

dynamics = VelocityVerlet(atoms, {femtoseconds:g} * units.fs)
print("step   total energy (eV)   temperature (K)   atoms that need the precise model")
for step, _ in enumerate(dynamics.irun({steps})):
    if step % {stride} == 0:
        energy, kelvin = atoms.get_total_energy(), atoms.get_temperature()
        needed = np.count_nonzero(atoms.calc.results["lambda"] < 1)
        print(f"{{step:4d}} {{energy:19.5f}} {{kelvin:17.1f}} {{needed:8d}}")
atoms.calc.close()
'''


def write_starters(folder: Path, structure: Structure, kelvin: float, steps: int) -> list[str]:
    """Return the commands. `folder` is a draft; a name that its parent has is not taken."""
    masses = [atomic_masses[atomic_numbers[element]] for element in structure.elements]
    step = 0.5 if min(masses) < LIGHT else 1.0
    cell, positions = _upright(structure)
    socket = f"apserver-{os.urandom(3).hex()}"
    settings = {
        "steps": steps,
        "stride": steps // 10,
        "kelvin": kelvin,
        "femtoseconds": step,
        "picoseconds": step / 1000,
        "socket": socket,
        "elements": " ".join(structure.elements),
        "boundary": " ".join("p" if flag else "m" for flag in structure.periodic),
    }

    def are_free(*names: str) -> bool:
        return not any(
            os.path.lexists(at / name) for name in names for at in (folder, folder.parent)
        )

    commands = []
    if are_free("in.lammps", "start.data"):
        _write_data(folder / "start.data", structure, cell, positions, masses)
        (folder / "in.lammps").write_text(LAMMPS.format(**settings), "utf-8")
        commands.append("apserver-lammps --config apserver.toml -in in.lammps")
    if are_free("input.xml", "start.xyz"):
        _write_xyz(folder / "start.xyz", structure, cell, positions)
        (folder / "input.xml").write_text(IPI.format(**settings), "utf-8")
        commands.append(
            f"i-pi input.xml & apserver serve apserver.toml --ipi unix:{socket} --once "
            "--record run.json"
        )
    if are_free("run_ase.py"):
        (folder / "run_ase.py").write_text(ASE.format(**settings), "utf-8")
        commands.append("python run_ase.py")
    return commands


def how_to_run(folder: Path, commands: list[str]) -> str:
    lines = f"cd {shlex.quote(str(folder))}", *commands
    return "For a brief run, go to the folder and take one of the commands:\n  " + "\n  ".join(
        lines
    )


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
