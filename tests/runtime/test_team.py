import itertools
import threading
import time
from contextlib import closing

import numpy as np
import pytest
from support.interrupts import interrupted_at

from apserver.runtime.board import APART, IS_ASLEEP
from apserver.runtime.simd.atomics import exchange, fetch, increase
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel


def work(_tickets, started, finished):
    """The other thread always outlasts the caller."""
    if threading.current_thread() is threading.main_thread():
        assert started.wait(30)
    else:
        started.set()
        time.sleep(0.02)
        finished.append(True)


def test_after_ctrl_c_at_any_line_the_next_run_still_waits_for_its_threads():
    with closing(Team(2)) as team:
        for line in itertools.count():
            started, before, after = threading.Event(), [], []
            reached = interrupted_at(
                line, ("team.py",), lambda s=started, b=before: team.run(work, 2, s, b)
            )
            team.run(lambda _, s=started, b=before: b.append(bool(b) == s.is_set()), 1)
            assert before[-1], f"a thread of the run before was still at work, line {line}"
            team.run(work, 2, threading.Event(), after)
            assert after == [True]
            if not reached:
                break
    assert line > 15


def test_an_error_on_another_thread_reaches_the_caller_once():
    def failing(tickets, started):
        work(tickets, started, [])
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError

    with closing(Team(2)) as team:
        with pytest.raises(MemoryError):
            team.run(failing, 2, threading.Event())
        team.run(work, 2, threading.Event(), finished := [])
    assert finished == [True]


@team_kernel
def meet(tickets, arrived, expected, done, size):
    """Wait for so many threads. All but the first to come then allocate `size` floats."""
    is_first = expected > 1 and exchange(arrived, 1, 1) == 0
    increase(arrived, 0, 1)
    for _ in range(10**10):
        if fetch(arrived, 0) >= expected:
            break
    scratch = np.ones(1 if is_first else size, np.int64)
    for task in claimed(tickets, len(done)):
        done[task] += scratch[-1]


def are_asleep(team):
    deadline = time.monotonic() + 30
    while not team._board[IS_ASLEEP::APART].all() and time.monotonic() < deadline:
        time.sleep(0.001)
    return team._board[IS_ASLEEP::APART].all()


@pytest.mark.parametrize("wanted", [2, 5, 9, 30])
def test_a_kernel_wakes_just_the_threads_that_are_wanted(wanted):
    with closing(Team(9)) as team:
        for _ in range(3):
            assert are_asleep(team)
            arrived, done = np.zeros(2, np.int64), np.zeros(1000, np.int64)
            team.run(meet, wanted, arrived, min(wanted, 9), done, 1)
            assert arrived[0] == min(wanted, 9) and (done == 1).all()


def test_in_quick_succession_every_task_is_done_once_and_no_thread_stays_behind():
    random = np.random.default_rng(0)
    with closing(Team(6)) as team:
        kept = []
        for tasks, chance in zip(random.integers(1, 8, 5000), random.random(5000), strict=True):
            arrived, done = np.zeros(2, np.int64), np.zeros(300, np.int64)
            team.run(meet, tasks, arrived, min(tasks, 2) if chance > 0.99 else 0, done, 1)
            assert (done == 1).all() and 1 <= arrived[0] <= tasks
            kept.append((arrived, arrived[0]))
            if chance < 0.2:
                team.rest()
    assert all(now[0] == then for now, then in kept) and max(then for _, then in kept) > 1


def test_a_kernel_that_runs_out_of_memory_on_any_thread_raises_once():
    with closing(Team(2)) as team:
        for threads in 1, 2:
            given = np.zeros(2, np.int64), threads, np.zeros(9, np.int64)
            with pytest.raises(MemoryError):
                team.run(meet, threads, *given, 2**55)
            team.run(meet, threads, *given[:2], done := np.zeros(9, np.int64), 1)
            assert (done == 1).all()
