"""The ZeroMQ transport, through the client and through raw sockets."""

import json
import os
import signal
import stat
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import ase.io
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.ipi import listening
from support.processes import apserver as command
from support.processes import (
    free_port,
    program,
    running,
    unique_name,
    wait_for_log,
    wait_until,
    zmq_server,
)
from support.systems import (
    WHEEL,
    copper,
    fixed,
    mixes_unfitted_models,
    rattled,
    slab,
    stored,
    write_config,
)
from support.yace import write_yace
from support.zeromq import message, raw

import apserver
from apserver_clients import Client, ModelChangedError, NoAnswerError, Reference, ServerError

EVERYTHING = ("atom_energies", "switching", "descriptor")


def assert_same(result, expected, names=()):
    for name in ("energy", "forces", "virial", *names):
        np.testing.assert_allclose(
            getattr(result, name), getattr(expected, name), rtol=0, atol=1e-9
        )


def test_simulations_share_one_server_and_match_the_library(
    server, slab_atoms, slab_potential, tmp_path
):
    offset = float(slab_potential._system.mixture.offsets[0])  # the server has one zero for all
    config = write_config(
        tmp_path, slab((2, 2, 9)), offset=offset, tail=fixed("indices = [1, 70]", 0.5)
    )
    other = stored(config)
    with (
        Client(server.endpoint) as first,
        Client(server.endpoint) as second,
        apserver.load(config) as local,
    ):
        second.open(
            other, fixed=[{"indices": np.array([1, 70]), "value": 0.5}], name='a "thin" slab'
        )
        for seed in range(2):
            for client, potential, atoms in (
                (first, slab_potential, slab_atoms),
                (second, local, other),
            ):
                request = rattled(atoms, 0.02, seed).positions, atoms.cell
                assert_same(
                    client.compute(*request, want=EVERYTHING),
                    potential.compute(*request),
                    EVERYTHING,
                )
        assert first.compute(slab_atoms.positions, slab_atoms.cell).switching is None
        listed = {each["name"]: each for each in first.status()["simulations"]}
        assert (listed['a "thin" slab']["atoms"], listed['a "thin" slab']["requests"]) == (144, 2)
        second.close()
        assert 'a "thin" slab' not in [each["name"] for each in first.status()["simulations"]]


@pytest.mark.parametrize(
    ("frames", "kind", "text"),
    [
        ([b"\x80\x04garbage"], "bad_message", "JSON object"),
        ([b'{"protocol": 2, "op": "status"}'], "protocol", "protocol is 2"),
        (message("explode"), "bad_message", "op is 'explode'"),
        (message("open", file="/etc/hostname"), "bad_message", "no key 'file'"),
        (message("open", structure="a.xyz"), "bad_message", "structure.pbc"),
        (message("open", name="two\nlines"), "bad_message", "printable"),
        (message("open", fixed=[{"indices": [999], "value": 1}]), "bad_input", "indices has 999"),
        (message("compute"), "bad_message", "needs positions, cell"),
        (message("compute", bytes(25), bytes(72)), "bad_message", "positions has 25 bytes"),
        (message("compute", bytes(24), bytes(72)), "bad_input", "has 1 atoms"),
        (message("compute", want=["__class__"]), "bad_message", "want is"),
        (message("compute", simulation="gone"), "unknown_simulation", "Open it again"),
        (message("close", simulation="structure"), "bad_message", "that open returned"),
    ],
)
def test_a_bad_message_gets_a_typed_error(server, frames, kind, text):
    with raw(server.endpoint) as socket:
        socket.send_multipart(frames)
        error = json.loads(socket.recv())["error"]
    assert error["type"] == kind
    assert text in error["message"]


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["pbc", "elements", "value", "indices", "region"]), inner)
    ),
    max_leaves=6,
)


@given(
    keys=st.fixed_dictionaries(
        {"op": st.just("open")}, optional=dict.fromkeys(["name", "structure", "fixed"], JSON)
    )
    | st.fixed_dictionaries(
        {"op": st.just("compute")}, optional=dict.fromkeys(["want", "simulation"], JSON)
    ),
    frames=st.lists(st.binary(max_size=80), min_size=1, max_size=3),
)
def test_no_message_causes_an_internal_failure(server, keys, frames):
    with raw(server.endpoint) as socket:
        socket.send_multipart([json.dumps({"protocol": 1, **keys}).encode(), *frames])
        assert json.loads(socket.recv())["error"]["type"] != "failed"


def test_a_bad_reference_or_request_leaves_the_simulation_usable(server, slab_atoms):
    with Client(server.endpoint) as client:
        before = client.compute(slab_atoms.positions, slab_atoms.cell)
        with pytest.raises(ServerError, match="no parameters for W") as refusal:
            client.open(Reference(["W"], [[0, 0, 0]], 3 * np.eye(3)))
        with pytest.raises(ServerError, match="must be finite"):
            client.compute(slab_atoms.positions * np.nan, slab_atoms.cell)
        assert refusal.value.kind == "bad_input"
        assert_same(client.compute(slab_atoms.positions, slab_atoms.cell), before)


