"""Threads that run one kernel together and sleep in between."""

import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numpy as np


class Team:
    """The calling thread and `size - 1` others."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self.seconds = 0.0  # spent in `run` so far: the part of the work that threads share
        self._calls: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[BaseException | None] = SimpleQueue()
        self._threads = [threading.Thread(target=self._serve, daemon=True) for _ in range(size - 1)]
        for thread in self._threads:
            thread.start()

    def run(self, kernel: Callable[..., None], tasks: int, *arguments: Any) -> None:
        """Call kernel(tickets, *arguments) on up to `tasks` threads, and wait for them all.

        The kernel takes task numbers from `claimed(tickets, ...)`.
        """
        start = time.perf_counter()
        tickets = np.zeros(1, np.int64)
        others = min(self.size, tasks) - 1
        for _ in range(others):
            self._calls.put(lambda: kernel(tickets, *arguments))
        try:
            kernel(tickets, *arguments)
        finally:
            outcomes = [self._outcomes.get() for _ in range(others)]
        self.seconds += time.perf_counter() - start
        for error in outcomes:
            if error is not None:
                raise error

    def close(self) -> None:
        for _ in self._threads:
            self._calls.put(None)
        for thread in self._threads:
            thread.join()
        self._threads, self.size = [], 1

    def _serve(self) -> None:
        while (call := self._calls.get()) is not None:
            try:
                call()
                self._outcomes.put(None)
            except BaseException as error:
                self._outcomes.put(error)
            del call  # it holds the step's arrays
