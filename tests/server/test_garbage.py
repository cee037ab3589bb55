"""Broken bytes on both transports get a refusal or the right answer, in bounded memory."""

import json
import socket
import struct
import threading
from contextlib import closing, suppress
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.ipi import BOHR, Integrator, posdata, word
from support.processes import free_port, memory_of, wait_for_log, wait_until, zmq_server
from support.systems import copper, write_config
from support.zeromq import Stream, frame_start, message, on_the_wire

from apserver import InputError
from apserver.ipi.wire import Wire
from apserver.method.step import evaluate
from apserver.server.ipi.conversation import Conversation
from apserver.server.refusals import Refusals
from apserver.server.service import Service
from apserver.server.threads import Stop
from apserver.setup.loading import load_system
from apserver_clients import Client, ServerError, wire

CRYSTAL = copper(2)
REQUEST = posdata(CRYSTAL.positions, CRYSTAL.cell[:]) + word("GETFORCE")
LENGTHS = st.sampled_from([-(2**31), -1, 0, 1, 31, 33, 2**20 + 1, 2**31 - 1])


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("garbage")
    with closing(load_system(write_config(folder, CRYSTAL), 1)) as system:
        yield Service(system, None, Refusals(folder / "refused"))


STOP = Stop()


def converse(service, pieces, shared_memory=False):
    """Feed the decoder over a real socket. Return the error that ended the run, and the peer."""
    ours, theirs = socket.socketpair()

    def feed():
        with suppress(OSError):
            for piece in pieces:
                theirs.sendall(piece)
            theirs.shutdown(socket.SHUT_WR)

    (feeder := threading.Thread(target=feed)).start()
    with closing(connection := Wire(ours)):
        try:
            Conversation(connection, service, STOP, shared_memory).answer()
            error = None
        except (InputError, ConnectionResetError) as caught:
            error = caught
        connection.hang_up()
    feeder.join()
    return error, Integrator(theirs)


def init(text, length=None):
    return word("INIT") + struct.pack("ii", 0, len(text) if length is None else length) + text


@given(cuts=st.lists(st.integers(0, len(REQUEST)), max_size=12))
def test_ipi_any_split_of_a_request_gets_the_right_answer(service, cuts):
    ends = [0, *sorted(cuts), len(REQUEST)]
    _, peer = converse(service, [REQUEST[a:b] for a, b in pairwise(ends)])
    with peer.connection:
        forces = peer.read_forces()[1]
    expected = evaluate(
        service.main.system.mixture, CRYSTAL.positions, CRYSTAL.cell[:]
    ).result.forces
    np.testing.assert_allclose(forces, expected, rtol=0, atol=1e-9)


@given(end=st.integers(0, len(REQUEST) - 1))
def test_ipi_a_request_that_is_cut_off_gets_no_forces(service, end):
    error, peer = converse(service, [REQUEST[:end]])
    with peer.connection:
        assert (type(error), peer.read(1)) == (ConnectionResetError, b"")


PIECES = st.one_of(
    st.sampled_from([word(w) for w in ("STATUS", "INIT", "POSDATA", "GETFORCE")] + [REQUEST]),
    st.binary(max_size=160),
    LENGTHS.map(lambda n: struct.pack("i", n)),
    LENGTHS.map(lambda n: REQUEST[:156] + struct.pack("i", n)),
    st.builds(init, st.binary(max_size=20), st.none() | LENGTHS),
    st.integers(0, 10**10).map(lambda n: init(b"batch_size:%d" % n)),
)


@settings(max_examples=200)
@given(pieces=st.lists(PIECES, max_size=6), shared_memory=st.booleans())
def test_ipi_any_bytes_end_in_a_refusal_or_at_the_close(service, pieces, shared_memory):
    error, peer = converse(service, pieces, shared_memory)
    with peer.connection:
        answer = peer.read(12)
    assert error is not None
    assert answer in (b"", *map(word, ("NEEDINIT", "READY", "HAVEDATA", "FORCEREADY")))


@settings(max_examples=200)
@given(place=st.integers(0, 11), value=st.floats())
@example(place=0, value=1e308)
@example(place=1, value=1e12)
@example(place=3, value=1e7)
def test_ipi_any_number_gets_finite_forces_or_a_refusal(service, place, value):
    numbers = np.concatenate([CRYSTAL.cell[:], CRYSTAL.positions])
    numbers.flat[place] = value * BOHR
    error, peer = converse(service, [posdata(numbers[3:], numbers[:3]) + word("GETFORCE")])
    with peer.connection:
        if isinstance(error, InputError):
            assert peer.read(1) == b""
        else:
            assert all(np.isfinite(part).all() for part in peer.read_forces())


