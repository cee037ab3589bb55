"""Tell a worker that hangs from one that has much to do.

The length of a step says nothing: it may have millions of atoms, or share its cores. But a sound
worker gets processor time, and it takes a new job every few milliseconds of that time. A model
whose jobs take longer says how long.
"""

import time

TIMEOUT = 60.0  # seconds
LOADING_SECONDS = 1800.0  # of processor time for a model's first step, which may compile


def look_interval(timeout: float) -> float:
    return min(1.0, timeout / 4)


def longest_silence(timeout: float, loading: bool) -> float:
    """A worker that loads a model may wait for a slow file system."""
    return max(timeout, TIMEOUT) if loading else timeout


def processor_seconds(pid: int) -> float:
    """Return the time for which a process has run, or NaN where the system does not tell."""
    try:
        return time.clock_gettime(~pid << 3 | 2)  # Linux's clock_getcpuclockid
    except OSError:
        return float("nan")


class HangDetector:
    """A watch on one worker through one step.

    It counts looks and not the time of day, so a job that is suspended whole loses no worker.
    """

    def __init__(self, pid: int, timeout: float, loading: bool, longest_job: float = 0.0) -> None:
        self._pid, self._interval = pid, look_interval(timeout)
        self._silence = longest_silence(timeout, loading)
        self._allowance = max(timeout, longest_job, LOADING_SECONDS if loading else 0.0)
        self._jobs_taken = -1
        self._used = self._used_at_job = self._still = 0.0

    def look(self, jobs_taken: int) -> str | None:
        """Call once in each `look_interval`. Return what is wrong, if anything."""
        used = processor_seconds(self._pid)
        self._still = self._still + self._interval if used == self._used else 0.0
        self._used = used
        if jobs_taken != self._jobs_taken:
            self._jobs_taken, self._used_at_job = jobs_taken, used
        if self._still >= self._silence:
            return f"has not run for {self._silence:g} s"
        if used - self._used_at_job >= self._allowance:
            return f"has run for {self._allowance:g} s without finishing a job"
        return None
