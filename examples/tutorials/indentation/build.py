"""Write block.extxyz and block.data: a copper block with a free (001) surface on top."""

import argparse

import ase.io
from ase.build import bulk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=13, help="along each side")
cells = parser.parse_args().cells

atoms = bulk("Cu", a=3.65, cubic=True) * cells  # the ACE's lattice constant at 300 K
atoms.pbc = True, True, False
atoms.center(vacuum=0.01, axis=2)
ase.io.write("block.extxyz", atoms)
ase.io.write("block.data", atoms, format="lammps-data", masses=True)

# The bottom is held still, so it needs no precise model.
with open("bottom.toml", "w") as file:
    file.write("\n[[switching.fixed]]\nregion = { z = [-inf, 9.5] }\nvalue = 1.0\n")
print(f"The block has {len(atoms)} atoms")
