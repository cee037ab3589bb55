"""When to look. Time is the budget, so that it holds for any model and any size."""

import math

import numpy as np

from apserver.method.mixture import Mixture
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


class Budget:
    def __init__(self) -> None:
        self.spent = self.stepped = 0.0  # seconds in the audit, and in the steps
        self._saved = math.inf  # for prompted looks
        self._step = 0.0
        self._next_look = self._next_search = 0.0  # values of `stepped`

    def add_step(self, seconds: float) -> None:
        self.stepped += seconds
        self._saved += PROMPTED * seconds
        self._step = seconds

    @property
    def is_look_due(self) -> bool:
        return self.stepped >= self._next_look

    @property
    def is_search_due(self) -> bool:
        return self.stepped >= self._next_search

    @property
    def allows_more(self) -> bool:
        return self._saved > 0

    @property
    def is_ample(self) -> bool:
        """A defect that keeps changing must leave something for a sudden event."""
        return self._saved > 0.5 * ALLOWANCE_SECONDS

    def charge(self, searching: float, looking: float, is_regular: bool) -> None:
        """Both are seconds. Every look begins with a search."""
        self.spent += searching + looking
        self._next_search = self.stepped + searching / SEARCHING
        if looking:
            self._next_look = self.stepped + (searching + looking) / REGULAR
            most = max(ALLOWANCE_SECONDS, ALLOWANCE_STEPS * self._step)
            self._saved = min(self._saved, most) - (0.0 if is_regular else searching + looking)


class Familiar:
    """The states that have been looked at. A run that stays among them prompts no more looks."""

    def __init__(self) -> None:
        self._next_early = 1
        self._shares = math.inf, -math.inf
        self._extremes = LEAST_EXTREMES
        self._calm = math.inf
        self._cells: list[Floats] = []
        self._cell_key = b""
        self._near: tuple[Floats, float] = np.zeros((3, 3)), 0.0  # a cell and a safe distance, Å

    def is_new(self, request: int, adaptive: Mixture, cell: Floats) -> bool:
        now, most = adaptive.extremes, self._extremes
        return (
            request >= self._next_early
            or not self._shares[0] <= adaptive.counts.precise_share <= self._shares[1]
            or now[0] > most[0]
            or now[1] > most[1]
            or now[2] > most[2]
            or now[0] < self._calm
            or (cell.tobytes() != self._cell_key and self._is_new_cell(adaptive, cell))
        )

    def add(self, request: int, adaptive: Mixture, cell: Floats) -> None:
        if request >= self._next_early:
            self._next_early = next((each for each in EARLY if each > request), 4 * request)
        share, now = adaptive.counts.precise_share, adaptive.extremes
        self._shares = min(self._shares[0], share - SHARE), max(self._shares[1], share + SHARE)
        force, switching, energy = np.maximum(self._extremes, np.multiply(GROWTH, now)).tolist()
        # The first energies are measured from zero, not from the usual ones.
        self._extremes = force, switching, energy if self._cells else LEAST_EXTREMES[2]
        self._calm = now.force / CALMING if now.force > AT_REST else 0.0
        self._cells = [*self._cells[-MOST_CELLS:], adaptive.periodicity.following(cell)]
        self._cell_key = cell.tobytes()

    def _is_new_cell(self, adaptive: Mixture, cell: Floats) -> bool:
        if np.abs(cell - self._near[0]).max() < self._near[1]:  # the quick test, for a barostat
            return False
        vectors = adaptive.periodicity.following(cell)
        changes = np.linalg.solve(np.array(self._cells), vectors[None]) - np.eye(3)
        margin = STRAIN - np.abs(changes).max(axis=(1, 2)).min()
        self._near = cell.copy(), 0.3 * margin * np.linalg.norm(vectors, axis=1).min()
        return bool(margin < 0)
