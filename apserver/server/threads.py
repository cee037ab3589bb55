"""How a server's threads take turns on the engine, and learn that they are to stop."""

import os
import select
import threading
from collections import deque


class Stop:
    """A request to stop, which sleeping threads can wait for beside their sockets."""

    def __init__(self) -> None:
        self._read, self._write = os.pipe()
        self.requested = False

    def request(self) -> None:
        """Safe in a signal handler."""
        if not self.requested:
            self.requested = True
            os.write(self._write, b"!")

    def fileno(self) -> int:
        """Readable from the request on."""
        return self._read

    def wait(self, seconds: float | None = None) -> bool:
        """Sleep until a stop is requested or the time is up, and say which."""
        return readable([self._read], seconds)


def watch(descriptors: list[int]) -> "select.poll":
    poller = select.poll()
    for descriptor in descriptors:
        poller.register(descriptor, select.POLLIN)
    return poller


def readable(descriptors: list[int], seconds: float | None) -> bool:
    return bool(watch(descriptors).poll(None if seconds is None else 1000 * seconds))


class Turns:
    """A lock that is granted in order of asking, so that a busy client cannot starve another."""

    def __init__(self) -> None:
        self._guard = threading.Lock()
        self._queue: deque[threading.Lock] = deque()  # the holder, then those who wait

    def __enter__(self) -> None:
        own = threading.Lock()
        with self._guard:
            if self._queue:
                own.acquire()
            self._queue.append(own)
        own.acquire()

    def __exit__(self, *_: object) -> None:
        with self._guard:
            self._queue.popleft()
            if self._queue:
                self._queue[0].release()
