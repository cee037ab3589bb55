"""Corners of the protocol, with a hand-made integrator."""

import json
import struct

import numpy as np
import pytest
from support.ipi import listening, posdata, word
from support.processes import children, is_running, serving, wait_until


@pytest.mark.slow
def test_a_request_may_come_a_byte_at_a_time_with_repeated_status(
    config, slab_atoms, slab_potential
):
    expected = slab_potential.compute(slab_atoms.positions, slab_atoms.cell[:])
    with listening() as (address, accept), serving(config, "--ipi", address, "--once") as server:
        peer = accept()
        assert [peer.status(), peer.status()] == ["NEEDINIT"] * 2
        peer.send(word("INIT") + struct.pack("ii", 0, 2) + "é".encode())  # a length in bytes
        assert peer.status() == "READY"
        for byte in posdata(slab_atoms.positions, slab_atoms.cell[:]):
            peer.send(bytes([byte]))
        assert [peer.status(), peer.status()] == ["HAVEDATA"] * 2
        peer.send(word("GETFORCE"))
        energy, forces, virial = peer.read_forces()
        peer.send(word("EXIT"))
        assert server.wait(30) == 0
    assert energy == pytest.approx(expected.energy, abs=1e-9)
    np.testing.assert_allclose(forces, expected.forces, rtol=0, atol=1e-9)
    np.testing.assert_allclose(virial, expected.virial, rtol=0, atol=1e-8)
    assert json.loads(peer.extras)["precise"] == (expected.switching == 0).sum()


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (lambda a: posdata(a.positions * np.nan, a.cell[:]), "positions must be finite"),
        (
            lambda a: word("POSDATA") + bytes(144) + struct.pack("i", 2**31 - 1),
            "has 2147483647 atoms",
        ),
        (lambda a: word("INIT") + struct.pack("ii", 0, -5), "a text of -5 bytes"),
        (lambda a: b"GET / HTTP/1.1\r\n", "does not fit the i-PI protocol"),
    ],
)
def test_a_refusal_closes_without_a_reset_and_spares_other_runs(
    config, slab_atoms, message, reason
):
    with (
        listening() as (bad, accept_bad),
        listening() as (good, accept_good),
        serving(config, "--ipi", bad, "--ipi", good, "--once") as server,
    ):
        peer, other = accept_bad(), accept_good()
        peer.send(message(slab_atoms) + word("GETFORCE"))
        assert peer.read(1) == b""
        peer.connection.close()
        assert np.isfinite(other.compute(slab_atoms.positions, slab_atoms.cell[:])[0])
        other.connection.close()
        assert server.wait(30) == 2
    assert reason in server.log.read_text()
    assert "Traceback" not in server.log.read_text()


@pytest.mark.slow
def test_workers_end_when_the_server_is_killed(config):
    with (
        listening() as (address, accept),
        serving(config, "--ipi", address, "--cores", 2) as server,
    ):
        accept().status()  # by then the keeper has detached itself
        workers = children(server.pid)
        assert len(workers) == 2
        server.kill()
        wait_until(lambda: not any(map(is_running, workers)), 30)
