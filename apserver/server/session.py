"""A simulation as one client sees it, with a record of its requests."""

import time
from collections import deque
from typing import Any

from apserver.method.result import Counts
from apserver.runtime.clock import Clock
from apserver.setup.run import Run

MAIN = "structure"  # the key of the configuration's own simulation
RECENT = 50  # requests over which rates are taken


class Session:
    def __init__(self, key: str, name: str, run: Run) -> None:
        self.key, self.name, self.run, self.adaptive = key, name, run, run.reference
        self.clock = Clock()
        self.counts: Counts = self.adaptive.counts
        self.requests = self._warnings_told = 0
        self.last_used = time.monotonic()
        self._recent: deque[tuple[float, float]] = deque(maxlen=RECENT)  # start and end

    def record(self, start: float) -> None:
        self.last_used = time.monotonic()
        self._recent.append((start, self.last_used))
        self.counts = self.run.current.counts
        self.requests += 1

    def new_warnings(self) -> list[str]:
        """Return those of the audit that the client has not had."""
        new = self.run.audit.warnings[self._warnings_told :] if self.run.audit else []
        self._warnings_told += len(new)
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
