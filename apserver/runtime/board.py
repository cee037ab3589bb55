"""How a team's threads are called to work, in compiled code and without the interpreter's lock.

Through Python, each thread would hold that lock for 3 to 20 µs a phase. On a hundred cores, that
is as long as the work. So the leader posts a *call*, a function and its arguments, on a board of
int64. The others watch it for a while after each call, and then sleep until they are woken.
"""

from typing import Any, cast

import numpy as np
from llvmlite import ir

from apserver.runtime.arrays import Ints
from apserver.runtime.jit import as_int, inner, kernel
from apserver.runtime.simd.atomics import exchange, fetch, increase
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import INT32, INT64, Index, builder, call_llvm

# Waking a core that has gone to sleep can take milliseconds, on a virtual machine above all. So a
# thread stays awake this long where more work is about to come, and its core has no other use.
PATIENCE = 4000  # yields to the scheduler, about 2 ms
NAP = 200  # µs, of a leader whose patience is over

APART = 16  # cells; those that different threads write lie in different pairs of cache lines
TICKETS = 0  # as `claimed` takes them
INSIDE = APART  # threads that may be in the call
FAILURE = INSIDE + 1  # what the function returned, if that was not 0
CALLS = 2 * APART  # begun plus ended, so it is odd during one
FUNCTION, ARGUMENTS, WANTED, RESTS, IS_CLOSED = range(CALLS + 1, CALLS + 6)
IS_ASLEEP, ALARM = 3 * APART, 3 * APART + 1  # of thread 0; the alarm is a lock of Python's C API

_POINTER = ir.IntType(8).as_pointer()


def new_board(threads: int) -> Ints:
    return np.zeros(IS_ASLEEP + threads * APART, np.int64)


@traced
def call_at(function: int, arguments: int) -> int:
    """Call a function int64 (int64) by its address."""
    kind = ir.FunctionType(INT64, [INT64]).as_pointer()
    callee = builder().inttoptr(Index.of(function).value, kind)
    result: Any = Index(builder().call(callee, [Index.of(arguments).value]))
    return cast(int, result)


@traced
def _yield_core() -> None:
    call_llvm("sched_yield", INT32)


@traced
def _nap() -> None:
    call_llvm("usleep", INT32, INT32(NAP))


@traced
def _await_alarm(alarm: int) -> None:
    lock = builder().inttoptr(Index.of(alarm).value, _POINTER)
    call_llvm("PyThread_acquire_lock", INT32, lock, INT32(1))


@traced
def _ring(alarm: int) -> None:
    lock = builder().inttoptr(Index.of(alarm).value, _POINTER)
    call_llvm("PyThread_release_lock", ir.VoidType(), lock)


@inner
def _wake(board: Ints, first: int, end: int) -> None:
    for thread in range(first, end):
        at = thread * APART
        if fetch(board, IS_ASLEEP + at) and exchange(board, IS_ASLEEP + at, 0):
            _ring(board[ALARM + at])


@inner
def begin_call(board: Ints, function: int, arguments: int) -> None:
    """Post it for the first WANTED threads. The leader wakes two, and each of them two more."""
    board[TICKETS] = board[FAILURE] = 0
    board[FUNCTION], board[ARGUMENTS] = function, arguments
    increase(board, CALLS, 1)
    _wake(board, as_int(0), min(board[WANTED], 2))


@inner
def end_call(board: Ints, patience: int) -> bool:
    """Let no more threads in, wait a while, and say if all have left. It can be called again."""
    increase(board, CALLS, board[CALLS] & 1)
    for _ in range(patience):
        if not fetch(board, INSIDE):
            return True
        _yield_core()
    _nap()
    return False


@inner
def lead(board: Ints, function: int, arguments: int) -> int:
    """Run a function here and on the wanted threads. Return what any returned that is not 0.

    A single cell is no board, but the tickets of a caller that works by itself.
    """
    if len(board) == 1:
        return call_at(function, arguments)
    begin_call(board, function, arguments)
    failure, patience = call_at(function, arguments), as_int(PATIENCE)
    while not end_call(board, patience):
        patience = as_int(1)
    return failure or board[FAILURE]


@kernel
def stand_by(board: Ints, thread: int) -> None:
    """Answer calls until the board is closed."""
    seen, rests, idle = 0, 0, PATIENCE
    while not fetch(board, IS_CLOSED):
        calls = fetch(board, CALLS)
        if calls != seen and calls & 1 and thread < fetch(board, WANTED):
            rests, idle = fetch(board, RESTS), 0
            _answer(board, thread, calls)
        elif idle < PATIENCE and rests == fetch(board, RESTS):
            idle += 1
            _yield_core()
        else:
            _sleep(board, thread, calls)
            rests, idle = fetch(board, RESTS), 0  # if it is too late for this call, more will come
        seen = calls


@inner
def _answer(board: Ints, thread: int, calls: int) -> None:
    """The leader ends the call and then counts. A thread does the opposite, so none slips by."""
    increase(board, INSIDE, 1)
    if fetch(board, CALLS) == calls:
        _wake(board, 2 * thread + 2, min(board[WANTED], 2 * thread + 4))
        failure = call_at(board[FUNCTION], board[ARGUMENTS])
        if failure != 0:
            exchange(board, FAILURE, failure)
    increase(board, INSIDE, -1)


@inner
def _sleep(board: Ints, thread: int, calls: int) -> None:
    """Whoever clears the flag decides: another thread rings the alarm, and this one stays up."""
    exchange(board, IS_ASLEEP + thread * APART, 1)
    has_news = fetch(board, CALLS) != calls or fetch(board, IS_CLOSED)
    if not (has_news and exchange(board, IS_ASLEEP + thread * APART, 0)):
        _await_alarm(board[ALARM + thread * APART])


@kernel
def begin_from_python(board: Ints, function: int) -> None:
    begin_call(board, function, as_int(0))


@kernel
def end_from_python(board: Ints, patience: int) -> bool:
    return end_call(board, patience)


@kernel
def close_board(board: Ints, threads: int) -> None:
    exchange(board, IS_CLOSED, 1)
    _wake(board, as_int(0), threads)
