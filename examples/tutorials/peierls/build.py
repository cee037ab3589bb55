"""Write screw.extxyz: a block of bcc tungsten with a ½[111] screw dislocation along z."""

import argparse

import ase.io
import numpy as np
from ase.lattice.cubic import BodyCenteredCubic

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--width", type=float, default=120.0, help="of the block, in Å")
parser.add_argument("--constant", type=float, default=3.1892, help="of the lattice, in Å")
options = parser.parse_args()
a, half = options.constant, options.width / 2

# The glide plane is normal to y. The cell is one Burgers vector thick.
axes = [[1, 1, -2], [-1, 1, 0], [1, 1, 1]]
counts = [2 * int(half / length + 2) for length in (a * 6**0.5, a * 2**0.5)]
atoms = BodyCenteredCubic("W", directions=axes, size=(*counts, 1), latticeconstant=a)
burgers = atoms.cell[2, 2]

# The line runs through the middle of three columns of atoms.
atoms.positions[:, :2] -= atoms.cell.lengths()[:2] / 2 + [a / 6**0.5, a / 18**0.5]
atoms = atoms[(np.abs(atoms.positions[:, :2]) < half).all(axis=1)]
atoms.pbc = False, False, True
x, y, z = atoms.positions.T.copy()
atoms.new_array("perfect_z", z)

# One sense of the twist leaves those columns level, which is the hard core. We want the easy one.
twist, core = burgers * np.arctan2(y, x) / (2 * np.pi), np.argsort(np.hypot(x, y))[:3]
sense = min((1, -1), key=lambda s: abs(np.exp(2j * np.pi * (z + s * twist)[core] / burgers).sum()))
atoms.positions[:, 2] += sense * twist
atoms.info["sense"] = sense
ase.io.write("screw.extxyz", atoms)

# The sides are held still, so they need no precise model.
inner = half - 14
with open("sides.toml", "w") as file:
    for axis in "xy":
        for span in f"-inf, {-inner}", f"{inner}, inf":
            file.write(f"\n[[switching.fixed]]\nregion = {{ {axis} = [{span}] }}\nvalue = 1.0\n")
print(f"screw.extxyz has {len(atoms)} atoms")
