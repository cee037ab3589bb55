"""A request to stop that sleeping threads can wait for beside their sockets."""

import os
import select


class Stop:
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
