"""A way to run LAMMPS, and a server that only takes notes."""

import json
import os
import re
import subprocess
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import zmq
from ase.build import bulk
from ase.data import atomic_numbers
from support.processes import program, unique_name

from apserver_clients import wire
from apserver_clients.reference import decode_reference, encode_reference


@pytest.fixture(scope="session")
def run_lammps():
    def run(folder, script, *options, ranks=1, status=0, command="apserver-lammps", env=None):
        """Return the output, with the numbers of each line `RESULT ...` in `results`."""
        (folder / "in.lmp").write_text(script)
        launcher = [program("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
        words = [*launcher, program(command), "-in", "in.lmp", *map(str, options)]
        env = {**(env or os.environ), "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}  # or else MPICH spins
        done = subprocess.run(
            words, cwd=folder, capture_output=True, text=True, timeout=240, env=env
        )
        done.text = done.stdout + done.stderr
        assert done.returncode == status, done.stdout[-1500:] + done.stderr
        assert "Traceback" not in done.stderr
        done.results = [float(x) for x in re.findall(r"^RESULT (\S+)", done.stdout, re.M)]
        return done

    return run


class Listener:
    """It gives no forces, and keeps each request with the reference of its simulation."""

    def __init__(self, socket, endpoint):
        self.endpoint, self._socket = endpoint, socket
        self.structure = bulk("Ni", a=3.52, cubic=True) * 3
        self.status = {"elements": {"Al": 26.98, "Ni": 58.69}}
        self.header = {"energy": 0.0}  # of each reply to compute
        self.model, self.refuses_structures, self.lacks_atoms = "one", False, 0
        self.references, self.open, self.requests = [], set(), []
        self.after_request = lambda: None
        self.is_stopping = False

    def serve(self):
        while not self.is_stopping:
            if self._socket.poll(20):
                client, header, *frames = self._socket.recv_multipart()
                header = json.loads(header)
                reply = getattr(self, f"_{header['op']}")(header, frames)
                self._socket.send_multipart([client, *reply])

    def _status(self, *_):
        return wire.encode({"status": self.status})

    def _structure(self, *_):
        keys, frames = encode_reference(self.structure)
        return wire.encode({"structure": keys}, *frames)

    def _open(self, header, frames):
        if frames and self.refuses_structures:
            return wire.encode({"error": {"type": "bad_input", "message": "atoms are fixed"}})
        given = decode_reference(header["structure"], frames) if frames else self.structure
        self.open.add(key := str(len(self.references)))
        self.references.append(given)
        opened = {"simulation": key, "atoms": len(given.positions)}
        return wire.encode({**opened, "model": self.model, "pairs": "none"})

    def _close(self, header, _):
        self.open.discard(header["simulation"])
        return wire.encode({})

    def _compute(self, header, frames):
        if header["simulation"] not in self.open:
            return wire.encode({"error": {"type": "unknown_simulation", "message": "gone"}})
        reference = self.references[int(header["simulation"])]
        positions = np.frombuffer(frames[0]).reshape(-1, 3)
        numbers = np.array([atomic_numbers[symbol] for symbol in reference.symbols])
        origins = np.arange(len(positions))
        if header.get("changed"):
            numbers, origins = (np.frombuffer(frame, np.int32) for frame in frames[2:])
        self.requests.append(
            SimpleNamespace(
                reference=reference,
                positions=positions,
                numbers=numbers,
                origins=origins,
                changed=bool(header.get("changed")),
                want=header["want"],
            )
        )
        self.after_request()
        count = len(positions) - self.lacks_atoms
        wanted = [np.ones((count, 6 if name == "atom_virials" else 1)) for name in header["want"]]
        return wire.encode(self.header, np.zeros((count, 3)), np.zeros((3, 3)), *wanted)


@pytest.fixture
def listener():
    path = Path(f"/tmp/{unique_name()}.sock")
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger = 0
        socket.bind(f"ipc://{path}")
        made = Listener(socket, f"ipc://{path}")
        thread = threading.Thread(target=made.serve)
        thread.start()
        yield made
        made.is_stopping = True
        thread.join()
    path.unlink(missing_ok=True)
