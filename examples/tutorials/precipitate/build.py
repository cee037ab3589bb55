"""Write plate.extxyz and plate.data: aluminium with an edge dislocation and a ball of Al₃Li."""

import argparse

import ase.io
import numpy as np
from ase.build import bulk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--diameter", type=float, default=28.0, help="of the precipitate, in Å")
parser.add_argument("--constant", type=float, default=4.045, help="of the lattice, in Å")
options = parser.parse_args()
a, burgers = options.constant, options.constant / 2**0.5

# x is the Burgers vector, y the line and z the normal of the glide plane. The cell's lengths are
# periods of Al₃Li too.
axes = np.array([[1, -1, 0], [1, 1, -2], [1, 1, 1]])
periods = np.linalg.norm(axes, axis=1) * a
lengths = periods * np.ceil((options.diameter * np.array([3.4, 1.4, 1.5])) / periods)
cube = bulk("Al", a=a, cubic=True)
cube.new_array("is_corner", np.array([True, False, False, False]))
half = int(np.linalg.norm(lengths) / a + 1)
atoms = cube * (2 * half)
atoms.positions = (atoms.positions - half * a) @ (a * axes.T / periods) + 0.1
atoms = atoms[((atoms.positions > 0) & (atoms.positions < lengths)).all(axis=1)]
atoms.cell, atoms.pbc = lengths, (True, True, False)

# The glide plane runs through the middle of the ball.
plane = (np.round(lengths[2] / 2 / (a / 3**0.5)) - 0.5) * a / 3**0.5 + 0.1
centre = np.array([0.7 * lengths[0], lengths[1] / 2, plane])
is_inside = np.linalg.norm(atoms.positions - centre, axis=1) < options.diameter / 2
atoms.symbols[is_inside & atoms.arrays.pop("is_corner")] = "Li"

# Take two planes out of the lower half, a little before the ball, and close the gap smoothly.
core = centre[0] - options.diameter / 2 - 16
x, is_below = atoms.positions[:, 0], atoms.positions[:, 2] < plane
is_gone = is_below & (x > core - burgers / 2) & (x <= core + burgers / 2)
step = burgers / 4 * (1 + np.tanh((x - core) / 8))
x += np.where(is_below, step - burgers * (x > core), -step)
atoms.cell[0, 0] -= burgers / 2
atoms = atoms[~is_gone]

ase.io.write("plate.extxyz", atoms)
ase.io.write("plate.data", atoms, format="lammps-data", masses=True, specorder=["Al", "Li"])
print(f"The plate has {len(atoms)} atoms, and {atoms.symbols.count('Li')} are lithium")
