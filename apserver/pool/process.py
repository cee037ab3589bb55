"""The server's handle on one worker process."""

import logging
import os
import socket
import subprocess
import sys
from multiprocessing.connection import Connection
from typing import Any

from apserver.cores import ONE_THREAD_EACH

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
        self._connection = Connection(ours.detach())
        self._models: set[int] = set()

    @property
    def pid(self) -> int:
        return self._process.pid

    def begin(self, key: int, model: Any, layout: Any) -> None:
        """Set it to work. A dead worker is noticed by `wait`."""
        try:
            if key not in self._models:
                self._connection.send(("model", key, model))
                self._models.add(key)
            self._connection.send(("step", key, layout))
        except ConnectionError:
            pass

    def wait(self) -> float:
        """Return the seconds for which it was busy."""
        try:
            while (answer := self._connection.recv())[0] == "log":
                log.log(answer[1], "worker %d: %s", self.pid, answer[2])
        except (EOFError, ConnectionError):
            raise WorkerLostError(f"worker {self.pid} ended with status {self.stop()}") from None
        if answer[0] == "failed":
            raise WorkerLostError(f"worker {self.pid} failed: {answer[1].strip().splitlines()[-1]}")
        return float(answer[1])

    def stop(self) -> int:
        """End the process, which holds nothing worth saving, and return its status."""
        self._connection.close()
        self._process.kill()
        return self._process.wait()
