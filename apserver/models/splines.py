"""Cubic splines: B-splines that vanish smoothly at a cutoff, and the Hermite cubics of tables."""

from typing import NamedTuple

import numpy as np

from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import inner
from apserver.runtime.simd.lanes import Vec4
from apserver.runtime.simd.values import Vec

# Row k holds the powers of t in the k-th of the four splines that cover an interval.
_PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


class Knots(NamedTuple):
    """The knots of splines with one coefficient for each interval.

    Below `start`, a function keeps its first cubic.
    """

    start: float  # Å
    cutoff: float
    intervals: int

    @property
    def step(self) -> float:
        return (self.cutoff - self.start) / self.intervals

    def basis(self, r: Floats, derivative: int = 0) -> tuple[Ints, Floats]:
        """Return (distances, 4) each: which splines cover a distance, and their values."""
        from scipy.interpolate import BSpline  # slow to import, and only a fit needs it

        if not len(r):
            return np.empty((0, 4), np.int32), np.empty((0, 4))
        # On even knots, a slope is the difference of two splines of one degree less.
        degree, steps = 3 - derivative, np.minimum((r - self.start) / self.step, self.intervals)
        knots = np.arange(-degree, self.intervals + degree + 1.0)
        matrix = BSpline.design_matrix(steps, knots, degree, extrapolate=True)
        values = matrix.data.reshape(-1, degree + 1)
        for _ in range(derivative):
            values = -np.diff(values, prepend=0, append=0) / self.step
        splines = matrix.indices[:: degree + 1, None] + np.arange(4, dtype=np.int32)
        return np.minimum(splines, self.intervals - 1), values * (splines < self.intervals)

    def evaluate(self, coefficients: Floats, r: Floats, derivative: int = 0) -> Floats:
        """Turn (..., intervals) into (..., distances)."""
        splines, values = self.basis(r, derivative)
        return np.asarray((coefficients[..., splines] * values).sum(axis=-1))

    def cubics(self, coefficients: Floats) -> Floats:
        """Turn (..., intervals) into (..., intervals, 4) coefficients of the powers of t."""
        padded = np.concatenate([coefficients, np.zeros((*coefficients.shape[:-1], 3))], axis=-1)
        return np.asarray(np.lib.stride_tricks.sliding_window_view(padded, 4, axis=-1) @ _PIECES)


def hermite_cubics(values: Floats, slopes: Floats) -> Floats:
    """Return c with y = Σ_p c[k, p] t^p between nodes k and k + 1, for 0 ≤ t ≤ 1.

    values, slopes  (nodes, ...)  the slopes are per step
    result          (nodes - 1, 4, ...)
    """
    rise, start, end = np.diff(values, axis=0), slopes[:-1], slopes[1:]
    return np.stack(
        [values[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise], axis=1
    )


@inner
def cubic(c: Vec4, t: Vec) -> Vec:
    return ((c[3] * t + c[2]) * t + c[1]) * t + c[0]


@inner
def cubic_slope(c: Vec4, t: Vec) -> Vec:
    return (c[3] * (3.0 * t) + (c[2] + c[2])) * t + c[1]
