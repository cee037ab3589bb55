"""The peak, a smooth maximum over the sources nearby: d_i = (Σ_k (u(r_ik) s_k)⁴)^¼.

    s = y / (1 + y⁴)^¼ with y = max(|x| - g_lo, 0) / (g_hi - g_lo)
    u = 1 - t², with t from 0 at r_lo to 1 at r_hi

A sum would switch a whole crystal a hundred times as fast as one source does. Here it is less
than twice. And as u falls steadily, a growing source takes its nearest neighbours first.
"""

from dataclasses import dataclass

from apserver.geometry.placement import Placement, groups_of
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.simd.lanes import Number, if_below, load, maximum, minimum, splat, sqrt, store
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES, Vec
from apserver.runtime.team_kernel import team_kernel
from apserver.switching.aggregates.halo_sum import Falloff, Range, size_of

HIGHEST = 1e30  # y; keeps its fourth power finite


@dataclass(frozen=True)
class PeakFalloff(Falloff):
    """The weight u⁴ of a source in a peak."""

    def weight(self, r: Vec, low: Number, high: Number) -> Vec:
        t, _ = _along(r, low, high)
        square = (1.0 - t * t) * (1.0 - t * t)
        return square * square

    def slope(self, r: Vec, low: Number, high: Number) -> Vec:
        t, scale = _along(r, low, high)
        u = 1.0 - t * t
        return u * u * u * t * (scale * -8.0)


def _along(r: Vec, low: Number, high: Number) -> tuple[Vec, Vec]:
    scale = 1.0 / (splat(high) - low)
    return minimum(maximum((r - low) * scale, 0.0), 1.0), scale


@team_kernel
def find_peak_sources(
    tickets: Ints, placed: Placement, step: Range, x: Floats, sources: Floats, slopes: Floats
) -> None:
    """From x (components, slots) to s⁴, and to its slope over |x|, which times x is ∂s⁴/∂x."""
    scale = 1.0 / (step[1] - step[0])
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        for at in range(first * LANES, end * LANES, LANES):
            size = size_of(placed, x, at)
            y = minimum(maximum((size - step[0]) * scale, 0.0), HIGHEST)
            rest = 1.0 / (1.0 + (y * y) * (y * y))
            store(sources, at, (y * y) * (y * y) * rest)
            slope = y * y * y * rest * rest * (4.0 * scale) / size
            store(slopes, at, if_below(step[0], size, slope, 0.0))


@team_kernel
def take_fourth_roots(tickets: Ints, placed: Placement, values: Floats) -> None:
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        for at in range(first * LANES, end * LANES, LANES):
            store(values, at, sqrt(sqrt(load(values, at))))


@team_kernel
def through_fourth_roots(tickets: Ints, placed: Placement, d: Floats, by_d: Floats) -> None:
    """Turn ∂E/∂d into ∂E/∂d⁴."""
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        for at in range(first * LANES, end * LANES, LANES):
            slope, root = load(by_d, at), load(d, at)
            store(by_d, at, if_below(0.0, root, slope / (4.0 * root * root * root), 0.0))
