"""Passes over whole arrays, on all threads. On many cores, numpy's one thread would set the pace.

The threads are also the first to touch new memory, which spreads it over a node's sockets.
"""

import math

import numpy as np

from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.process import MAPPED_BYTES
from apserver.runtime.simd.lanes import greatest, least, load, maximum, minimum, splat
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel

CHUNK = 1 << 14  # floats
FEW = 4 * CHUNK  # up to here, waking threads costs more than it saves


def zeros(team: Team, *shape: int) -> Floats:
    if 8 * math.prod(shape) > MAPPED_BYTES:  # fresh pages are zero, and free until they are written
        return np.zeros(shape)
    values = np.empty(shape)
    if values.size <= FEW:
        values.fill(0.0)
    else:
        team.run(_clear, values.size // FEW, values.ravel())
    return values


def scale(team: Team, source: Floats, factor: float, target: Floats) -> None:
    """Set target = factor × source. Both are C-ordered, and they may be the same array."""
    if source.size <= FEW:
        np.multiply(source, factor, out=target)
    else:
        team.run(_scale, source.size // FEW, source.ravel(), factor, target.ravel())


def extent(team: Team, values: Floats) -> tuple[float, float]:
    """Return the least and the greatest of 0 and the values, (slots,)."""
    if len(values) <= FEW:
        return values.min(initial=0.0), values.max(initial=0.0)
    ends = np.empty((2, -(-len(values) // CHUNK)))
    team.run(_find_ends, len(values) // FEW, values, ends)
    return ends[0].min(), ends[1].max()


def has_any(values: Floats) -> bool:
    """Like `values.any()`, but quick if an early one is not 0."""
    return any(values[at : at + CHUNK].any() for at in range(0, len(values), CHUNK))


@team_kernel
def _clear(tickets: Ints, values: Floats) -> None:
    for chunk in claimed(tickets, (len(values) + CHUNK - 1) // CHUNK):
        own = values[chunk * CHUNK : (chunk + 1) * CHUNK]
        for k in range(len(own)):
            own[k] = 0.0


@team_kernel
def _find_ends(tickets: Ints, values: Floats, ends: Floats) -> None:
    for chunk in claimed(tickets, ends.shape[1]):
        low = high = splat(0.0)
        for at in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(values)), LANES):
            low, high = minimum(load(values, at), low), maximum(load(values, at), high)
        ends[0, chunk], ends[1, chunk] = least(low), greatest(high)


@team_kernel
def _scale(tickets: Ints, source: Floats, factor: float, target: Floats) -> None:
    for chunk in claimed(tickets, (len(source) + CHUNK - 1) // CHUNK):
        own, out = source[chunk * CHUNK : (chunk + 1) * CHUNK], target[chunk * CHUNK :]
        for k in range(len(own)):
            out[k] = own[k] * factor
