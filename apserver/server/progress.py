"""The running log of a server."""

import logging
import time

from apserver.method.result import Counts

log = logging.getLogger(__name__)

FIRST_REPORT = 10.0  # seconds; the interval then doubles
LONGEST_INTERVAL = 600.0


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
