"""What the writer of the stored files and their tests must do alike. Public interfaces only."""

import base64
import json
import subprocess
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import ase.io
import numpy as np
import zmq
from ase.build import bulk
from support.processes import program, zmq_server

STORED, SECOND = (Path(__file__).parent / commit for commit in ("e835f33", "25cded0"))
FIELDS = "energy", "forces", "virial", "atom_energies", "switching", "descriptor"
_PRIME = 1009


def displaced(atoms, size=0.1, seed=1):
    """Move each coordinate by up to `size`, by integers that no random generator can change."""
    atoms, k = atoms.copy(), np.arange(3 * len(atoms)).reshape(-1, 3) + 37 * seed
    atoms.positions += size * (2 * ((k**3 + 7 * k**2 + 401 * seed * k) % _PRIME) / _PRIME - 1)
    return atoms


def request_for(config):
    """Return the structure, moved and strained so that a request differs from the reference."""
    name = next(line for line in config.read_text().splitlines() if line.startswith("structure"))
    atoms = displaced(ase.io.read(config.parent / name.split('"')[1]))
    strain = [[1.004, 0, 0], [0.003, 0.998, 0], [-0.002, 0.001, 1.002]]
    atoms.set_cell(atoms.cell[:] @ strain, scale_atoms=True)
    return atoms


def write_large(folder):
    """More bulk atoms than the energy gap samples. They are too many to store."""
    atoms = displaced(bulk("Cu", a=3.63, cubic=True) * 9, 0.05, seed=2)
    ase.io.write(folder / "large.extxyz", atoms)


def keys_of(value, prefix=""):
    """Return the dotted paths of all keys in some JSON. A list adds nothing to a path."""
    if isinstance(value, list):
        return set().union(*(keys_of(each, prefix) for each in value))
    if not isinstance(value, dict):
        return set()
    return {prefix + key for key in value}.union(
        *(keys_of(each, f"{prefix}{key}.") for key, each in value.items())
    )


@contextmanager
def raw_socket(endpoint):
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.linger, socket.rcvtimeo = 0, 240_000
        socket.connect(endpoint)
        yield socket


def fingerprints_of(config):
    with zmq_server(config, "--cores", 1) as server, raw_socket(server.endpoint) as socket:
        socket.send_json({"protocol": 1, "op": "open"})
        reply = socket.recv_json()
    return {key: reply[key] for key in ("model", "pairs")}


def packed(frames):
    return [frames[0].decode(), *(base64.b64encode(frame).decode() for frame in frames[1:])]


def unpacked(texts):
    return [texts[0].encode(), *map(base64.b64decode, texts[1:])]


def metrics_at(port):
    """Return each metric's type and labels, by the name of its samples."""
    from prometheus_client.parser import text_string_to_metric_families

    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}") as page:
        families = text_string_to_metric_families(page.read().decode())
    return {
        sample.name: [family.type, sorted(sample.labels)]
        for family in families
        for sample in family.samples
    }


def lammps_energy(folder, endpoint, *options):
    """Return the energy that apserver-lammps gives for the stored input, run in `folder`."""
    command = [program("apserver-lammps"), "--server", endpoint, "-in", "in.lmp", *options]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stdout[-1500:] + done.stderr
    return float((folder / "energy").read_text())


def restart_energy(folder, name, ranks, between=""):
    """Return the energy after `read_restart` and any commands `between`."""
    (folder / "read.lmp").write_text(
        f"read_restart {name}\n{between}pair_style apserver\npair_coeff * * Cu\nrun 0\n"
        'print "$(pe:%.17g)" file energy\n'
    )
    command = [program("mpiexec"), "-n", str(ranks), program("apserver-lammps"), "-in", "read.lmp"]
    command += ["--config", "apserver.toml"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stdout[-1500:] + done.stderr
    return float((folder / "energy").read_text())


def assert_close(found, expected, what=""):
    assert np.shape(found) == np.shape(expected), what
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-10, err_msg=what)


def read_json(path):
    return json.loads(path.read_text())
