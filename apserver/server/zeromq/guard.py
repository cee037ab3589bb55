"""Cap the memory that connections can take up inside libzmq.

libzmq limits one frame. But it holds any number of them until the last of a message has come, and
the replies that a client does not read, and it tells nothing of either. So the process's memory
is watched, and connections are cut when it has grown by more than the limits explain. That frees
what they held, and a ZeroMQ client connects again by itself.
"""

import ctypes
import logging
import mmap
import os
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from apserver.server.service import Service
from apserver.server.threads import Stop

log = logging.getLogger(__name__)

INTERVAL = 0.05  # seconds between looks
SETTLING = 100  # hundredths of a second for libzmq to free a connection's memory
SLACK = 64 << 20  # bytes
ATOM_BYTES = 1024  # more than a step and its reply need


class Guard:
    """A watch on the memory that connections take up."""

    def __init__(
        self,
        service: Service,
        allowance: int,
        addresses: list[str | tuple[str, int]],
        awaiting_reply: Callable[[], set[int]],
    ) -> None:
        """`awaiting_reply` gives the descriptors of the connections that are cut last."""
        self._service, self._allowance = service, allowance + SLACK
        self._addresses, self._awaiting_reply = addresses, awaiting_reply

    def watch(self, stop: Stop) -> None:
        service = self._service
        baseline = _private_bytes()
        while not stop.wait(INTERVAL):
            growth = _private_bytes() - baseline
            allowed = self._allowance + ATOM_BYTES * service.atoms()
            if growth < 0 or service.is_loading:  # a new set of elements compiles kernels
                baseline += growth
            elif growth > allowed and not self._relieve(growth, baseline + allowed, stop):
                baseline = _private_bytes()  # the memory is our own

    def _relieve(self, growth: int, ceiling: int, stop: Stop) -> bool:
        """Cut connections, and say whether that has brought the memory under the ceiling."""
        _release_freed_memory()
        if _private_bytes() < ceiling:
            return True
        for spared in (self._awaiting_reply(), set()):
            if count := self._cut_all_but(spared):
                log.warning(
                    "cut %d ZeroMQ connections, as memory had grown by %d MB. A client sends more "
                    "than --max-message-mb, or does not read its replies.",
                    *(count, growth >> 20),
                )
            for _ in range(SETTLING if count else 1):
                _release_freed_memory()
                if _private_bytes() < ceiling or stop.wait(0.01):
                    return True
        return False

    def _cut_all_but(self, spared: set[int]) -> int:
        count = 0
        for descriptor in set(map(int, os.listdir("/proc/self/fd"))) - spared:
            with suppress(OSError):
                if os.readlink(f"/proc/self/fd/{descriptor}").startswith("socket:"):
                    count += self._cut_if_ours(descriptor)
        return count

    def _cut_if_ours(self, descriptor: int) -> bool:
        """It works on a copy, since libzmq may close the descriptor and another file take it."""
        copy = os.dup(descriptor)
        try:
            connection = socket.socket(fileno=copy)
        except OSError:
            os.close(copy)
            raise
        with connection:
            listens = connection.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
            if listens or not self._is_ours(connection.getsockname()):
                return False
            # A reset, or a TCP sender whose window is full would wait on.
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            connection.shutdown(socket.SHUT_RDWR)
            return True

    def _is_ours(self, name: object) -> bool:
        if not isinstance(name, tuple):
            return name in self._addresses
        return any((host, name[1]) in self._addresses for host in (name[0], "0.0.0.0", "::"))


def _release_freed_memory() -> None:
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _private_bytes() -> int:
    """Return the resident memory that is not backed by a file, or 0 where it is not told."""
    try:
        _, resident, shared, *_ = map(int, Path("/proc/self/statm").read_bytes().split())
    except OSError:
        return 0
    return (resident - shared) * mmap.PAGESIZE
