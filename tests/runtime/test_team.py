import itertools
import threading
import time
from contextlib import closing

import pytest
from support.interrupts import interrupted_at

from apserver.runtime.team import Team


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
