"""Shrink ACE's lookup table until it fits the CPU's cache.

The format defines the radial functions as cubics on steps of about 0.001 Å, some megabytes for
each bond. Where they are smooth, one polynomial of higher degree stands for a hundred steps. A
piece is accepted only if it follows the table within the tolerances below, so hard edges and
inner cutoffs keep the table's own cubics. Pieces meet with equal values and slopes, and forces
are the exact gradient of the pieces.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyvander

from apserver.models.hermite import hermite_cubics
from apserver.runtime.arrays import Flags, Floats, Ints

DEGREE = 7
WIDEST = 256  # steps
# Both are relative to the largest magnitude in the piece, or to 1 if that is less. They are about
# the table's own distance from the functions that it samples.
VALUE_TOLERANCE = 1e-10
SLOPE_TOLERANCE = 1e-7  # per Å

_NODES = (1 - np.cos(np.linspace(0, np.pi, (DEGREE + 1) // 2))) / 2  # within a piece
_PROBES = np.array([0.21, 0.5])  # within a step: where a cubic's slope and value stray most


class Pieces(NamedTuple):
    starts: Ints  # (pieces,) first step, ascending
    centres: Floats  # (pieces,) Å
    coefficients: Floats  # (pieces, DEGREE + 1, columns) of powers of r - centre


def fit_pieces(values: Floats, slopes: Floats, step: float, first: int) -> Pieces:
    """Cover the steps from `first` to the last node.

    values, slopes  (nodes, columns)  at r = node × step; the slopes are per step
    """
    cubics = hermite_cubics(values, slopes)
    waiting: dict[int, list[int]] = defaultdict(list)  # starts by width
    for start in range(first, len(cubics), WIDEST):
        waiting[min(WIDEST, len(cubics) - start)].append(start)
    found = []
    while waiting:
        width = max(waiting)
        starts = np.array(waiting.pop(width))
        if width < DEGREE:
            found.append(_as_pieces(cubics, (starts[:, None] + np.arange(width)).ravel(), step))
            continue
        fitted = _interpolate(values, slopes, starts, width)
        good = _follows(fitted, cubics[starts[:, None] + np.arange(width)], step)
        powers = (width * step / 2) ** np.arange(DEGREE + 1)[:, None]
        found.append(Pieces(starts[good], (starts[good] + width / 2) * step, fitted[good] / powers))
        for start in starts[~good]:
            waiting[width // 2].append(start)
            waiting[width - width // 2].append(start + width // 2)
    pieces = Pieces(*(np.concatenate(parts) for parts in zip(*found, strict=True)))
    order = np.argsort(pieces.starts)
    return Pieces(pieces.starts[order], pieces.centres[order], pieces.coefficients[order])


def _as_pieces(cubics: Floats, starts: Ints, step: float) -> Pieces:
    coefficients = np.zeros((len(starts), DEGREE + 1, cubics.shape[2]))
    coefficients[:, :4] = cubics[starts] / step ** np.arange(4)[:, None]
    return Pieces(starts, starts * step, coefficients)


def _powers(x: Floats, degree: int) -> tuple[Floats, Floats]:
    """Return x^p and its derivative, (len(x), degree + 1)."""
    powers = polyvander(x, degree)
    return powers, np.roll(powers, 1, axis=1) * np.arange(degree + 1)


def _interpolate(values: Floats, slopes: Floats, starts: Ints, width: int) -> Floats:
    """Match value and slope at a few nodes, the two ends among them. The variable is -1 to 1."""
    offsets = np.rint(_NODES * width).astype(int)
    nodes = starts[:, None] + offsets
    known = np.concatenate([values[nodes], slopes[nodes] * (width / 2)], axis=1)
    return np.linalg.solve(np.concatenate(_powers(2 * offsets / width - 1, DEGREE)), known)


def _follows(fitted: Floats, cubics: Floats, step: float) -> Flags:
    """Compare polynomials (pieces, DEGREE + 1, columns) with (pieces, width, 4, columns) cubics."""
    count, width, _, columns = cubics.shape
    places = 2 * (np.arange(width)[:, None] + _PROBES).ravel() / width - 1
    ours, theirs = _powers(places, DEGREE), _powers(_PROBES, 3)
    good = np.ones(count, bool)
    for mine, table, tolerance in (
        (ours[0], theirs[0], VALUE_TOLERANCE),
        (ours[1] * (2 / width / step), theirs[1] / step, SLOPE_TOLERANCE),
    ):
        expected = (table @ cubics).reshape(count, -1, columns)
        allowed = tolerance * np.maximum(1, np.abs(expected).max(axis=1))
        good &= (np.abs(mine @ fitted - expected).max(axis=1) <= allowed).all(axis=1)
    return good
