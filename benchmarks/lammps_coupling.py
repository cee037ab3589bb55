"""What pair_style apserver adds to a step.  Usage: lammps_coupling.py CONFIG [CELLS ...]

CONFIG has copper potentials. From the time of a whole step go the server's own, by its clock, and
that of the same step without any pair style. So the rest includes ZeroMQ, and LAMMPS's ghosts.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from ase.build import bulk
from harness import seconds, served, use_one_core, variant

from apserver.server.session import RECENT
from apserver_clients import Client
from apserver_clients.lammps.building import built_plugin
from apserver_clients.lammps.installed import LammpsBuild
from apserver_clients.lammps.main import _start_lammps

SYSTEM = """clear
units metal
lattice fcc 3.63
region box block 0 {0} 0 {0} 0 {0}
create_box 1 box
create_atoms 1 box
mass 1 63.546
fix move all nve
"""


def step_seconds(lammps) -> float:
    return seconds(lammps.command, f"run {RECENT} pre no post no") / RECENT


def measure(lammps, config: Path, cells: int) -> None:
    atoms = bulk("Cu", a=3.63, cubic=True) * cells
    rounds = max(3, min(41, 100_000 // len(atoms)))
    lammps.commands_string(SYSTEM.format(cells) + "run 0 post no")
    bare = np.median([step_seconds(lammps) for _ in range(rounds)])
    with tempfile.TemporaryDirectory() as folder, variant(config, atoms) as path:
        endpoint, added = f"ipc://{folder}/socket", []
        with served(path, 1, "--zmq", endpoint, "--only", "fast"), Client(endpoint) as client:
            lammps.commands_string(f"pair_style apserver {endpoint}\npair_coeff * * Cu")
            lammps.commands_string("velocity all create 600 1\nrun 20 post no")
            for _ in range(rounds):
                whole = step_seconds(lammps)
                added.append(whole - client.status()["simulations"][1]["seconds_per_request"])
            check(lammps, client)
            lammps.commands_string("pair_modify compute no\nvelocity all set 0 0 0\nrun 0 post no")
            ghosts = np.median([step_seconds(lammps) for _ in range(rounds)]) - bare
            lammps.command("clear")
    print(
        f"{len(atoms)} atoms: adds {1e3 * (np.median(added) - bare):.2f} ms,",
        f"of which LAMMPS's ghosts {1e3 * ghosts:.2f}; aim {0.3 + 40e-6 * len(atoms):.2f}",
    )


def check(lammps, client: Client) -> None:
    count, (low, high, *_) = lammps.get_natoms(), lammps.extract_box()
    positions, forces = (lammps.numpy.extract_atom(name)[:count] for name in "xf")
    expected = client.compute(positions, np.diag(np.subtract(high, low))).forces
    np.testing.assert_allclose(forces, expected, rtol=0, atol=1e-9)


if __name__ == "__main__":
    use_one_core()
    instance = _start_lammps(["-screen", "none", "-log", "none"])
    warnings.filterwarnings("ignore", "MPI was initialized in ase")  # LAMMPS has imported mpi4py
    instance.command(f"plugin load {built_plugin(LammpsBuild.of_instance(instance))}")
    for size in map(int, sys.argv[2:] or (4, 12, 24)):
        measure(instance, Path(sys.argv[1]), size)
    instance.finalize()