@pytest.mark.slow
def test_fixed_atoms_carry_over_only_where_they_have_a_meaning(config, tmp_path):
    small = copper(2)
    by_species = write_config(tmp_path / "a", slab(), tail=fixed('species = "Cu"', 0.25))
    with zmq_server(by_species) as server, Client(server.endpoint) as client:
        client.open(small)
        assert (
            client.compute(small.positions, small.cell, want=["switching"]).switching == 0.25
        ).all()
    by_index = write_config(tmp_path / "b", slab(), tail=fixed("indices = [0]", 0))
    with zmq_server(by_index) as server, Client(server.endpoint) as client:
        with pytest.raises(ServerError, match="by index or region"):
            client.open(small)
        client.open(small, fixed=[])
        assert (
            client.compute(small.positions, small.cell, want=["switching"]).switching == 1
        ).all()


@contextmanager
def held_in_a_step(client):
    """Stop the server's workers, so that a step lasts for as long as the test needs."""
    workers = [worker["pid"] for worker in client.status()["workers"]]
    try:
        for pid in workers:
            os.kill(pid, signal.SIGSTOP)
        yield
    finally:
        for pid in workers:
            os.kill(pid, signal.SIGCONT)


@pytest.mark.slow
def test_status_answers_during_a_step_and_a_flood_starves_no_one(config, slab_atoms):
    request = message("compute", slab_atoms.positions.tobytes(), slab_atoms.cell.array.tobytes())
    with (
        zmq_server(config) as server,
        Client(server.endpoint) as client,
        raw(server.endpoint) as flood,
        raw(server.endpoint) as modest,
    ):
        with held_in_a_step(client):
            for _ in range(300):
                flood.send_multipart(request)
            flood.send_multipart(message("status"))
            assert "status" in json.loads(flood.recv())
            wait_until(lambda: client.status()["busy_seconds"] > 0)
            modest.send_multipart(request)
            modest.send_multipart(message("status"))
            modest.recv()
        assert "energy" in json.loads(modest.recv_multipart()[0])
        assert client.status()["simulations"][0]["requests"] < 150
        assert all("energy" in json.loads(flood.recv_multipart()[0]) for _ in range(300))


def test_a_client_times_out_and_never_takes_the_late_answer(config, slab_atoms, slab_potential):
    moved = rattled(slab_atoms).positions
    with zmq_server(config) as server, Client(server.endpoint) as client:
        client.open()
        with held_in_a_step(client), pytest.raises(NoAnswerError, match=r"in 0\.3 s"):
            client.timeout = 0.3
            client.compute(slab_atoms.positions, slab_atoms.cell)
        client.timeout = 60
        assert_same(
            client.compute(moved, slab_atoms.cell), slab_potential.compute(moved, slab_atoms.cell)
        )


@pytest.mark.slow
def test_a_client_survives_a_kill_in_mid_step_but_not_a_change_of_model(config, slab_atoms):
    endpoint, own = f"ipc:///tmp/{unique_name()}.sock", slab((2, 2, 9))
    with (
        Client(endpoint, timeout=120) as client,
        Client(endpoint) as plain,
        ThreadPoolExecutor() as background,
    ):
        with zmq_server(config, endpoint=endpoint) as server:
            client.open(own)
            plain.open()
            before = client.compute(own.positions, own.cell)
            with held_in_a_step(plain):
                pending = background.submit(client.compute, own.positions, own.cell)
                wait_until(lambda: plain.status()["busy_seconds"] > 0)
                server.kill()
        with zmq_server(config, endpoint=endpoint):
            assert (pending.result().forces == before.forces).all()
        write_config(config.parent, rattled(slab_atoms, 0.05, seed=9), d_hi=2.5)
        with zmq_server(config, endpoint=endpoint):
            for _ in range(2):
                with pytest.raises(ModelChangedError, match="another model"):
                    client.compute(own.positions, own.cell)
            with pytest.raises(ModelChangedError, match="another pairs"):
                plain.compute(slab_atoms.positions, slab_atoms.cell)


@pytest.mark.slow
def test_limits_on_simulations_idle_time_and_size(config, slab_atoms):
    limits = "--max-simulations", 1, "--max-idle", 1.5, "--max-message-mb", 1
    with (
        zmq_server(config, *limits) as server,
        Client(server.endpoint) as first,
        Client(server.endpoint) as second,
    ):
        before = first.compute(slab_atoms.positions, slab_atoms.cell)
        with pytest.raises(ServerError, match="--max-simulations"):
            second.open()
        wait_for_log(server, "it was idle")
        assert_same(first.compute(slab_atoms.positions, slab_atoms.cell), before)
        with pytest.raises(NoAnswerError, match="--max-message-mb"):
            first.compute(np.zeros((50_000, 3)), slab_atoms.cell)
        assert_same(first.compute(slab_atoms.positions, slab_atoms.cell), before)


