"""Threads that run one kernel together and sleep in between."""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numpy as np

from apserver.errors import InputError


def available_cores() -> int:
    """Return the number of CPUs that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def checked_cores(cores: int | None) -> int:
    if cores is None:
        return available_cores()
    if cores < 1:
        raise InputError(f"cores is {cores}; it must be 1 or more, or left out to use all.")
    return cores


class Team:
    """The calling thread and `size - 1` others."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._calls: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[BaseException | None] = SimpleQueue()
        self._threads = [threading.Thread(target=self._serve, daemon=True) for _ in range(size - 1)]
        for thread in self._threads:
            thread.start()

    def run(self, kernel: Callable[..., None], tasks: int, *arguments: Any) -> None:
        """Call kernel(tickets, *arguments) on up to `tasks` threads, and wait for them all.

        The kernel takes task numbers from `claimed(tickets, ...)`.
        """
        tickets = np.zeros(1, np.int64)
        others = min(self.size, tasks) - 1
        for _ in range(others):
            self._calls.put(lambda: kernel(tickets, *arguments))
        try:
            kernel(tickets, *arguments)
        finally:
            outcomes = [self._outcomes.get() for _ in range(others)]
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
