"""Where a step's time goes."""

import time
from collections import defaultdict


class Clock:
    """A stopwatch that adds up the seconds of each phase."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)  # by phase, since the start
        self.start()

    def start(self) -> None:
        self._last = time.perf_counter()

    def lap(self, phase: str) -> None:
        """Charge the time since the last lap to a phase."""
        now = time.perf_counter()
        self.seconds[phase] += now - self._last
        self._last = now

    def move(self, seconds: float, source: str, target: str) -> None:
        self.seconds[target] += seconds
        self.seconds[source] -= seconds

    def add(self, seconds: dict[str, float]) -> None:
        for phase, each in seconds.items():
            self.seconds[phase] += each
