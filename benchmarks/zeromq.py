"""What ZeroMQ adds to a step, client included.  Usage: zeromq.py CONFIG (with copper potentials)

The server's own clock gives the time of each evaluation; the rest of the round trip is added.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from ase.build import bulk
from harness import seconds, served, use_one_core, variant

from apserver.server.session import RECENT
from apserver_clients import Client


def measure(config: Path, cells: int, rounds: int) -> None:
    atoms = bulk("Cu", a=3.63, cubic=True) * cells
    atoms.rattle(0.05)
    request, added = (atoms.positions, atoms.cell[:]), []
    with tempfile.TemporaryDirectory() as folder, variant(config, atoms) as path:
        endpoint = f"ipc://{folder}/socket"
        with served(path, 1, "--zmq", endpoint), Client(endpoint) as client:
            client.open()
            for _ in range(rounds):
                whole = np.mean([seconds(client.compute, *request) for _ in range(RECENT)])
                added.append(whole - client.status()["simulations"][1]["seconds_per_request"])
    allowed = 0.2 + 20e-6 * len(atoms)
    print(
        f"{len(atoms)} atoms: {1e3 * np.median(added):.2f} ms; 0.2 ms + 20 ns an atom is {allowed:.2f}"
    )


if __name__ == "__main__":
    use_one_core()
    for size, count in ((4, 31), (12, 7), (24, 3)):
        measure(Path(sys.argv[1]), size, count)
