"""Refused requests on a disk that is as slow as the test wants."""

import hashlib
import os
import sys
import threading
from types import SimpleNamespace

import ase.io
import numpy as np
import pytest
from support.processes import program, running, unique_name, wait_for_log, wait_until

from apserver.server import refusals
from apserver.setup.request import Request
from apserver_clients import Client, ServerError

CELL = np.diag([1.0, 2.0, 3.0])
SLOW_SERVER = """
import runpy, sys, threading
from apserver.server import refusals

stopping = threading.Event()

def wait(self, wait=refusals.Refusals.wait):
    stopping.set()
    wait(self)

def write_at_exit(*arguments, write=refusals._write):
    print("writing", file=sys.stderr, flush=True)
    stopping.wait()
    write(*arguments)

refusals._write, refusals.Refusals.wait = write_at_exit, wait
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.fixture
def session():
    structure = SimpleNamespace(species=[0, 1], numbers=np.array([29, 28]), periodic=[1, 1, 0])
    return SimpleNamespace(
        key="k", name="n", requests=6, system=SimpleNamespace(structure=structure)
    )


@pytest.fixture
def disk(monkeypatch):
    """Writes wait until it is set."""
    ready, write = threading.Event(), refusals._write
    monkeypatch.setattr(refusals, "_write", lambda *given: ready.wait(20) and write(*given))
    yield ready
    ready.set()


@pytest.mark.slow
def test_others_are_served_during_a_write_and_a_stop_loses_nothing(config, slab_atoms):
    endpoint, good = f"ipc:///tmp/{unique_name()}.sock", (slab_atoms.positions, slab_atoms.cell)
    command = [sys.executable, "-c", SLOW_SERVER, program("apserver"), "serve", config]
    with running([*command, "--zmq", endpoint, "--cores", 1], config.parent / "log") as server:
        wait_for_log(server, "serving ZeroMQ")
        with Client(endpoint, timeout=20) as bad, Client(endpoint, timeout=20) as other:
            for count in (1, 2, 3):
                with pytest.raises(ServerError, match=f"has {count} atoms"):
                    bad.compute(good[0][:count], good[1])
                wait_until(lambda: "writing" in server.log.read_text())
                other.compute(*good)
    assert server.returncode == 0
    saved = (config.parent / "apserver-refused").iterdir()
    assert sorted(len(ase.io.read(path)) for path in saved) == [1, 2, 3]


def test_the_file_holds_the_request_as_it_was_when_refused(tmp_path, session, disk):
    kept, positions = refusals.Refusals(tmp_path), np.array([[0.1, np.nan, -0.0], [1e-30, 2, 3]])
    digest = hashlib.sha256(positions.tobytes() + CELL.tobytes()).hexdigest()[:12]
    kept.save(session, Request(np.ones((1, 3)), CELL), "holds up the next")
    kept.save(session, Request(positions, CELL), "why")
    positions[:], session.requests = 0, 99
    disk.set()
    kept.wait()
    assert (tmp_path / f"request-{digest}.extxyz").read_text() == (
        '2\nLattice="1.0 0.0 0.0 0.0 2.0 0.0 0.0 0.0 3.0" Properties="species:S:1:pos:R:3" '
        'pbc="T T F" version="1" simulation="n [k]" request="7" reason="why"\n'
        "Cu 0.1 nan -0.0\nNi 1e-30 2.0 3.0\n"
    )


@pytest.mark.parametrize(("most_bytes", "skipped"), [(refusals.MOST_BYTES, 9), (0, 25)])
def test_a_flood_skips_the_oldest_that_wait_and_says_so(
    tmp_path, session, disk, monkeypatch, caplog, most_bytes, skipped
):
    monkeypatch.setattr(refusals, "MOST_BYTES", most_bytes)
    caplog.set_level("INFO", refusals.log.name)
    kept = refusals.Refusals(tmp_path)
    for value in np.repeat(range(30), 2):  # a repeat takes no room
        kept.save(session, Request(np.full((200, 3), float(value)), CELL), "why")
    disk.set()
    kept.wait()
    assert (kept.count, caplog.text.count("is not saved")) == (60, skipped)
    assert caplog.text.count("is saved as") == 30 - skipped
    assert ase.io.read(caplog.messages[-1].rpartition(" as ")[2]).positions.sum() == 29 * 600


def test_a_failed_write_does_not_stop_the_next(tmp_path, session, disk):
    kept = refusals.Refusals(tmp_path)
    kept.save(session, Request(np.zeros((1, 3)), CELL), "no UTF-8 has \udc80")
    kept.save(session, Request(np.ones((1, 3)), CELL), "sound")
    disk.set()
    kept.wait()
    (name,) = os.listdir(tmp_path)
    assert ase.io.read(tmp_path / name).info["reason"] == "sound"
