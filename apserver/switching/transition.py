"""The paper's f^trans (equation S1): 1 up to `low`, 0 from `high`, twice differentiable."""

from apserver.runtime.simd.lanes import Number, maximum, minimum, splat
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import Vec


def _centred(x: Vec, low: Number, high: Number) -> Vec:
    """Map low to 1 and high to -1."""
    scale = 1.0 / (splat(high) - low)
    return maximum(minimum((high + low) * scale - x * (2.0 * scale), 1.0), -1.0)


@traced
def transition(x: Vec, low: Number, high: Number) -> Vec:
    t = _centred(x, low, high)
    return 0.5 + t * (0.9375 + (t * t) * ((t * t) * 0.1875 - 0.625))


@traced
def transition_slope(x: Vec, low: Number, high: Number) -> Vec:
    t = _centred(x, low, high)
    return (1.0 - t * t) * (1.0 - t * t) * (-1.875 / (splat(high) - low))
