"""Cubic B-splines on even knots, whose value, slope and curvature vanish at the cutoff."""

from typing import NamedTuple

import numpy as np

from apserver.runtime.arrays import Floats, Ints

# Row k holds the powers of t in the k-th of the four splines that cover an interval.
_PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


class Knots(NamedTuple):
    """A function has one coefficient for each interval. Below `start`, it keeps its first cubic."""

    start: float  # Å
    cutoff: float
    intervals: int

    @property
    def step(self) -> float:
        return (self.cutoff - self.start) / self.intervals

    def basis(self, r: Floats, derivative: int = 0) -> tuple[Ints, Floats]:
        """Return (distances, 4) each: which splines cover a distance, and their values."""
        steps = np.minimum((r - self.start) / self.step, self.intervals)
        first = np.clip(np.floor(steps), 0, self.intervals - 1)
        pieces = np.polynomial.polynomial.polyder(_PIECES, derivative, 1 / self.step, axis=1)
        values = np.vander(steps - first, 4 - derivative, increasing=True) @ pieces.T
        splines = first.astype(np.int32)[:, None] + np.arange(4, dtype=np.int32)
        return np.minimum(splines, self.intervals - 1), values * (splines < self.intervals)

    def evaluate(self, coefficients: Floats, r: Floats, derivative: int = 0) -> Floats:
        """Turn (..., intervals) into (..., distances)."""
        splines, values = self.basis(r, derivative)
        return np.asarray((coefficients[..., splines] * values).sum(axis=-1))

    def cubics(self, coefficients: Floats) -> Floats:
        """Turn (..., intervals) into (..., intervals, 4) coefficients of the powers of t."""
        padded = np.concatenate([coefficients, np.zeros((*coefficients.shape[:-1], 3))], axis=-1)
        return np.asarray(np.lib.stride_tricks.sliding_window_view(padded, 4, axis=-1) @ _PIECES)
