"""Write vacancy.extxyz: copper with one vacancy, at the origin."""

import argparse

import ase.io
from ase.build import bulk

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=6, help="along each side")
atoms = bulk("Cu", a=3.64, cubic=True) * parser.parse_args().cells
del atoms[0]
ase.io.write("vacancy.extxyz", atoms)
print(f"vacancy.extxyz has {len(atoms)} atoms")
