"""Threads that run one kernel together and sleep in between."""

import ctypes
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVarTuple

import numpy as np

from apserver.runtime.arrays import Ints
from apserver.runtime.board import (
    ALARM,
    APART,
    PATIENCE,
    RESTS,
    WANTED,
    begin_from_python,
    close_board,
    end_from_python,
    new_board,
    stand_by,
)

Ts = TypeVarTuple("Ts")
_Callback = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)
_allocate = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
_free = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyThread_free_lock", ctypes.pythonapi))
_acquire = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)(
    ("PyThread_acquire_lock", ctypes.pythonapi)
)


class _Shift:
    """One run of a Python function. All its state is here, so none is mistaken for the next's."""

    def __init__(self, work: Callable[..., None], arguments: tuple[Any, ...]) -> None:
        self.call = partial(work, np.zeros(1, np.int64), *arguments)
        self.errors: list[BaseException] = []


class Team:
    """The calling thread and `size - 1` others. Ctrl-C may come at any line of the former."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self.seconds = 0.0  # spent in `run` so far: the part of the work that threads share
        self._shift: _Shift | None = None  # one that the others may still be working on
        self._board = board = new_board(size - 1)
        self._callback = _Callback(self._take_part)
        self._threads = [
            threading.Thread(target=stand_by, args=[board, k], daemon=True) for k in range(size - 1)
        ]
        if self._threads:
            close_board(closed := new_board(0), 0)  # these two compile here, and not on a thread
            stand_by(closed, 0)
        for k, thread in enumerate(self._threads):
            board[ALARM + k * APART] = alarm = _allocate()
            _acquire(alarm, 1)
            thread.start()

    def run(self, work: Callable[[Ints, *Ts], None], tasks: int, *arguments: *Ts) -> None:
        """Call work(tickets, *arguments) on up to `tasks` threads, and wait until it is done.

        It takes task numbers from `claimed(tickets, ...)`. A `team_kernel` is the quickest.
        """
        start = time.perf_counter()
        self._join()
        if (others := min(self.size, tasks) - 1) <= 0:
            work(np.zeros(1, np.int64), *arguments)
        else:
            self._board[WANTED] = others
            if hasattr(work, "leads_team"):
                work(self._board, *arguments)
            else:
                self._run_in_python(_Shift(work, arguments))
        self.seconds += time.perf_counter() - start

    def rest(self) -> None:
        """Let the threads sleep at once: their cores are needed, or no work is coming."""
        self._board[RESTS] += 1

    def close(self) -> None:
        threads, self._threads, self.size = self._threads, [], 1
        if threads:
            close_board(self._board, len(threads))
        for thread in threads:
            thread.join()
        for alarm in self._board[ALARM::APART][: len(threads)].tolist():
            _free(alarm)

    def _run_in_python(self, shift: _Shift) -> None:
        self._shift = shift
        try:
            begin_from_python(self._board, ctypes.cast(self._callback, ctypes.c_void_p).value or 0)
            shift.call()
        finally:
            self._join()
        if shift.errors:
            raise shift.errors[0]

    def _join(self) -> None:
        """End the shift. If this is interrupted, it can be called again."""
        patience = PATIENCE
        while self._shift is not None and not end_from_python(self._board, patience):
            patience = 1
        self._shift = None

    def _take_part(self, _: int) -> int:
        shift = self._shift
        assert shift is not None
        try:
            shift.call()
        except BaseException as error:
            shift.errors.append(error)
        return 0
