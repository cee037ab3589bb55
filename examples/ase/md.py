"""Relax the slab, then run NVE. The calculator waits until the server is up."""

import ase.io
import numpy as np
from ase import units
from ase.md.verlet import VelocityVerlet
from ase.optimize import LBFGS

from apserver_clients.ase import APServerCalculator

atoms = ase.io.read("structure.extxyz")
with APServerCalculator("ipc://server.sock") as atoms.calc:
    LBFGS(atoms, logfile="relax.log").run(fmax=0.05, steps=200)
    speed = np.sqrt(units.kB * 300 / atoms.get_masses()[:, None])
    atoms.set_velocities(speed * np.random.default_rng(0).normal(size=(len(atoms), 3)))
    for step, _ in enumerate(VelocityVerlet(atoms, units.fs).irun(20)):
        print(step, atoms.get_total_energy(), atoms.get_potential_energy())
    print("share that needs ACE:", np.mean(atoms.calc.results["lambda"] < 1))
