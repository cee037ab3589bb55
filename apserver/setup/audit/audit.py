"""The audit of one run: it decides to look, looks, and says what it found."""

import logging
import time
from collections import deque
from typing import Any

import msgspec
import numpy as np

from apserver.errors import ApserverError
from apserver.method.mixture import Mixture
from apserver.method.result import Result
from apserver.runtime.arrays import Floats
from apserver.runtime.clock import Clock
from apserver.setup.advice import Advice
from apserver.setup.audit.comparison import force_reach
from apserver.setup.audit.figures import Figures
from apserver.setup.audit.frames import CORE_RADIUS, MOST_ATOMS, FrameFile, ball_around, whole
from apserver.setup.audit.look import Look
from apserver.setup.audit.schedule import Budget, Familiar
from apserver.setup.audit.search import Search
from apserver.setup.audit.survey import SEARCHES
from apserver.setup.audit.verdict import HELD, Excess, describe, excesses, remedy_for
from apserver.setup.inputs import Inputs

log = logging.getLogger(__name__)

WORSE = 2.0  # a cause is named again when its error has grown by this factor
MOST_WARNINGS = 20
HUGE = 1e30  # stands for a figure that is not finite, which JSON cannot hold
DOUBT = 0.7  # of the tolerance for the bulk's forces


class Audit:
    def __init__(self, inputs: Inputs, search: Search) -> None:
        self.tolerances, self._stops = inputs.tolerances, inputs.config.audit.mode == "stop"
        self._frames = None if inputs.audit_frames is None else FrameFile(inputs.audit_frames)
        self._budget, self._familiar, self._search = Budget(), Familiar(), search
        self._lasting: deque[tuple[float, float]] = deque(maxlen=SEARCHES)
        self._said: dict[str, float] = {}  # the worst excess of each cause
        self.requests = self.looks = 0
        self.latest: Figures | None = None
        self.warnings: list[str] = []
        self.refusal: str | None = None

    @property
    def has_just_looked(self) -> bool:
        return self.latest is not None and self.latest.request == self.requests

    def check_not_stopped(self) -> None:
        if self.refusal:
            raise ApserverError(self.refusal)

    def see(
        self,
        adaptive: Mixture,
        positions: Floats,
        cell: Floats,
        result: Result,
        seconds: float,
    ) -> None:
        """Take note of a step that took so many seconds."""
        budget, self.requests = self._budget, self.requests + 1
        budget.add_step(seconds)
        if adaptive.counts.fast + adaptive.counts.mixed == 0:
            return
        is_regular = budget.is_look_due
        must_look = is_regular or (
            budget.allows_more and self._familiar.is_new(self.requests, adaptive, cell)
        )
        if must_look or budget.is_search_due:
            clock, adaptive.clock = adaptive.clock, Clock()
            clock.start()
            try:
                with np.errstate(all="ignore"):
                    self._examine(adaptive, positions, cell, result, must_look, is_regular)
            finally:
                self._search.end()
                adaptive.clock = clock
                clock.lap("audit")
            self.check_not_stopped()

    def status(self) -> dict[str, Any]:
        return {
            "looks": self.looks,
            "latest": self.latest and msgspec.structs.asdict(self.latest),
            "tolerances": {
                name: value if value < np.inf else None
                for name, value in self.tolerances._asdict().items()
            },
            "warnings": list(self.warnings),
            "has_stopped": self.refusal is not None,
        }

    def _examine(
        self,
        adaptive: Mixture,
        positions: Floats,
        cell: Floats,
        result: Result,
        must_look: bool,
        is_regular: bool,
    ) -> None:
        start = time.perf_counter()
        is_unfamiliar = self._search.begin(adaptive, positions, cell, result)
        searched = time.perf_counter()
        if not (must_look or (is_unfamiliar and self._budget.is_ample)):
            self._budget.charge(searched - start, 0.0, is_regular)
            return
        look = self._search.look(DOUBT * self.tolerances.bulk_force)
        self._familiar.add(self.requests, adaptive, cell)
        self._report(adaptive, self._averaged(look))
        self._budget.charge(searched - start, time.perf_counter() - searched, is_regular)

    def _averaged(self, look: Look) -> Look:
        """In a warm crystal, the error of a lasting defect's energy shows only in the mean."""
        spot = look.spots[0]
        if not (spot.is_defect and spot.energy_noise > self.tolerances.energy):
            self._lasting.clear()
            return look
        self._lasting.append((spot.energy_error, spot.energy_noise))
        error, noise = np.mean(self._lasting, axis=0).tolist()
        spot = spot._replace(energy_error=error, energy_noise=noise / len(self._lasting) ** 0.5)
        return look._replace(spots=[spot, *look.spots[1:]])

    def _report(self, adaptive: Mixture, look: Look) -> None:
        found = excesses(look, self.tolerances)
        self.looks += 1
        figures = (
            look.bulk.error,
            max(spot.force_error for spot in look.spots),
            look.mean_gap,
            max(abs(spot.gap) for spot in look.spots),
            look.stress.error,
            found[0].ratio,
        )
        self.latest = Figures(
            self.requests, *np.nan_to_num(figures, nan=HUGE, posinf=HUGE, neginf=-HUGE).tolist()
        )
        if self.looks & (self.looks - 1) == 0 or self.looks % 16 == 0:
            log.info("%s", self.latest)
        for excess in found:
            if excess.ratio > max(1.0, WORSE * self._said.get(excess.cause, 0.0)):
                self._said[excess.cause] = excess.ratio
                self._warn(adaptive, excess)
                break  # the others most likely have the same root

    def _warn(self, adaptive: Mixture, excess: Excess) -> None:
        stops = self._stops and excess.cause != HELD
        if len(self.warnings) >= MOST_WARNINGS and not stops:
            return
        core = CORE_RADIUS * self._search.spacing
        radius = core + force_reach(adaptive.engine.precise)
        is_small = sum(adaptive.counts) <= MOST_ATOMS
        frame, place = self._search.around(excess.atom, np.inf if is_small else radius)
        saved = None
        if self._frames is not None:
            basis = adaptive.periodicity.basis(frame.cell)
            atoms = whole(frame) if is_small else ball_around(frame, basis, place, core, radius)
            facts = {"request": self.requests, "atom": excess.atom, "cause": excess.cause}
            saved = self._frames.add(atoms, facts)
        remedy = remedy_for(excess.cause, Advice.on(adaptive), saved)
        text = (
            f"audit, request {self.requests}: {describe(excess, adaptive, frame, place)} {remedy}"
        )
        self.warnings.append(text)
        if stops:
            self.refusal = f'{text} No more forces are given, since audit.mode is "stop".'
        else:
            log.warning("%s", text)
