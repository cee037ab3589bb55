"""Threads that run one kernel together and sleep in between."""

import threading
import time
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np

from apserver.runtime.arrays import Ints
from apserver.runtime.jit import kernel
from apserver.runtime.simd.atomics import has_changed

# Waking a core that has gone to sleep can take milliseconds, on a virtual machine above all. So a
# thread stays awake this long where more work is about to come, and its core has no other use.
PATIENCE = 4000  # yields to the scheduler, about 2 ms


class _Shift:
    """One call of `Team.run`. All its state is here, so none can be mistaken for the next's."""

    def __init__(self, work: Callable[..., None], arguments: tuple[Any, ...]) -> None:
        self.tickets = np.zeros(1, np.int64)
        self.call: Callable[[], None] | None = partial(work, self.tickets, *arguments)
        self.errors: list[BaseException] = []


class Team:
    """The calling thread and `size - 1` others. Ctrl-C may come at any line of the former."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self.seconds = 0.0  # spent in `run` so far: the part of the work that threads share
        self._calls: SimpleQueue[_Shift | None] = SimpleQueue()
        self._shift: _Shift | None = None  # one that the others may still be working on
        self._posted, self._finished = np.zeros(1, np.int64), np.zeros(1, np.int64)
        self._resting = True
        self._busy = [threading.Lock() for _ in range(size - 1)]  # each is held during a call
        self._threads = [
            threading.Thread(target=self._serve, args=[busy], daemon=True) for busy in self._busy
        ]
        if self._threads:
            _await_change(self._posted, 0, 0)  # compile it before it is needed
        for thread in self._threads:
            thread.start()

    def run(self, work: Callable[..., None], tasks: int, *arguments: Any) -> None:
        """Call work(tickets, *arguments) on up to `tasks` threads, and wait until it is done.

        The kernel takes task numbers from `claimed(tickets, ...)`.
        """
        start = time.perf_counter()
        self._join()
        if (others := min(self.size, tasks) - 1) <= 0:
            work(np.zeros(1, np.int64), *arguments)
        else:
            self._shift = shift = _Shift(work, arguments)
            self._resting = False
            try:
                for _ in range(others):
                    self._calls.put(shift)
                self._posted[0] += 1
                work(shift.tickets, *arguments)
            finally:
                self._join()
            if shift.errors:
                raise shift.errors[0]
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

    def _join(self) -> None:
        """End the shift. If this is interrupted, it can be called again."""
        if self._shift is None:
            return
        self._shift.call = None  # a thread that has not woken yet would find nothing left to do
        for busy in self._busy:
            seen = int(self._finished[0])
            if busy.locked():
                _await_change(self._finished, seen, PATIENCE)
                with busy:
                    pass
        self._shift = None

    def _serve(self, busy: threading.Lock) -> None:
        while (shift := self._calls.get()) is not None:
            with busy:
                try:
                    if (call := shift.call) is not None:
                        call()
                except BaseException as error:
                    shift.errors.append(error)
                call = None  # it holds the step's arrays
            self._finished[0] += 1
            seen = int(self._posted[0])
            if self._calls.empty() and not self._resting:
                _await_change(self._posted, seen, PATIENCE)


@kernel
def _await_change(counter: Ints, seen: int, patience: int) -> None:
    for _ in range(patience):
        if has_changed(counter, seen):
            break
