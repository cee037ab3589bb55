"""The framing of the i-PI protocol: 12-byte headers, then native int32 and float64."""

import socket
import struct
import time
from contextlib import suppress
from typing import Any

import numpy as np

from apserver.errors import InputError
from apserver.runtime.arrays import Floats
from apserver.runtime.process import wake_after

HEADER = 12
LONGEST_TEXT = 1 << 20  # bytes
MOST_PARTS = 1024  # that one system call takes
DRAIN_SECONDS = 2.0
KEEPALIVE_SECONDS = 60  # of quiet before TCP asks whether the other machine is still there


def header(word: str) -> bytes:
    return word.encode().ljust(HEADER)


def int32(value: int) -> bytes:
    return struct.pack("=i", value)


def float64(value: float) -> bytes:
    return struct.pack("=d", value)


class Wire:
    """One connection. Reading from a closed one raises ConnectionError."""

    def __init__(self, connection: socket.socket, patience: int | None = None) -> None:
        """With `patience`, a read that gets nothing for so many seconds raises InputError."""
        self._connection, self._patience = connection, patience
        if patience is not None:
            wake_after(connection, 1.0)
        if connection.family != socket.AF_UNIX and hasattr(socket, "TCP_KEEPIDLE"):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, KEEPALIVE_SECONDS)

    def fileno(self) -> int:
        return self._connection.fileno()

    def read_header(self) -> str:
        return self.read_bytes(HEADER).decode("ascii", "replace").strip()

    def read_int(self) -> int:
        return int(struct.unpack("=i", self.read_bytes(4))[0])

    def read_floats(self, *shape: int) -> Floats:
        values = np.empty(shape)
        self._fill(values.reshape(-1).view(np.uint8).data)
        return values

    def read_text(self) -> bytes:
        """Read a length and that many bytes."""
        if not 0 <= (length := self.read_int()) <= LONGEST_TEXT:
            raise InputError(
                f"a text of {length} bytes was announced, but the limit is {LONGEST_TEXT}. "
                "Check that this address belongs to an i-PI socket."
            )
        return self.read_bytes(length)

    def read_bytes(self, count: int) -> bytes:
        buffer = bytearray(count)
        self._fill(memoryview(buffer))
        return bytes(buffer)

    def _fill(self, rest: memoryview) -> None:
        silence = 0
        while len(rest):
            try:
                size = self._connection.recv_into(rest, 0, socket.MSG_WAITALL)
            except BlockingIOError:
                if (silence := silence + 1) == self._patience:
                    raise InputError(
                        f"a message broke off: {len(rest)} more bytes did not come in {silence} s. "
                        "Check that this address belongs to an i-PI socket of the same mode."
                    ) from None
                continue
            if not size:
                raise ConnectionResetError("closed by the other side")
            rest, silence = rest[size:], 0

    def send(self, *parts: Any) -> None:
        """Send bytes and arrays at once: i-PI takes a short read for a disconnect."""
        if len(parts) > MOST_PARTS:
            parts = (b"".join(parts),)
        sent = self._connection.sendmsg(parts)  # without a copy of the forces
        for part in parts:
            rest = memoryview(part)
            if sent < rest.nbytes:
                self._connection.sendall(rest.cast("B")[sent:])
            sent = max(0, sent - rest.nbytes)

    def close(self) -> None:
        self._connection.close()

    def hang_up(self) -> None:
        """Close without leaving anything unread, since a reset hangs i-PI for good."""
        with suppress(OSError), self._connection:
            self._connection.shutdown(socket.SHUT_WR)
            deadline = time.monotonic() + DRAIN_SECONDS
            self._connection.settimeout(DRAIN_SECONDS)
            while self._connection.recv(1 << 20) and time.monotonic() < deadline:
                pass