@pytest.mark.slow
def test_the_default_socket_is_private_and_cannot_be_taken_over(config, tmp_path_factory):
    environment = {**os.environ, "XDG_RUNTIME_DIR": str(tmp_path_factory.mktemp("r"))}
    folder = Path(environment["XDG_RUNTIME_DIR"]) / f"apserver-{os.getuid()}"
    assert command("status", "--timeout", 0.2, env=environment).returncode == 1
    with running(
        [program("apserver"), "serve", config], config.parent / "log", env=environment
    ) as server:
        wait_for_log(server, "serving ZeroMQ")
        assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, folder / "server.sock")] == [
            0o700,
            0o600,
        ]
        second = command("serve", config, env=environment)
        assert (second.returncode, "is in use" in second.stderr) == (2, True)
        assert "252 atoms, precise share" in command("status", env=environment).stdout
    assert server.returncode == 0
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    ("endpoint", "reason"),
    [
        ("tcp://*:5555", "needs CURVE keys"),
        ("ipc://@open", "Give ipc://PATH"),
        ("ipc://apserver.toml", "is not a socket"),
    ],
)
def test_an_unsafe_endpoint_is_refused(config, endpoint, reason):
    done = command("serve", config, "--zmq", endpoint, cwd=config.parent)
    assert (done.returncode, reason in done.stderr) == (2, True)
    assert config.exists()


@pytest.mark.slow
def test_with_keys_only_listed_clients_get_in(config, slab_atoms, slab_potential, tmp_path):
    keys, endpoint = tmp_path / "keys", f"tcp://localhost:{free_port()}"
    assert [command("keygen", keys, "--client", name).returncode for name in ("a", "b", "b")] == [
        0,
        0,
        2,
    ]
    assert stat.S_IMODE((keys / "a.key").stat().st_mode) == 0o600
    with zmq_server(config, "--keys", keys, endpoint=endpoint):
        with Client(endpoint, key=keys / "a.key") as client:
            request = slab_atoms.positions, slab_atoms.cell
            assert_same(client.compute(*request), slab_potential.compute(*request))
        assert command("status", endpoint, "--key", keys / "b.key").returncode == 0
        lines = (keys / "allowed_clients").read_text().splitlines(keepends=True)
        (keys / "allowed_clients").write_text("".join(line for line in lines if line[:2] != "b "))
        for key in (keys / "b.key", None):
            with (
                Client(endpoint, key=key, timeout=20) as client,
                pytest.raises(NoAnswerError, match="key"),
            ):
                client.status()


@pytest.mark.slow
def test_both_transports_show_in_status_metrics_and_snapshots(config, slab_atoms, tmp_path):
    port, request = free_port(), (slab_atoms.positions, slab_atoms.cell[:])
    options = "--metrics", port, "--snapshots", tmp_path / "shots", "--snapshot-every", 2
    with (
        listening() as (address, accept),
        zmq_server(
            config, "--ipi", address, *options, endpoint=f"tcp://127.0.0.1:{free_port()}"
        ) as server,
        Client(server.endpoint) as client,
    ):
        client.open(name='../"x"')
        energy = accept().compute(*request)[0]
        results = [client.compute(*request, want=EVERYTHING) for _ in range(3)]
        report = json.loads(command("status", server.endpoint, "--json").stdout)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://127.0.0.1:{port}"
        ) as page:
            metrics = page.read().decode()
    assert results[0].energy == pytest.approx(energy, abs=1e-9)
    ours, theirs = report["simulations"]
    assert (ours["requests"], theirs["requests"]) == (1, 3)
    assert theirs["precise_share"] == np.mean(results[0].switching < 1)
    assert theirs["phase_seconds"]["ace"] > 0
    assert (
        f'apserver_requests_total{{name="../\\"x\\"",simulation="{theirs["id"]}"}} 3.0' in metrics
    )
    frames = ase.io.read(tmp_path / "shots" / f"{theirs['id']}.extxyz", ":")
    assert [frame.info["request"] for frame in frames] == [0, 2]
    np.testing.assert_allclose(frames[1].arrays["lambda"], results[2].switching, atol=1e-8)


@pytest.mark.slow
@mixes_unfitted_models
def test_a_reference_may_have_elements_that_the_servers_structure_lacks(tmp_path):
    write_yace(tmp_path / "random.yace")
    nickel, alloy = slab((2, 2, 7)), slab((2, 2, 7))
    nickel.symbols[:], alloy.symbols[:] = "Ni", "Ni"
    alloy.symbols[::3] = "Al"
    files = {"fast": WHEEL / "NiAlH_jea.eam.fs", "precise": tmp_path / "random.yace"}
    files["offset"] = "{ Ni = 0.3, Al = -0.2 }"
    config = write_config(tmp_path / "alloy", alloy, **files)
    alloy = stored(config)
    with (
        zmq_server(write_config(tmp_path, nickel, **files)) as server,
        Client(server.endpoint) as client,
        apserver.load(config) as local,
    ):
        client.open(alloy)
        assert_same(
            client.compute(alloy.positions, alloy.cell), local.compute(alloy.positions, alloy.cell)
        )


def test_the_clients_import_neither_numba_nor_the_server():
    script = "import sys, apserver_clients.lammps.main\n"
    script += "print({'numba', 'ase', 'apserver'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
