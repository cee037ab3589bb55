"""ZeroMQ's state for each process: what a forked child inherits of it does not work there."""

import os
from typing import Any

import zmq

_FIRST = os.getpid()
_forks = 0
_contexts: dict[tuple[int, int], Any] = {}


def this_process() -> tuple[int, int]:
    """The id shows a fork that C code made, and the count one that has an ancestor's id again."""
    return os.getpid(), _forks


def is_forked() -> bool:
    return this_process() != (_FIRST, 0)


def context() -> Any:
    """Unlike `zmq.Context.instance` it takes no lock, which may have been held at the fork."""
    if (process := this_process()) not in _contexts:
        made = zmq.Context()
        if _contexts.setdefault(process, made) is not made:  # another thread was first
            made.term()
    return _contexts[process]


def _count_fork() -> None:
    global _forks
    _forks += 1


os.register_at_fork(after_in_child=_count_fork)
