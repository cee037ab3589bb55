"""When to look. Time is the budget, so that it holds for any model and any size."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from apserver.method.step import Step
from apserver.runtime.arrays import Floats

# Shares of the steps' time: for looks at intervals, for searches between them, and for looks that
# something has prompted. The last can be saved up, and start with an allowance.
REGULAR, SEARCHING, PROMPTED = 0.004, 0.004, 0.006
ALLOWANCE_SECONDS, ALLOWANCE_STEPS = 3.0, 20
EARLY = 1, 4, 16, 40  # requests; after these, each time that their number has grown fourfold

STRAIN = 0.005  # from every cell that has been looked at
MOST_CELLS = 256
SHARE = 0.02  # of precise atoms, beyond the range that has been looked at
# As in `Extremes`: the least that counts, and the growth beyond the greatest that was looked at.
LEAST_EXTREMES, GROWTH = (2.0, 0.1, 0.03), (1.7, 1.4, 1.7)
CALMING = 5.0  # the fall of the largest force, as in a relaxation
AT_REST = 2e-3  # eV/Å


class Due(NamedTuple):
    """What the audit is to do after a step."""

    search: bool = False
    look: bool = False
    look_if_unfamiliar: bool = False  # a defect that keeps changing must leave time for an event
    is_regular: bool = False


class Schedule:
    """The audit's share of the time, and the states that it has looked at.

    A run that stays among those states prompts no more looks.
    """

    def __init__(self) -> None:
        self._stepped = self._step = 0.0  # seconds in all steps, and in the latest
        self._saved = math.inf  # for prompted looks
        self._next_look = self._next_search = 0.0  # values of `_stepped`
        self._next_early = 1
        self._shares = math.inf, -math.inf
        self._extremes = LEAST_EXTREMES
        self._calm = math.inf
        self._cells: list[Floats] = []
        self._near: tuple[Floats, float] = np.zeros((3, 3)), 0.0  # a cell and a safe distance, Å

    def after(self, seconds: float, is_new: Callable[[], bool]) -> Due:
        """Take note of a step that took so long. `is_new` is asked only if there is time."""
        self._stepped, self._step = self._stepped + seconds, seconds
        self._saved += PROMPTED * seconds
        is_regular = self._stepped >= self._next_look
        look = is_regular or (self._saved > 0 and is_new())
        search = look or self._stepped >= self._next_search
        return Due(search, look, self._saved > 0.5 * ALLOWANCE_SECONDS, is_regular)

    def charge(self, searching: float, looking: float, is_regular: bool) -> None:
        """Both are seconds. Every look begins with a search."""
        self._next_search = self._stepped + searching / SEARCHING
        if looking:
            self._next_look = self._stepped + (searching + looking) / REGULAR
            most = max(ALLOWANCE_SECONDS, ALLOWANCE_STEPS * self._step)
            self._saved = min(self._saved, most) - (0.0 if is_regular else searching + looking)

    def is_new(self, request: int, step: Step) -> bool:
        now, (force, switching_force, energy) = step.diagnostics.extremes, self._extremes
        return (
            request >= self._next_early
            or not self._shares[0] <= step.counts.precise_share <= self._shares[1]
            or not self._calm <= now.force <= force
            or now.switching_force > switching_force
            or now.energy > energy
            or self._is_new_cell(step)
        )

    def remember(self, request: int, step: Step) -> None:
        """Take note of a step that has been looked at."""
        if request >= self._next_early:
            self._next_early = next((each for each in EARLY if each > request), 4 * request)
        share, now = step.counts.precise_share, step.diagnostics.extremes
        self._shares = min(self._shares[0], share - SHARE), max(self._shares[1], share + SHARE)
        force, switching, energy = np.maximum(self._extremes, np.multiply(GROWTH, now)).tolist()
        # The first energies are measured from zero, not from the usual ones.
        self._extremes = force, switching, energy if self._cells else LEAST_EXTREMES[2]
        self._calm = now.force / CALMING if now.force > AT_REST else 0.0
        self._cells = [*self._cells[-MOST_CELLS:], step.mixture.periodicity.following(step.cell)]

    def _is_new_cell(self, step: Step) -> bool:
        if np.abs(step.cell - self._near[0]).max() < self._near[1]:  # the quick test
            return False
        vectors = step.mixture.periodicity.following(step.cell)
        changes = np.linalg.solve(np.array(self._cells), vectors[None]) - np.eye(3)
        margin = STRAIN - np.abs(changes).max(axis=(1, 2)).min()
        self._near = step.cell.copy(), 0.3 * margin * np.linalg.norm(vectors, axis=1).min()
        return bool(margin < 0)
