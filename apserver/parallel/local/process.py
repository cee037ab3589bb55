"""The server's handle on one worker process."""

import fcntl
import logging
import os
import pickle
import select
import signal
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from apserver.parallel.hangs import HangDetector, look_interval
from apserver.parallel.local.arena import Layout
from apserver.parallel.local.worker import (
    ASSIGN,
    LENGTH,
    LOADED,
    LOGGED,
    REFUSAL,
    SECONDS,
    STEP,
    framed,
)
from apserver.runtime.cores import ONE_THREAD_EACH
from apserver.runtime.process import wake_after
from apserver.runtime.sources import environment_for_workers

log = logging.getLogger(__name__)

DYING_SECONDS = 5.0  # a process that is stuck in the kernel dies later, and runs no more code


class WorkerLostError(Exception):
    """The worker has died or hangs, or its kernel raised."""

    def __init__(self, message: str, before_step: bool = False) -> None:
        super().__init__(message)
        self.before_step = before_step  # it died before it saw the request, which is not to blame


class Worker:
    """A worker process. It is a fresh interpreter, which forks no threads and reruns no script."""

    def __init__(self, arena_fileno: int, timeout: float, on_wait: Callable[[], None]) -> None:
        """`on_wait` is called in each `look_interval` for which this worker keeps us waiting."""
        self._socket, theirs = socket.socketpair()
        wake_after(self._socket, look_interval(timeout), sending=True)
        self._lifeline, their_line = socket.socketpair()
        with theirs, their_line:
            filenos = theirs.fileno(), arena_fileno
            self._process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "apserver.parallel.local.worker",
                    *map(str, filenos),
                ],
                stdin=subprocess.DEVNULL,
                pass_fds=(*filenos, their_line.fileno()),
                env={
                    **os.environ,
                    **ONE_THREAD_EACH,
                    **environment_for_workers(),
                    "PYTHONPATH": os.pathsep.join(sys.path),
                },
            )
            _kill_when_closed(their_line, self.pid)
        self._timeout, self._on_wait = timeout, on_wait
        self._sent: set[int] = set()  # keys of models
        self._loaded: set[int] = set()
        self._assignment: tuple[int, Layout] | None = None
        self._working_on: int | None = None
        self._detector: HangDetector | None = None
        self._hang: str | None = None
        self._has_begun = False
        self._longest_job = 0.0
        self.refusal: str | None = None  # why its model has refused the latest step

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def begin(self, key: int, model: Any, layout: Layout) -> None:
        """Set it to work. A worker that is lost is noticed by `wait`."""
        self._assign(key, model, layout, STEP)

    def load(self, key: int, model: Any, layout: Layout) -> None:
        """Have it load a model's kernel, which may take a compilation, and do not wait for that."""
        self._assign(key, model, layout, b"")
        self._working_on = None

    def _assign(self, key: int, model: Any, layout: Layout, message: bytes) -> None:
        self._working_on, self._detector, self.refusal = key, None, None
        self._has_begun, self._longest_job = key in self._loaded, model.longest_job
        if self._assignment != (key, layout):
            own = None if key in self._sent else model
            message = ASSIGN + framed((key, own, layout)) + message
            self._assignment = key, layout
            self._sent.add(key)
        self._write(message)

    def wait(self) -> float:
        """Return the seconds for which it was busy."""
        while (answer := self._read(SECONDS.size)) in (LOGGED, LOADED):
            if answer == LOADED:
                self._has_begun = True
                continue
            level, text = pickle.loads(self._read(*LENGTH.unpack(self._read(LENGTH.size))))
            if level == REFUSAL:
                self.refusal = text
                continue
            if level >= logging.ERROR:
                raise WorkerLostError(f"worker {self.pid} failed: {text}")
            log.log(level, "worker %d: %s", self.pid, text)
        if self._working_on is not None:
            self._loaded.add(self._working_on)
        self._working_on = None
        return float(SECONDS.unpack(answer)[0])

    def look(self, jobs_taken: int) -> None:
        """See whether it hangs. One that has answered is only waiting for us."""
        if self._working_on is None or self._hang or self._has_spoken():
            return
        loading = self._working_on not in self._loaded
        if self._detector is None:
            self._detector = HangDetector(self.pid, self._timeout, loading, self._longest_job)
        self._hang = self._detector.look(jobs_taken)

    def stop(self) -> int | None:
        """End the process, which holds nothing worth saving, and return its status."""
        self._working_on = None
        self._process.kill()
        self._socket.close()
        self._lifeline.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(DYING_SECONDS)
        return self._process.returncode

    def disown(self) -> None:
        """In a forked child: while it holds the lifeline, the worker would outlive its server."""
        self._socket.close()
        self._lifeline.close()
        self._process.returncode = 0  # or `Popen` would warn that it still runs

    def _has_spoken(self) -> bool:
        poller = select.poll()
        poller.register(self._socket, select.POLLIN)
        return bool(poller.poll(0))

    def _write(self, message: bytes) -> None:
        rest = memoryview(message)
        while len(rest) and not self._hang:
            try:
                rest = rest[self._socket.send(rest) :]
            except BlockingIOError:
                self._on_wait()
            except ConnectionError:
                self._has_begun = False
                return

    def _read(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            if self._hang:
                raise WorkerLostError(f"worker {self.pid} {self._hang}")
            try:
                more = self._socket.recv(count - len(data))
            except BlockingIOError:
                self._on_wait()
                continue
            except ConnectionError:
                more = b""
            if not more:
                message = f"worker {self.pid} ended with status {self.stop()}"
                raise WorkerLostError(message, before_step=not self._has_begun)
            data += more
        return data


def _kill_when_closed(line: socket.socket, pid: int) -> None:
    """Have the kernel kill a process, even a busy or stopped one, when the line's far end closes.

    The far end is ours, so that happens however the server ends. A parent-death signal would come
    with the end of the thread that started the worker.
    """
    if hasattr(fcntl, "F_SETSIG"):
        with suppress(OSError):
            fcntl.fcntl(line, fcntl.F_SETOWN, pid)
            fcntl.fcntl(line, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(line, fcntl.F_SETFL, os.O_ASYNC)
