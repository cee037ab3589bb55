"""Write a small thermal copper slab into the current folder, for apserver and for LAMMPS."""

import ase.io
from ase.build import bulk

slab = bulk("Cu", a=3.63, cubic=True) * (3, 3, 8)
slab.center(vacuum=10.0, axis=2)
slab.rattle(0.05, seed=1)
slab.positions -= slab.cell.lengths() / 2  # `fix ipi` centres its box on the origin
ase.io.write("structure.extxyz", slab)
ase.io.write("slab.data", slab, format="lammps-data", masses=True)
