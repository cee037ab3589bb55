"""Clients in forked children, in pools and as copies."""

import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from support.processes import apserver, unique_name, zmq_server
from support.systems import rattled, slab, write_config

from apserver_clients import Client, ModelChangedError
from apserver_clients.ase import APServerCalculator

COPIES = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda original: pickle.loads(pickle.dumps(original)),
}
each_copy = pytest.mark.parametrize("duplicate", COPIES.values(), ids=COPIES)

# Scripts, because a child must also be seen to exit, and pytest's process is not fit to fork.
START = """
import gc, multiprocessing, os, signal, sys, threading
import numpy as np, zmq
from zmq.utils import garbage
from apserver_clients import Client, Reference

def ids(client):
    return {each["id"] for each in client.status()["simulations"]}

def energy(client):
    return client.compute(crystal.positions, crystal.cell).energy

# It is large enough for pyzmq to send it without a copy.
basis = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2
sites = 3.6 * (np.indices([9] * 3).reshape(3, -1).T[:, None] + basis).reshape(-1, 3)
crystal = Reference(["Cu"] * len(sites), sites, 32.4 * np.eye(3))
"""
FORK = """
client = Client(sys.argv[1], timeout=20)
client.open(crystal)
expected, before = energy(client), ids(client)
locks = zmq.Context._instance_lock, garbage.gc._lock, client._route._in_use
held, forked = threading.Event(), threading.Event()

def hold():
    with locks[0], locks[1], locks[2]:
        held.set()
        forked.wait()

threading.Thread(target=hold).start()
held.wait()
if not (child := os.fork()):
    signal.alarm(30)
    exec(sys.argv[2])
    sys.exit()
forked.set()
assert os.waitpid(child, 0)[1] == 0
assert ids(client) == before
assert energy(client) == expected
assert ids(client) == before
client.close()
"""
POOL = """
def inherited(_):
    return energy(client)

if __name__ == "__main__":
    with Client(sys.argv[1], timeout=20) as client:
        client.open(crystal)
        expected, before = energy(client), ids(client)
        pool = multiprocessing.get_context(sys.argv[2]).Pool(1)
        assert pool.map(energy, [client] * 3, 1) == [expected] * 3
        if sys.argv[2] == "fork":
            assert pool.map(inherited, range(3), 1) == [expected] * 3
        pool.close()
        pool.join()
        assert ids(client) == before
"""


def run(script, folder, *arguments):
    (path := folder / "script.py").write_text(START + script)
    done = subprocess.run(
        [sys.executable, "-Wignore::DeprecationWarning", "-Wignore:audit", path, *arguments],
        capture_output=True,
        text=True,
        timeout=90,
    )
    assert (done.returncode, done.stderr) == (0, "")


def ids(client):
    return {each["id"] for each in client.status()["simulations"]}


@pytest.mark.parametrize(
    "in_child",
    [
        "assert energy(client) == expected and len(ids(client) - before) == 1",
        "client.open()",
        "client.close()",
        "del client; gc.collect()",
        "new = Client(sys.argv[1]); new.open(crystal); new.close()",
    ],
)
def test_a_forked_child_works_and_leaves_the_parent_alone(server, tmp_path, in_child):
    run(FORK, tmp_path, server.endpoint, in_child)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_works_and_leaves_no_simulation_behind(server, tmp_path, method):
    run(POOL, tmp_path, server.endpoint, method)


@each_copy
def test_a_copied_calculator_has_its_own_simulation_until_dropped(server, duplicate):
    atoms, fixed = slab((2, 2, 9)), [{"indices": [0, 1], "value": 0.25}]
    with (
        Client(server.endpoint) as watcher,
        APServerCalculator(server.endpoint, atoms, fixed=fixed) as original,
    ):
        original.get_forces(atoms)
        before, moved = ids(watcher), rattled(atoms, 0.02)
        duplicate(original).close()
        twin = duplicate(original)
        forces = twin.get_forces(moved)
        assert twin.results["lambda"][0] == 0.25
        assert ids(watcher) > before
        del twin
        assert ids(watcher) == before
        np.testing.assert_array_equal(forces, original.get_forces(moved))
        assert ids(watcher) == before


@pytest.mark.slow
def test_a_copy_notices_a_changed_model(config, slab_atoms):
    endpoint = f"ipc:///tmp/{unique_name()}.sock"
    with Client(endpoint) as client:
        with zmq_server(config, "--cores", 1, endpoint=endpoint):
            client.open()
        write_config(config.parent, slab(), d_hi=2.5)
        with zmq_server(config, "--cores", 1, endpoint=endpoint):
            for duplicate in COPIES.values():
                with pytest.raises(ModelChangedError, match="another model"):
                    duplicate(duplicate(client)).compute(slab_atoms.positions, slab_atoms.cell)


def test_a_pickle_holds_no_secret_and_works_from_another_folder(config, tmp_path, monkeypatch):
    keys, name = tmp_path / "keys", "s"
    apserver("keygen", keys, "--client", "a")
    with zmq_server(config, "--cores", 1, "--keys", keys, endpoint=f"ipc://{tmp_path}/{name}"):
        monkeypatch.chdir(tmp_path)
        with Client(f"ipc://{name}", key="keys/a.key", timeout=10) as client:
            stored = pickle.dumps(client)
        assert json.loads((keys / "a.key").read_text())["secret"].encode() not in stored
        monkeypatch.chdir(keys)
        assert pickle.loads(stored).status()["simulations"]
