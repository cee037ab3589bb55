"""Requests that have no answer, and disks that have no room."""

import os
import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
from support.ipi import STEP, ffsocket, ipi_running, listening, posdata, run_ipi, word
from support.processes import apserver as command
from support.processes import (
    serving,
    unique_name,
    wait_for_log,
    wait_until,
    with_small_disk,
    zmq_server,
)

from apserver.report.record import read_record
from apserver_clients import Client, ServerError

pytestmark = pytest.mark.slow


def spoilt(atoms):
    """Return requests by the reason for which they are refused."""
    nan, overlap, flat = atoms.copy(), atoms.copy(), atoms.copy()
    nan.positions[5, 1] = np.nan
    overlap.positions[7] = overlap.positions[3] + 0.01
    flat.cell[0] *= 1e-3
    return {
        "must be finite": nan,
        "atoms 3 and 7 overlap": overlap,
        "has collapsed": flat,
        "has 251 atoms": atoms[1:],
    }


def saved_in(folder):
    return {path: ase.io.read(path) for path in folder.iterdir()}


def test_zeromq_requests_are_saved_once_and_can_be_replayed(config, slab_atoms):
    folder, cases = config.parent / "apserver-refused", spoilt(slab_atoms)
    with zmq_server(config, "--cores", 1) as server, Client(server.endpoint) as client:
        client.open(name='a "b" \\ c=d')
        for reason, atoms in [*cases.items()] * 2:
            with pytest.raises(ServerError, match=reason):
                client.compute(atoms.positions, atoms.cell)
        wait_until(lambda: len(set(re.findall("saved as (.*)\n", server.log.read_text()))) == 4)
        saved = saved_in(folder)
        assert (len(saved), client.status()["refused_requests"]) == (4, 8)
        for path, atoms in saved.items():
            (sent,) = (each for reason, each in cases.items() if reason in atoms.info["reason"])
            np.testing.assert_array_equal(atoms.positions, sent.positions)
            assert (atoms.cell == sent.cell).all()
            assert atoms.info["simulation"].startswith('a "b" \\ c=d [')
            assert str(path) in server.log.read_text()
            if sent is cases["atoms 3 and 7 overlap"]:
                replay = command("eval", config, path, "-o", config.parent / "out.extxyz")
        assert (replay.returncode, "atoms 3 and 7 overlap" in replay.stderr) == (2, True)
        (folder / "notes.txt").touch()
        for count in range(1, 30):
            with pytest.raises(ServerError):
                client.compute(np.zeros((count, 3)), slab_atoms.cell)
    assert len(list(folder.glob("*.extxyz"))) == 20
    assert (folder / "notes.txt").exists()


def test_an_ipi_address_is_served_again_after_a_refusal(config, slab_atoms, tmp_path):
    cases, good = spoilt(slab_atoms), (slab_atoms.positions, slab_atoms.cell[:])
    options = "--cores", 1, "--refused", tmp_path / "kept"
    with (
        listening() as (address, accept),
        zmq_server(config, "--ipi", address, *options) as server,
        Client(server.endpoint) as client,
    ):
        for reason, atoms in cases.items():
            peer = accept()
            assert peer.compute(*good)[0] == pytest.approx(client.compute(*good).energy, abs=1e-9)
            peer.send(posdata(atoms.positions, atoms.cell[:]) + word("GETFORCE"))
            assert peer.read(1) == b""
            peer.connection.close()
            wait_for_log(server, reason)
        # A run that only repeats itself is tried ever more rarely.
        with (peer := accept()).connection:
            peer.send(posdata(atoms.positions, atoms.cell[:]) + word("GETFORCE"))
            assert peer.read(1) == b""
        wait_for_log(server, "Trying again in 4 s")
        assert reason in client.status()["problems"][0]
    assert re.findall(r"again in (\d+) s", server.log.read_text()) == ["1"] * 4 + ["4"]
    for atoms in (saved := saved_in(tmp_path / "kept")).values():
        (sent,) = (each for reason, each in cases.items() if reason in atoms.info["reason"])
        np.testing.assert_allclose(atoms.positions, sent.positions, rtol=1e-14)
        np.testing.assert_allclose(atoms.cell[:], sent.cell[:], rtol=1e-14)
    assert (len(saved), server.returncode) == (4, 0)