def test_ipi_a_message_that_stalls_is_refused(service):
    ours, theirs = socket.socketpair()
    with ours, theirs, pytest.raises(InputError, match="broke off: 56 more bytes did not come"):
        theirs.sendall(REQUEST[:100])
        Conversation(Wire(ours, patience=1), service, STOP, False).answer()


@settings(max_examples=200)
@given(st.binary(max_size=40) | st.text('{}[]":,1e-protocl ', max_size=30).map(str.encode))
@example(b"[" * 100_000)
@example(b'{"protocol": 1, "n": ' + b"9" * 10_000 + b"}")
def test_zeromq_any_header_is_decoded_or_gets_a_typed_error(frame):
    try:
        assert wire.decode_header(frame) == json.loads(frame)
    except ServerError as error:
        assert error.kind in ("bad_message", "protocol")


@given(data=st.binary(max_size=100) | st.binary(min_size=48, max_size=48), shift=st.integers(0, 7))
def test_zeromq_a_frame_is_decoded_exactly_or_refused(data, shift):
    frame = memoryview(bytes(shift) + data)[shift:]
    if len(data) % 24:
        with pytest.raises(ServerError, match=f"has {len(data)} bytes"):
            wire.decode_array(frame, "positions", wire.FLOAT, -1, 3)
    else:
        array = wire.decode_array(frame, "positions", wire.FLOAT, -1, 3)
        assert (array.tobytes(), array.flags.behaved) == (data, True)


@pytest.fixture(scope="module")
def limited(tmp_path_factory, slab_potential):
    config = write_config(tmp_path_factory.mktemp("limited"), CRYSTAL)
    port = f"tcp://127.0.0.1:{free_port()}"
    with zmq_server(config, "--zmq", port, "--max-message-mb", 1, "--cores", 1) as server:
        server.endpoints = {"ipc": server.endpoint, "tcp": port}
        with Client(server.endpoint) as server.client:
            server.expected = server.client.compute(CRYSTAL.positions, CRYSTAL.cell).forces
            yield server


COMPUTE = on_the_wire(message("compute", CRYSTAL.positions.tobytes(), CRYSTAL.cell[:].tobytes()))


def assert_serves(server):
    assert (server.client.compute(CRYSTAL.positions, CRYSTAL.cell).forces == server.expected).all()


def test_zeromq_a_request_may_come_a_byte_at_a_time(limited):
    with closing(Stream(limited.endpoint).greet()) as stream:
        for byte in COMPUTE:
            stream.send(bytes([byte]))
        assert stream.receive()[1] == limited.expected.tobytes()


@given(
    data=st.binary(max_size=200) | st.integers(0, len(COMPUTE)).map(lambda end: COMPUTE[:end]),
    greet=st.booleans(),
)
def test_zeromq_garbage_and_cut_off_messages_harm_no_one(limited, data, greet):
    with closing(Stream(limited.endpoint)) as stream, suppress(ConnectionError):
        (stream.greet() if greet else stream).send(data)
    assert_serves(limited)


@pytest.mark.parametrize("size", [2**20 + 1, 2**62, 2**64 - 1])
def test_zeromq_a_huge_or_negative_length_drops_the_connection(limited, size):
    with closing(Stream(limited.endpoint).greet()) as stream:
        stream.send(frame_start(size))
        stream.wait_until_closed()
    assert_serves(limited)


def test_zeromq_a_message_of_too_many_frames_or_bytes_is_refused(limited):
    with closing(Stream(limited.endpoint).greet()) as stream:
        stream.send(on_the_wire(message("compute", *[b""] * 5000)))
        assert b"more frames than any request" in stream.receive()[0]
        stream.send(on_the_wire(message("compute", *[bytes(700_000)] * 2)))
        assert b"--max-message-mb" in stream.receive()[0]


@pytest.mark.parametrize(("scheme", "size"), [("ipc", 1 << 19), ("tcp", 1 << 19), ("ipc", 0)])
def test_zeromq_an_endless_message_is_cut_and_its_memory_freed(limited, scheme, size):
    """The sender paces itself by the server's memory, so that load cannot fail the test."""
    before = memory_of(limited.pid)
    piece = (frame_start(size, more=True) + bytes(size)) * (2 if size else 16_000)  # 1 MB held
    with closing(Stream(limited.endpoints[scheme]).greet()) as stream:
        with suppress(ConnectionError):
            for _ in range(1000):
                if memory_of(limited.pid) > before + 100:
                    break
                stream.send(piece)
        stream.wait_until_closed()
    wait_until(lambda: memory_of(limited.pid) < before + 80)  # 6 messages and 64 MB are allowed
    wait_for_log(limited, "ZeroMQ connections, as memory had grown")
    assert_serves(limited)
