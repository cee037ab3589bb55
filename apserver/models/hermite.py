"""The cubics that tables are interpolated with."""

import numpy as np

from apserver.runtime.arrays import Floats
from apserver.runtime.jit import inner
from apserver.runtime.simd.lanes import Vec4
from apserver.runtime.simd.values import Vec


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
