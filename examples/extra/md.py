"""NVE from rest. This client knows nothing of the indenter, which the server adds."""

import ase.io
from ase import units
from ase.md.verlet import VelocityVerlet

from apserver_clients.ase import APServerCalculator

atoms = ase.io.read("structure.extxyz")
with APServerCalculator("ipc://server.sock") as atoms.calc:
    for step, _ in enumerate(VelocityVerlet(atoms, units.fs).irun(20)):
        print(step, atoms.get_total_energy(), atoms.get_potential_energy())
