"""What a server keeps of its requests: for each client's status, and for the running log."""

import logging
import time
from collections import deque
from typing import Any

from apserver.accuracy.remedies import Cause
from apserver.method.result import Counts
from apserver.setup.system import System

MAIN = "structure"  # the key of the configuration's own simulation
RECENT = 50  # requests over which rates are taken
log = logging.getLogger(__name__)
FIRST_REPORT = 10.0  # seconds; the interval then doubles
LONGEST_INTERVAL = 600.0


class Session:
    """A simulation as one client sees it, with a record of its requests."""

    def __init__(self, key: str, name: str, system: System) -> None:
        self.key, self.name, self.system, self.run = key, name, system, system.run
        self.clock, self.counts = self.run.clock, self.run.counts
        self.requests, self._told = 0, set[str]()
        self.last_used = time.monotonic()
        self._recent: deque[tuple[float, float]] = deque(maxlen=RECENT)  # start and end
        self.has_outer_steps = False  # whether it has been asked for a correction
        self._inner_seconds = 0.0  # of the inner steps since the latest request
        self._counted: dict[str, float] = {}  # by phase, up to the latest request

    def record_inner(self, start: float) -> None:
        """An inner step of r-RESPA counts as a part of the outer step that follows."""
        self.last_used = time.monotonic()
        self._inner_seconds += self.last_used - start

    def record(self, start: float) -> tuple[float, dict[str, float]]:
        """Return the request's seconds, in all and by phase."""
        self.last_used, start = time.monotonic(), start - self._inner_seconds
        self._recent.append((start, self.last_used))
        self.counts, self._inner_seconds = self.run.counts, 0.0
        self.requests += 1
        before, self._counted = self._counted, dict(self.clock.seconds)
        phases = {phase: t - before.get(phase, 0.0) for phase, t in self._counted.items()}
        return self.last_used - start, phases

    def new_warnings(self) -> list[str]:
        """Return those that the client has not had: the audit's, and that nothing is gained."""
        said = list(self.run.audit.warnings) if self.run.audit else []
        said += filter(None, [self.run.census.warnings.get(Cause.NO_GAIN)])
        self._told.update(new := [text for text in said if text not in self._told])
        return new

    def status(self) -> dict[str, Any]:
        """Called without the engine's lock, so it copies what a step may be changing."""
        recent, now = self._recent.copy(), time.monotonic()
        busy = sum(end - start for start, end in recent)
        return {
            "id": self.key,
            "name": self.name,
            "atoms": sum(self.counts),
            **self.counts._asdict(),
            "precise_share": self.counts.precise_share,
            "requests": self.requests,
            "requests_per_second": len(recent) / (now - recent[0][0]) if recent else 0.0,
            "seconds_per_request": busy / len(recent) if recent else 0.0,
            "idle_seconds": now - self.last_used,
            "phase_seconds": dict(self.clock.seconds),
            "audit": self.run.audit and self.run.audit.status(),
        }


class RateLog:
    """A log of the rate and the precise share, written now and again."""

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
