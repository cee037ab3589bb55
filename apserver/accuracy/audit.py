"""The audit of one run: it decides to look, looks, and says what it found."""

import logging
from collections import deque
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from apserver.accuracy.comparison import Comparison, force_reach
from apserver.accuracy.findings import AuditFigures
from apserver.accuracy.frame_file import CORE_RADIUS, MOST_ATOMS, FrameFile, ball_around, whole
from apserver.accuracy.look import Look
from apserver.accuracy.outer_steps import OuterSteps
from apserver.accuracy.remedies import Advice, Cause, Verdict
from apserver.accuracy.schedule import Due, Schedule
from apserver.accuracy.search import Search, frame_around, usual_energies
from apserver.accuracy.survey import SEARCHES
from apserver.accuracy.tolerances import Tolerances
from apserver.accuracy.trials import can_try, trial_radius, tried
from apserver.accuracy.verdicts import judge_look, located
from apserver.errors import ApserverError
from apserver.method.result import Result
from apserver.method.step import Step
from apserver.runtime.clock import Clock
from apserver.runtime.jit import running_time
from apserver.runtime.ranks import Ranks

log = logging.getLogger(__name__)

WORSE = 2.0  # a cause is named again when its error has grown by this factor
MOST_WARNINGS = 20
HUGE = 1e30  # stands for a figure that is not finite, which JSON cannot hold
DOUBT = 0.7  # of the tolerance for the bulk's forces


class Audit:
    """A running simulation's measure of its own error. All ranks call it, and the first speaks."""

    def __init__(
        self, tolerances: Tolerances, stops: bool, frames: Path | None, advice: Advice
    ) -> None:
        self.tolerances, self._stops, self._advice = tolerances, stops, advice
        self._frames = None if frames is None else FrameFile(frames)
        self._schedule, self._search = Schedule(), Search()
        self._lasting: deque[tuple[float, float]] = deque(maxlen=SEARCHES)
        self._said: dict[Cause, float] = {}  # the worst ratio of each
        self.usual_energies: dict[str, float] = {}  # by element, for a step's `Extremes`
        self.outer_steps = OuterSteps()
        self.requests = self.looks = 0
        self.latest: AuditFigures | None = None
        self.warnings: list[str] = []
        self.refusal: str | None = None

    @property
    def has_just_looked(self) -> bool:
        return self.latest is not None and self.latest.request == self.requests

    def check_not_stopped(self) -> None:
        if self.refusal:
            raise ApserverError(self.refusal)

    def see(self, step: Step, seconds: float, clock: Clock) -> None:
        """Take note of a step that took so many seconds, and look at it if that is due."""
        self.requests += 1
        if step.counts.fast + step.counts.mixed == 0:
            self._schedule.after(seconds, bool)
            return
        due = self._schedule.after(seconds, lambda: self._schedule.is_new(self.requests, step))
        # The ranks' clocks differ, so that of the first decides.
        if (due := Due(*step.mixture.ranks.broadcast(tuple(due)))).search:
            clock.start()
            with np.errstate(all="ignore"):
                self._examine(step, due)
            clock.lap("audit")
            self.check_not_stopped()

    def see_correction(self, step: Step, correction: Result) -> None:
        """Take note of what r-RESPA is given of a step that has been seen."""
        if (verdict := self.outer_steps.judge(step, correction)) and self._is_news(verdict):
            if self._stops or len(self.warnings) < MOST_WARNINGS:
                self._say(self._advice.on(verdict), self._stops, step.mixture.ranks)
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

    def _examine(self, step: Step, due: Due) -> None:
        start = running_time()
        scan, looking = self._search.scan(step), 0.0
        searching = running_time() - start
        if due.look or (scan.is_unfamiliar and due.look_if_unfamiliar):
            look = self._search.look(scan, DOUBT * self.tolerances.bulk_force)
            self.usual_energies |= usual_energies(step)
            self._schedule.remember(self.requests, step)
            self._report(scan.comparison, self._averaged(look))
            looking = running_time() - start - searching
        self._schedule.charge(searching, looking, due.is_regular)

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

    def _report(self, comparison: Comparison, look: Look) -> None:
        found = judge_look(look, self.tolerances)
        self.looks += 1
        figures = (
            look.bulk.error,
            max(spot.force_error for spot in look.spots),
            look.mean_gap,
            max(abs(spot.gap) for spot in look.spots),
            look.stress.error,
            found[0].ratio,
        )
        self.latest = AuditFigures(
            self.requests, *np.nan_to_num(figures, nan=HUGE, posinf=HUGE, neginf=-HUGE).tolist()
        )
        is_logged = self.looks & (self.looks - 1) == 0 or self.looks % 16 == 0
        if is_logged and comparison.mixture.ranks.is_first:
            log.info("%s", self.latest)
        for verdict in found:
            if self._is_news(verdict):
                self._warn(comparison, verdict)
                break  # the others most likely have the same root

    def _is_news(self, verdict: Verdict) -> bool:
        """Say if it is a fault that has not been told, or has grown. It then counts as told."""
        if is_news := verdict.ratio > max(1.0, WORSE * self._said.get(verdict.cause, 0.0)):
            self._said[verdict.cause] = verdict.ratio
        return is_news

    def _warn(self, comparison: Comparison, verdict: Verdict) -> None:
        step, mixture = comparison.step, comparison.mixture
        stops = self._stops and verdict.cause != Cause.HELD
        if len(self.warnings) >= MOST_WARNINGS and not stops:
            return
        core = CORE_RADIUS * comparison.spacing
        radius = core + force_reach(mixture.engine.precise)
        is_small = sum(step.counts) <= MOST_ATOMS
        frame, place = frame_around(step, verdict.atom, np.inf if is_small else radius)
        saved = None
        if self._frames is not None and mixture.ranks.is_first:
            basis = mixture.periodicity.basis(frame.cell)
            atoms = whole(frame) if is_small else ball_around(frame, basis, place, core, radius)
            facts = {"request": self.requests, "atom": verdict.atom, "cause": verdict.cause.value}
            saved = self._frames.add(atoms, facts)
        if can_try(verdict, mixture):
            part, centre = frame_around(step, verdict.atom, trial_radius(mixture))
            verdict = tried(verdict, mixture, part, centre) if mixture.ranks.is_first else verdict
        self._say(self._advice.on(located(verdict, frame, place), saved), stops, mixture.ranks)

    def _say(self, warning: str, stops: bool, ranks: Ranks) -> None:
        self.warnings.append(text := ranks.broadcast(f"audit, request {self.requests}: {warning}"))
        if stops:
            self.refusal = f'{text} No more forces are given, since audit.mode is "stop".'
        elif ranks.is_first:
            log.warning("%s", text)
