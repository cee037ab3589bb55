"""Shear the block until the screw moves, with apserver and with the precise model alone."""

import argparse
import time

import ase.io
import matplotlib.pyplot as plt
import numpy as np
from ase.constraints import FixAtoms
from ase.optimize import FIRE

from apserver.ase import InProcessCalculator

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--step", type=float, default=0.1, help="of the stress, in GPa")
parser.add_argument("--start", type=float, default=0.0, help="leave out the stresses up to this")
parser.add_argument("--modulus", type=float, default=143.0, help="of shear along [111], in GPa")
options = parser.parse_args()
MOVED, HIGHEST = 2.0, 6.0  # Å that count as a jump, and GPa at which to give up


def core_of(atoms, strain):
    """Return the x and y of the ideal screw whose field fits the atoms best."""
    x, y, z = atoms.positions.T
    near = np.hypot(x, y) < 25
    phases = 2 * np.pi * (z - atoms.arrays["perfect_z"] - strain * y) / atoms.cell[2, 2]
    trials = np.mgrid[-12:12:0.2, -12:12:0.2].reshape(2, -1, 1)
    angles = atoms.info["sense"] * np.arctan2(y[near] - trials[1], x[near] - trials[0])
    return trials[:, np.abs(np.exp(1j * (phases[near] - angles)).sum(axis=1)).argmax(), 0]


def shear(only):
    """Return rows of the stress, and of how far the core has moved."""
    atoms, rows = ase.io.read("screw.extxyz"), []
    distances = np.abs(atoms.positions[:, :2]).max(axis=1)
    atoms.set_constraint(FixAtoms(mask=distances > distances.max() - 14))
    with InProcessCalculator("run/apserver.toml", only=only) as atoms.calc:
        stresses = np.append(0, np.arange(options.start + options.step, HIGHEST, options.step))
        for stress, rise in zip(stresses, np.diff(stresses, prepend=0), strict=True):
            atoms.positions[:, 2] += atoms.positions[:, 1] * rise / options.modulus
            # LBFGS without a line search stalls where the core turns unstable. FIRE goes downhill.
            if not FIRE(atoms, logfile=None).run(fmax=2e-3, steps=3000):
                raise SystemExit(f"the atoms did not come to rest at {stress:.2f} GPa")
            core = core_of(atoms, stress / options.modulus)
            if not rows:
                start, precise = core, np.count_nonzero(atoms.calc.results["lambda"] < 1)
            rows.append((stress, np.linalg.norm(core - start)))
            if rows[-1][1] > MOVED:
                break
    return np.array(rows), precise


figure, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
for name, only, style in ("precise model alone", "precise", "s-"), ("apserver", None, ".--"):
    began = time.perf_counter()
    rows, precise = shear(only)
    outcome = "moves at" if rows[-1, 1] > MOVED else "has not moved at"
    print(
        f"{name}: the screw {outcome} {rows[-1, 0]:.2f} GPa; {precise} atoms need the precise "
        f"model; {time.perf_counter() - began:.0f} s"
    )
    axes.plot(*rows.T, style, label=name)
axes.set(xlabel="Shear stress (GPa)", ylabel="Distance that the core has moved (Å)")
axes.legend()
figure.savefig("peierls.png", dpi=130)
