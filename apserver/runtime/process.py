"""Settings of the process itself: its garbage collector, allocator, log and sockets."""

import atexit
import ctypes
import gc
import logging
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
MAPPED_BYTES = 32 << 20  # glibc gives any larger block pages of its own


@contextmanager
def collector_paused() -> Iterator[None]:
    """Collecting doubles the time taken to build millions of small objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def skip_last_collection() -> None:
    """For processes that are ours alone: taking numba's objects apart at exit costs 0.4 s."""
    atexit.register(gc.freeze)


def keep_freed_memory() -> None:
    """Tune the allocator of a process that is ours alone.

    Each step allocates the same arrays again, and returning them to the system costs page faults.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, MAPPED_BYTES)
        mallopt(_TRIM_THRESHOLD, 128 << 20)


class _ToStandardError(logging.StreamHandler[Any]):
    """A log handler that follows `sys.stderr`, which a progress bar replaces while it lasts."""

    def emit(self, record: Any) -> None:
        self.stream = sys.stderr
        super().emit(record)


def start_log() -> None:
    """Log to standard error, in a program that is ours from its start."""
    handler = _ToStandardError()
    handler.setFormatter(
        logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    )
    log = logging.getLogger("apserver")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False


def wake_after(connection: socket.socket, seconds: float, sending: bool = False) -> None:
    """Make a call that gets nowhere raise BlockingIOError. `settimeout` would add a poll to all."""
    connection.settimeout(None)
    interval = struct.pack("ll", int(seconds), int(seconds % 1 * 1e6))
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, interval)
    if sending:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, interval)
