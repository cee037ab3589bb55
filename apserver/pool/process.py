"""The server's handle on one worker process."""

import logging
import os
import socket
import struct
import subprocess
import sys
from multiprocessing.connection import Connection
from typing import Any

from apserver.cores import ONE_THREAD_EACH
from apserver.pool.arena import Layout
from apserver.pool.worker import ASSIGN, LOGGED, SECONDS, STEP

log = logging.getLogger(__name__)


class WorkerLostError(Exception):
    """The worker has died, or its kernel raised."""


class Worker:
    """Starts a fresh interpreter, so that it neither forks threads nor reruns the user's script."""

    def __init__(self, arena_descriptor: int) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            descriptors = theirs.fileno(), arena_descriptor
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "apserver.pool.worker", *map(str, descriptors)],
                stdin=subprocess.DEVNULL,
                pass_fds=descriptors,
                env={**os.environ, **ONE_THREAD_EACH, "PYTHONPATH": os.pathsep.join(sys.path)},
            )
        self._descriptor = ours.detach()
        self._connection = Connection(self._descriptor)
        self._models: set[int] = set()
        self._assignment: tuple[int, Layout] | None = None

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def begin(self, key: int, model: Any, layout: Layout) -> None:
        """Set it to work. A dead worker is noticed by `wait`."""
        try:
            if self._assignment != (key, layout):
                os.write(self._descriptor, ASSIGN)
                self._connection.send((key, None if key in self._models else model, layout))
                self._assignment = key, layout
                self._models.add(key)
            os.write(self._descriptor, STEP)
        except ConnectionError:
            pass

    def wait(self) -> float:
        """Return the seconds for which it was busy."""
        try:
            while (answer := os.read(self._descriptor, SECONDS.size)) == LOGGED:
                level, text = self._connection.recv()
                if level >= logging.ERROR:
                    raise WorkerLostError(f"worker {self.pid} failed: {text}")
                log.log(level, "worker %d: %s", self.pid, text)
            return float(SECONDS.unpack(answer)[0])
        except (EOFError, ConnectionError, struct.error):
            raise WorkerLostError(f"worker {self.pid} ended with status {self.stop()}") from None

    def stop(self) -> int:
        """End the process, which holds nothing worth saving, and return its status."""
        self._connection.close()
        self._process.kill()
        return self._process.wait()
