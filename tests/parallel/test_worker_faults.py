"""Workers that die or hang in the middle of a step."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import ase.io
import numpy as np
import pytest
from support.faults import Faults, poisoned
from support.ipi import listening
from support.processes import is_running, wait_for_log, wait_until, zmq_server
from support.systems import slab, write_config

from apserver_clients import Client, ServerError

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def faulty(tmp_path_factory, slab_potential):
    """One worker, so that it is known which one has the step."""
    config = write_config(tmp_path_factory.mktemp("faulty"), slab())
    faults = Faults(config.parent)
    options = "--cores", 1, "--worker-timeout", 1
    with zmq_server(config, *options, env=faults.environment) as server:
        server.faults, server.folder = faults, config.parent
        yield server


def trajectory(compute, atoms, before_step=lambda step: None):
    positions, velocities = atoms.positions.copy(), 0.0
    for step in range(10):
        before_step(step)
        velocities += 1e-3 * compute(positions, atoms.cell[:]).forces
        positions += velocities
    return positions


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("SIGKILL", "ended with status -9"),
        ("SIGSTOP", "has not run for 1 s"),
        ("spin", "has run for 1 s without finishing a job"),
        ("raise", "failed: MemoryError"),
    ],
)
def test_the_worker_is_replaced_and_the_trajectory_is_the_same(faulty, slab_atoms, fault, reason):
    with Client(faulty.endpoint) as client:
        expected = trajectory(client.compute, slab_atoms)
        found = trajectory(
            client.compute, slab_atoms, lambda k: k == 5 and faulty.faults.order(fault)
        )
    assert (found == expected).all()
    assert f"worker {faulty.faults.victim()} {reason}" in faulty.log.read_text()
    assert not is_running(faulty.faults.victim())


def test_neither_a_long_step_nor_a_suspended_job_is_taken_for_a_hang(faulty, slab_atoms):
    request = slab_atoms.positions, slab_atoms.cell
    with Client(faulty.endpoint) as client, ThreadPoolExecutor() as background:
        expected, before = client.compute(*request), client.status()["worker_replacements"]
        faulty.faults.order("slow")
        pending = background.submit(client.compute, *request)
        job = faulty.pid, faulty.faults.victim()
        try:
            for pid in job:
                os.kill(pid, signal.SIGSTOP)
            time.sleep(1.3)
        finally:
            for pid in reversed(job):
                os.kill(pid, signal.SIGCONT)
        assert (pending.result().forces == expected.forces).all()
        assert client.status()["worker_replacements"] == before


def test_a_request_is_not_blamed_for_workers_that_die_before_they_see_it(faulty, slab_atoms):
    request = slab_atoms.positions, slab_atoms.cell
    with Client(faulty.endpoint) as client:
        expected, before = client.compute(*request), client.status()
        faulty.faults.kill_while_starting(2)
        os.kill(before["workers"][0]["pid"], signal.SIGKILL)
        assert (client.compute(*request).forces == expected.forces).all()
        assert client.status()["worker_replacements"] == before["worker_replacements"] + 3


def test_a_request_that_kills_every_worker_fails_by_itself(faulty, slab_atoms):
    bad = poisoned(slab_atoms)
    with Client(faulty.endpoint) as client:
        before = client.compute(slab_atoms.positions, slab_atoms.cell)
        with pytest.raises(ServerError, match="failed 3 times on one request") as failure:
            client.compute(bad.positions, bad.cell)
        assert (client.compute(slab_atoms.positions, slab_atoms.cell).forces == before.forces).all()
    assert failure.value.kind == "failed"
    wait_until(lambda: any((faulty.folder / "apserver-refused").glob("*.extxyz")))
    (saved,) = map(ase.io.read, (faulty.folder / "apserver-refused").iterdir())
    assert (saved.positions == bad.positions).all()
    assert (saved.cell == bad.cell).all()


def test_one_of_two_workers_stops_and_a_killed_server_leaves_not_even_a_stopped_one(
    config, slab_atoms
):
    faults, request = Faults(config.parent), (slab_atoms.positions, slab_atoms.cell[:])
    options = "--cores", 2, "--worker-timeout", 1
    with (
        listening() as (address, accept),
        zmq_server(config, "--ipi", address, *options, env=faults.environment) as server,
        Client(server.endpoint) as client,
    ):
        peer = accept()
        expected = peer.compute(*request)
        faults.order("SIGSTOP")
        np.testing.assert_array_equal(peer.compute(*request)[1], expected[1])
        wait_for_log(server, f"worker {faults.victim()} has not run")
        workers = [worker["pid"] for worker in client.status()["workers"]]
        os.kill(workers[0], signal.SIGSTOP)
        server.kill()
        wait_until(lambda: not any(map(is_running, workers)), 30)
