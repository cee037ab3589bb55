"""Reduce one result to a histogram of d and a slice of λ, both of bounded size."""

import numpy as np

from apserver.report.record import Histogram, Slice
from apserver.runtime.arrays import Flags, Floats

BINS = 60
THICKNESS = 3.5  # Å; about two atomic planes
GRID = 120  # squares along the longer side of a slice, each of which keeps one atom
MOST_LAYERS = 4096


def histogram_of(descriptor: Floats, d_lo: float, d_hi: float) -> Histogram:
    """A few atoms far above the thresholds must not squeeze the range that matters."""
    width, descriptor = d_hi - d_lo, descriptor[np.isfinite(descriptor)]
    low = float(descriptor.min(initial=d_lo - 0.1 * width))
    high = min(float(descriptor.max(initial=d_hi + 0.1 * width)), d_hi + 3 * width)
    counts = np.histogram(np.minimum(descriptor, high), BINS, (low, high))[0]
    return Histogram(low, high, counts.tolist(), d_lo, d_hi)


def slice_of(positions: Floats, cell: Floats, periodic: Flags, switching: Floats) -> Slice:
    """Cut across the axis along which λ varies least, through the layer that is most precise."""
    vectors = cell[periodic]
    if len(vectors):
        positions = positions - np.floor(positions @ np.linalg.pinv(vectors) + 1e-9) @ vectors
    profiles = [_profile(positions[:, axis], 1 - switching) for axis in range(3)]
    normal = min(range(3), key=lambda axis: (profiles[axis][0], np.ptp(positions[:, axis])))
    _, middle, thickness = profiles[normal]
    inside = np.abs(positions[:, normal] - middle) <= thickness / 2 * (1 + 1e-6)
    points, values = np.delete(positions[inside], normal, axis=1), switching[inside]
    spacing = max(float(np.ptp(points, axis=0).max()) / GRID, 0.5)
    squares = ((points - points.min(axis=0)) // spacing) @ [GRID + 1, 1]
    order = np.argsort(values, kind="stable")  # so that a square keeps its most precise atom
    kept = order[np.unique(squares[order], return_index=True)[1]]
    rows = zip(*points[kept].round(2).T.tolist(), values[kept].round(3).tolist(), strict=True)
    return Slice(normal, middle, thickness, spacing, [(x, y, value) for x, y, value in rows])


def _profile(heights: Floats, precision: Floats) -> tuple[float, float, float]:
    """Return how much the layers differ in 1 - λ, and the middle and thickness of the best."""
    low, thickness = float(heights.min()), max(THICKNESS, float(np.ptp(heights)) / MOST_LAYERS)
    layers = ((heights - low) / thickness).astype(np.int64)
    counts, sums = np.bincount(layers), np.bincount(layers, precision)
    variation = ((sums - counts * precision.mean()) ** 2 / np.maximum(counts, 1)).sum()
    best = int(np.argmax(sums if sums.any() else counts))
    return float(variation), low + (best + 0.5) * thickness, thickness
