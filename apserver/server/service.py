"""What every transport calls: evaluations in order of arrival, and a record of them."""

import logging
import threading
import time
from collections import deque

from apserver.adaptive import Simulation
from apserver.arrays import Floats
from apserver.loading import Setup
from apserver.result import Counts, Result

log = logging.getLogger(__name__)

FIRST_REPORT = 10.0  # seconds; the interval then doubles
LONGEST_INTERVAL = 600.0


class Turns:
    """A lock that is granted in order of asking, so that a busy client cannot starve another."""

    def __init__(self) -> None:
        self._guard = threading.Lock()
        self._queue: deque[threading.Lock] = deque()  # the holder, then those who wait

    def __enter__(self) -> None:
        own = threading.Lock()
        with self._guard:
            if self._queue:
                own.acquire()
            self._queue.append(own)
        own.acquire()

    def __exit__(self, *_: object) -> None:
        with self._guard:
            self._queue.popleft()
            if self._queue:
                self._queue[0].release()


class Progress:
    """Logs the rate and the precise share now and again."""

    def __init__(self) -> None:
        self.requests = 0
        self._interval = FIRST_REPORT
        self._restart()

    def _restart(self) -> None:
        self._since = 0.0
        self._recent = self._atoms = self._precise = 0
        self._busy = 0.0

    def record(self, counts: Counts, seconds: float) -> None:
        now = time.monotonic()
        if not self._recent:
            self._since = now - seconds
        self.requests += 1
        self._recent += 1
        self._atoms += sum(counts)
        self._precise += counts.mixed + counts.precise
        self._busy += seconds
        if now - self._since >= self._interval:
            self._interval = min(2 * self._interval, LONGEST_INTERVAL)
            self.report()

    def report(self) -> None:
        if self._recent:
            log.info(
                "%d requests; lately %.3g a second, %.3g µs an atom, precise share %.1f%%",
                self.requests,
                self._recent / (time.monotonic() - self._since),
                1e6 * self._busy / self._atoms,
                100 * self._precise / self._atoms,
            )
            self._restart()


class Service:
    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.turns = Turns()
        self._progress = Progress()

    def compute(
        self, simulation: Simulation, positions: Floats, cell: Floats, descriptor: bool = False
    ) -> tuple[Result, Counts]:
        with self.turns:
            start = time.perf_counter()
            result = simulation.compute(positions, cell, descriptor)
            self._progress.record(simulation.counts, time.perf_counter() - start)
            return result, simulation.counts

    def report(self) -> None:
        with self.turns:
            self._progress.report()
