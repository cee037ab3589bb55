"""What ZeroMQ adds to a step, client included.  Usage: zeromq.py CONFIG (with copper potentials)

The server's own clock gives the time of each evaluation; the rest of the round trip is added.
The floor is a bare pyzmq echo of the same bytes, by a process that computes for a millisecond.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import zmq
from ase.build import bulk
from harness import seconds, served, use_one_core, variant

from apserver.server.session import RECENT
from apserver_clients import Client

ECHO = """
import sys, time, zmq
socket = zmq.Context().socket(zmq.REP)
socket.bind(sys.argv[1])
while message := socket.recv(copy=False):
    end = time.perf_counter() + 1e-3
    while time.perf_counter() < end:
        pass
    socket.send(message, copy=False)
"""


def floor(endpoint: str, message: bytes) -> float:
    echo = subprocess.Popen([sys.executable, "-c", ECHO, endpoint])
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.connect(endpoint)

        def exchange() -> None:
            socket.send(message, copy=False)
            socket.recv(copy=False)

        found = np.median([seconds(exchange) for _ in range(300)]) - 1e-3
    echo.kill()
    echo.wait()
    return found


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
        least = floor(endpoint + "-echo", atoms.positions.tobytes())
    allowed = 0.2 + 20e-6 * len(atoms)
    print(
        f"{len(atoms)} atoms: adds {1e3 * np.median(added):.2f} ms;",
        f"floor {1e3 * least:.2f}; aim {allowed:.2f}",
    )


if __name__ == "__main__":
    use_one_core()
    for size, count in ((4, 41), (12, 7), (24, 1)):
        measure(Path(sys.argv[1]), size, count)