def test_a_real_run_that_blows_up_ends_and_the_next_is_served(config):
    name, folder = unique_name(), config.parent
    socket = ffsocket(name, inner="<exit_on_disconnect>true</exit_on_disconnect>")
    with serving(config, "--ipi", f"unix:{name}", "--cores", 1) as server:
        with ipi_running(folder, socket, "wild", steps=1000, timestep=1e7) as ipi:
            ipi.wait(120)
        assert (folder / "RESTART").exists()
        assert run_ipi(folder, socket)[-1, STEP] == 5
    assert "positions must be finite and within" in server.log.read_text()
    assert len(saved_in(folder / "apserver-refused")) == 1


def test_a_full_disk_stops_no_forces_and_spoils_no_file(config, slab_atoms, slab_potential):
    """The log, the snapshots, the record and the refused requests are on a disk of 100 kB."""
    disk, request = config.parent / "disk", (slab_atoms.positions, slab_atoms.cell[:])
    disk.mkdir()
    launcher = [*with_small_disk(disk, "100k"), "sh", "-c", f'exec "$@" 2>{disk}/log', "sh"]
    endpoint = f"ipc:///tmp/{unique_name()}.sock"
    options = "--snapshots", disk, "--snapshot-every", 1, "--refused", disk, "--zmq", endpoint
    options += "--record", disk / "run.json"
    environment = os.environ | {"TMPDIR": str(config.parent)}
    expected = slab_potential.compute(*request).forces
    with (
        serving(config, "--cores", 1, *options, launcher=launcher, env=environment) as server,
        Client(endpoint, timeout=120) as client,
    ):
        for _ in range(10):
            assert (client.compute(*request).forces == expected).all()
        inside = Path(f"/proc/{server.pid}/root{disk}")
        assert 0 < len(ase.io.read(*inside.glob("*.extxyz"), ":")) < 10
        assert "cannot write the snapshot" in (inside / "log").read_text()
        with pytest.raises(OSError, match="No space"):
            (inside / "filler").write_bytes(bytes(100_000))
        for _ in range(200):  # these fill the log's last page, and Python's buffer
            client.open()
        with pytest.raises(ServerError, match="must be finite"):
            client.compute(request[0] * np.nan, request[1])
        assert (client.compute(*request).forces == expected).all()
        assert "must be finite" not in (inside / "log").read_text()
        wait_until(lambda: any(config.parent.glob("apserver-refused-*/request-*.extxyz")))
        assert not list(inside.glob("request-*"))
        assert read_record(inside / "run.json").starts == 1
        next(inside.glob("*.extxyz")).unlink()  # with room again, the record catches up
        wait_until(
            lambda: sum(h.requests for h in read_record(inside / "run.json").simulations) == 11
        )
    assert server.returncode == 0
    assert len(list(config.parent.glob("apserver-refused-*/request-*.extxyz"))) == 1


def test_a_small_dev_shm_is_explained_and_is_no_bus_error(config, slab_atoms):
    """Two pages take the positions, and two the cells. The workers need none."""
    name, launcher = unique_name(), with_small_disk("/dev/shm", "16k")
    socket = ffsocket(name, "shm", "<exit_on_disconnect>true</exit_on_disconnect>")
    with serving(config, "--ipi", f"shm:{name}", "--cores", 1, launcher=launcher) as server:
        wait_for_log(server, "waiting for i-PI")
        beside = "nsenter", f"--target={server.pid}", "--user", "--mount", "--preserve-credentials"
        with ipi_running(config.parent, socket, launcher=[*beside, f"--wd={config.parent}"]):
            assert server.wait(120) == 2
    assert "/dev/shm has no room" in server.log.read_text()
