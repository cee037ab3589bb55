"""Stale files, long paths, both loopbacks and ports in use, on sockets that the tests make."""

import os
import socket
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support.processes import apserver, free_port, zmq_server

from apserver import ApserverError, InputError
from apserver.ipi.address import parse_address
from apserver.ipi.extra import Extra, ExtraForce
from apserver.ipi.sockets import claiming, listening_addresses
from apserver_clients import Client


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:  # socket paths must be short
        yield f"{folder}/ipi_run"


def leave_stale(path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(path)
    os.utime(path, (0, 0))


def test_a_stale_file_is_cleared_but_a_live_socket_or_another_file_is_kept(path):
    leave_stale(path)
    with claiming(path):
        live = socket.create_server(path, family=socket.AF_UNIX)
    with live, pytest.raises(InputError, match="is in use"), claiming(path):
        pass
    os.unlink(path)
    Path(path).write_text("results")
    with pytest.raises(InputError, match="is not a socket"), claiming(path):
        pass
    assert Path(path).read_text() == "results"
    with pytest.raises(InputError, match="does not exist"), claiming(f"{path}-folder/socket"):
        pass


def test_the_stale_file_of_a_killed_ipi_is_reported_once_and_left(path, caplog):
    address = parse_address("unix:run", path.removesuffix("run"))
    assert address.connect() is None and not caplog.messages
    leave_stale(path)
    assert address.connect() is None and address.connect() is None
    (message,) = caplog.messages
    assert f"{path} exists, but nothing listens" in message
    assert os.path.exists(path)


def test_the_longest_path_works_and_one_more_byte_is_refused(path):
    name = "é" * 10 + "x" * (107 - 20 - len(path))
    with socket.create_server(path + name, family=socket.AF_UNIX):
        parse_address(f"unix:{name}", path).connect().close()
    with pytest.raises(InputError, match="over the 107 bytes allowed"):
        parse_address(f"unix:{name}x", path)


def test_a_socket_may_be_given_by_its_whole_path_or_under_the_home_folder(monkeypatch):
    monkeypatch.setenv("HOME", "/home/ada")
    assert parse_address("unix:/tmp/ipi_run").path == parse_address("unix:run").path
    assert parse_address("unix:run", "~/ipi_").path == "/home/ada/ipi_run"


def listener_on(host, port=0):
    return socket.create_server(
        (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
    )


def test_localhost_reaches_ipv4():
    with listener_on("127.0.0.1") as listener:
        port = listener.getsockname()[1]
        with parse_address(f"localhost:{port}").connect() as connection:
            assert connection.getpeername() == ("127.0.0.1", port)


@pytest.mark.parametrize("host", ["localhost", "[::1]", "::1"])
def test_localhost_reaches_ipv6(host):
    for _ in range(20):
        with socket.socket() as held:  # bound but deaf, so that no one else has the IPv4 port
            held.bind(("127.0.0.1", 0))
            port = held.getsockname()[1]
            try:
                listener = listener_on("::1", port)
            except OSError:
                continue
            with listener, parse_address(f"{host}:{port}").connect() as connection:
                assert connection.getpeername()[:2] == ("::1", port)
            return
    pytest.skip("this machine has no IPv6 loopback")


MALFORMED = ["run", "unix:", ":1", "a..b:1", "tcp://localhost:1", "localhost"]
MALFORMED += [f"localhost:{port}" for port in (0, 65536, "9" * 5000)]


@pytest.mark.parametrize("text", MALFORMED, ids=lambda text: text[:20])
def test_a_malformed_address_says_what_to_give(text):
    with pytest.raises(InputError, match="Give unix:NAME"):
        parse_address(text)


def test_a_port_in_use_is_named(slab_config):
    with listener_on("127.0.0.1") as listener:
        address = f"localhost:{listener.getsockname()[1]}"
        with pytest.raises(InputError, match=f"cannot listen on {address}.*in use"):
            ExtraForce(Extra(address), "extra[0]")
        for option in (("--zmq", f"tcp://{address}"), ("--metrics", address)):
            done = apserver("serve", slab_config, "--cores", 1, *option)
            assert done.returncode == 2
            assert address in done.stderr and "in use" in done.stderr


@pytest.fixture
def loopbacks():
    try:
        listener_on("::1").close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    return "127.0.0.1", "::1"


def test_an_extra_provider_is_heard_on_either_loopback(loopbacks):
    for host in loopbacks:
        port = free_port()
        with (
            closing(ExtraForce(Extra(f"localhost:{port}", timeout=5), "extra[0]")) as extra,
            socket.create_connection((host, port)) as provider,
        ):
            provider.sendall(host.ljust(12).encode())
            with pytest.raises(ApserverError, match=f"answered STATUS with '{host}'"):
                extra.compute(np.zeros((1, 3)), np.eye(3), np.ones(3, bool))


def test_a_port_that_another_program_has_on_ipv6_is_refused_and_left_free(loopbacks):
    with listener_on("::1", port := free_port()), pytest.raises(InputError, match="in use"):
        ExtraForce(Extra(f"localhost:{port}"), "extra[0]")
    listener_on("127.0.0.1", port).close()


def test_another_name_for_this_machine_gives_only_its_loopbacks(loopbacks, monkeypatch):
    found = [(socket.AF_INET6, "::1"), (socket.AF_INET, "127.0.0.1"), (socket.AF_INET, "192.0.2.1")]
    entries = [(family, 0, 0, "", (host, 0)) for family, host in found]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: entries)
    assert listening_addresses("localhost.localdomain") == list(loopbacks)


def test_zeromq_and_metrics_listen_on_both_loopbacks(loopbacks, config):
    port, metrics = free_port(), free_port()
    with zmq_server(config, "--cores", 1, "--metrics", metrics, endpoint=f"tcp://localhost:{port}"):
        for host in ("127.0.0.1", "[::1]"):
            socket.create_connection((host.strip("[]"), metrics)).close()
            with Client(f"tcp://{host}:{port}", timeout=10) as client:
                assert client.status()["simulations"]
