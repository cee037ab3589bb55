"""ZeroMQ without our client: raw sockets, and the bytes that they put on the wire."""

import json
import socket
import struct
from contextlib import contextmanager, suppress

import zmq


@contextmanager
def raw(endpoint):
    with zmq.Context() as context, context.socket(zmq.DEALER) as dealer:
        dealer.linger, dealer.rcvtimeo = 0, 60_000
        dealer.connect(endpoint)
        yield dealer


def message(op, *frames, **keys):
    return [json.dumps({"protocol": 1, "op": op, **keys}).encode(), *frames]


def frame_start(size, more=False, command=False):
    """ZMTP 3.0, rfc.zeromq.org/spec/23, always with the long form of the size."""
    return struct.pack(">BQ", 2 | more | 4 * command, size)


def on_the_wire(frames):
    return b"".join(frame_start(len(f), k < len(frames) - 1) + f for k, f in enumerate(frames))


class Stream:
    """A DEALER by hand, which can send what libzmq would not."""

    def __init__(self, endpoint):
        kind, _, place = endpoint.partition("://")
        host, _, port = place.rpartition(":")
        self.connection = socket.socket(socket.AF_UNIX if kind == "ipc" else socket.AF_INET)
        self.connection.settimeout(60)
        self.connection.connect(place if kind == "ipc" else (host, int(port)))
        self.send, self._incoming = self.connection.sendall, self.connection.makefile("rb")

    def greet(self):
        self.send((b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0"))
        self._incoming.read(64)
        ready = b"\x05READY\x0bSocket-Type\0\0\0\x06DEALER"
        self.send(frame_start(len(ready), command=True) + ready)
        self.receive()
        return self

    def receive(self):
        frames, flags = [], 1
        while flags & 1:
            (flags,) = self._incoming.read(1)
            size = int.from_bytes(self._incoming.read(8 if flags & 2 else 1))
            frames.append(self._incoming.read(size))
        return frames

    def wait_until_closed(self):
        """Raises TimeoutError if the server keeps the connection."""
        with suppress(ConnectionError):
            self._incoming.read()

    def close(self):
        self._incoming.close()
        self.connection.close()
