"""Threads that run one kernel together and sleep in between."""

import threading
import time
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from apserver.runtime.arrays import Ints
from apserver.runtime.jit import kernel
from apserver.runtime.simd.atomics import has_changed

# Waking a core that has gone to sleep can take milliseconds, on a virtual machine above all. So a
# thread stays awake this long where more work is about to come, and its core has no other use.
PATIENCE = 4000  # yields to the scheduler, about 2 ms


class Team:
    """The calling thread and `size - 1` others."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self.seconds = 0.0  # spent in `run` so far: the part of the work that threads share
        self._calls: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[BaseException | None] = SimpleQueue()
        self._posted, self._finished = np.zeros(1, np.int64), np.zeros(1, np.int64)
        self._resting = True
        self._threads = [threading.Thread(target=self._serve, daemon=True) for _ in range(size - 1)]
        if self._threads:
            _await_change(self._posted, 0, 0)  # compile it before it is needed
        for thread in self._threads:
            thread.start()

    def run(self, work: Callable[..., None], tasks: int, *arguments: Any) -> None:
        """Call work(tickets, *arguments) on up to `tasks` threads, and wait until it is done.

        The kernel takes task numbers from `claimed(tickets, ...)`.
        """
        start = time.perf_counter()
        tickets = np.zeros(1, np.int64)
        if (others := min(self.size, tasks) - 1) <= 0:
            work(tickets, *arguments)
        else:
            self._resting = False
            for _ in range(others):
                self._calls.put(lambda: work(tickets, *arguments))
            self._posted[0] += 1
            try:
                work(tickets, *arguments)
            finally:
                self._join(others)
        self.seconds += time.perf_counter() - start

    def rest(self) -> None:
        """Let the threads sleep at once: their cores are needed, or no work is coming."""
        if not self._resting:
            self._resting = True
            self._posted[0] += 1

    def close(self) -> None:
        self.rest()
        for _ in self._threads:
            self._calls.put(None)
        for thread in self._threads:
            thread.join()
        self._threads, self.size = [], 1

    def _join(self, others: int) -> None:
        try:
            while True:  # a thread that has not woken yet would find nothing left to do
                self._calls.get_nowait()
                others -= 1
        except Empty:
            pass
        errors = []
        for _ in range(others):
            seen = int(self._finished[0])
            if self._outcomes.empty():
                _await_change(self._finished, seen, PATIENCE)
            errors.append(self._outcomes.get())
        for error in filter(None, errors):
            raise error

    def _serve(self) -> None:
        while (call := self._calls.get()) is not None:
            try:
                call()
                self._outcomes.put(None)
            except BaseException as error:
                self._outcomes.put(error)
            del call  # it holds the step's arrays
            self._finished[0] += 1
            seen = int(self._posted[0])
            if self._calls.empty() and not self._resting:
                _await_change(self._posted, seen, PATIENCE)


@kernel
def _await_change(counter: Ints, seen: int, patience: int) -> None:
    for _ in range(patience):
        if has_changed(counter, seen):
            break
