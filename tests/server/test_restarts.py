"""Either side is killed or stopped in a real i-PI run."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pytest
from support.faults import Faults
from support.ipi import (
    CONSERVED,
    POTENTIAL,
    STEP,
    ffsocket,
    ipi_running,
    listening,
    posdata,
    run_ipi,
    word,
)
from support.processes import (
    free_port,
    is_running,
    program,
    running,
    serving,
    unique_name,
    wait_for_log,
    wait_until,
    zmq_server,
)
from support.systems import slab, write_config
from support.zeromq import message, raw

from apserver_clients import Client

pytestmark = pytest.mark.slow

STEPS = 60


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, slab_potential):
    config, name = write_config(tmp_path_factory.mktemp("whole"), slab()), unique_name()
    with serving(config, "--ipi", f"unix:{name}", "--cores", 1):
        return run_ipi(config.parent, ffsocket(name), steps=STEPS)


def assert_same_run(table, undisturbed):
    """The files have nine digits, and so has the RESTART file: 1e-5 eV of 900."""
    rows = undisturbed[table[:, STEP].astype(int)]
    assert set(table[:, STEP]) == set(range(STEPS + 1))
    for column in (CONSERVED, POTENTIAL):
        np.testing.assert_allclose(table[:, column], rows[:, column], rtol=0, atol=2e-5)


def test_after_sigkill_the_next_server_goes_on_without_a_jump(config, undisturbed):
    """Three runs, one for each kind of socket. One is in a step, and the others wait for it."""
    name, port, faults = unique_name(), free_port(), Faults(config.parent)
    sockets = {
        f"unix:{name}": ffsocket(name),
        f"shm:{name}m": ffsocket(f"{name}m", "shm"),
        f"localhost:{port}": ffsocket("localhost", "inet", f"<port>{port}</port>"),
    }
    options = "--cores", 1, *(f"--ipi={address}" for address in sockets)
    with zmq_server(config, *options, env=faults.environment) as first, ExitStack() as stack:
        faults.order("hold", after=20)
        runs = [
            stack.enter_context(ipi_running(config.parent, socket, f"run{k}", steps=STEPS))
            for k, socket in enumerate(sockets.values())
        ]
        worker = faults.victim()
        wait_for_log(first, "connected to", 3)
        first.kill()
        wait_until(lambda: not is_running(worker))
        first.wait()
        with zmq_server(config, *options, endpoint=first.endpoint):  # over its stale socket
            assert [run.wait(120) for run in runs] == [0, 0, 0]
    for k in range(3):
        assert_same_run(np.loadtxt(config.parent / f"run{k}.out"), undisturbed)


def test_a_kill_in_a_step_needs_no_keeper(config, slab_atoms):
    """A batch system kills the keeper too. i-PI survives an end of file, but not a reset."""
    faults = Faults(config.parent)
    with (
        listening() as (address, accept),
        serving(
            config, "--ipi", address, "--cores", 1, env=faults.environment, cwd=config.parent
        ) as server,
    ):
        peer = accept()
        peer.status()  # by then the keeper has detached itself
        os.kill(keeper := keeper_in(config.parent), signal.SIGKILL)
        wait_until(lambda: not is_running(keeper))
        faults.order("hold")
        peer.send(posdata(slab_atoms.positions, slab_atoms.cell[:]) + word("GETFORCE"))
        faults.victim()
        server.kill()
        assert peer.read(1) == b""


def test_the_keeper_reads_a_request_that_a_killed_server_has_not(config, slab_atoms):
    with (
        listening() as (address, accept),
        serving(config, "--ipi", address, "--cores", 1) as server,
    ):
        peer = accept()
        peer.status()
        server.send_signal(signal.SIGSTOP)
        os.waitpid(server.pid, os.WUNTRACED)
        peer.send(posdata(slab_atoms.positions, slab_atoms.cell[:]) + word("GETFORCE"))
        server.kill()
        assert peer.read(1) == b""


def keeper_in(folder):
    """It is no child of the server, but has the same working folder."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (process / "cwd").samefile(folder) and "keeper.py" in (
                process / "cmdline"
            ).read_text():
                return int(process.name)
    pytest.fail("the server has no keeper")


def test_ipi_is_killed_and_starts_again_from_its_checkpoint(config, undisturbed):
    name, faults, folder = unique_name(), Faults(config.parent), config.parent
    outputs = '<checkpoint filename="checkpoint" stride="10" overwrite="true"/>'
    with serving(config, "--ipi", f"unix:{name}", "--cores", 1, env=faults.environment) as server:
        wait_for_log(server, "waiting for i-PI")
        with (
            faults.holding(after=25),
            ipi_running(folder, ffsocket(name), steps=STEPS, outputs=outputs) as ipi,
        ):
            faults.victim()
            ipi.kill()
        Path(f"/tmp/ipi_{name}").unlink()
        with running([program("i-pi"), "run.checkpoint"], folder / "again.log", cwd=folder) as ipi:
            assert ipi.wait(120) == 0
    assert server.returncode == 0
    assert_same_run(np.loadtxt(folder / "run.out"), undisturbed)


def test_sigterm_to_the_whole_job_finishes_the_step_in_hand(config, slab_atoms, slab_potential):
    faults, request = Faults(config.parent), (slab_atoms.positions, slab_atoms.cell[:])
    expected = slab_potential.compute(*request).forces
    options = {"env": faults.environment, "start_new_session": True}
    one = "--cores", 1

    def interrupt(server):
        faults.victim()
        os.killpg(server.pid, signal.SIGTERM)
        wait_for_log(server, "stopping")

    with (
        listening() as (address, accept),
        serving(config, "--ipi", address, *one, **options) as server,
    ):
        peer = accept()
        with faults.holding():
            peer.send(posdata(*request) + word("GETFORCE"))
            interrupt(server)
        np.testing.assert_allclose(peer.read_forces()[1], expected, rtol=0, atol=1e-9)
        peer.connection.close()
        assert server.wait(60) == 0
    with (
        zmq_server(config, *one, **options) as server,
        Client(server.endpoint, timeout=60) as client,
        ThreadPoolExecutor() as background,
    ):
        client.open()
        with faults.holding():
            pending = background.submit(client.compute, *request)
            interrupt(server)
        assert (pending.result().forces == expected).all()
        assert server.wait(60) == 0


def test_clients_that_vanish_in_a_request_harm_no_one(config, slab_atoms, slab_potential):
    faults, request = Faults(config.parent), (slab_atoms.positions, slab_atoms.cell[:])
    expected = slab_potential.compute(*request).forces
    with (
        listening() as (address, accept),
        zmq_server(config, "--ipi", address, "--cores", 1, env=faults.environment) as server,
        Client(server.endpoint) as client,
    ):
        with faults.holding(), raw(server.endpoint) as socket:
            socket.send_multipart(message("compute", *(array.tobytes() for array in request)))
            faults.victim()
        assert (client.compute(*request).forces == expected).all()
        with accept().connection as connection:
            connection.sendall(posdata(*request)[:1000])
        wait_for_log(server, "hung up in the middle of a message")
        with accept().connection as connection, faults.holding():
            connection.sendall(posdata(*request) + word("GETFORCE"))
            faults.victim()
            connection.close()
        np.testing.assert_allclose(accept().compute(*request)[1], expected, rtol=0, atol=1e-9)
    assert "Traceback" not in server.log.read_text()
