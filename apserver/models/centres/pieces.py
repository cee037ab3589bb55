"""Radial functions as polynomial pieces, few enough to fit the CPU's cache.

ACE's format defines the radial functions as cubics on steps of about 0.001 Å, some megabytes for
each bond. Where they are smooth, one polynomial of higher degree stands for a hundred steps. A
piece is accepted only if it follows the table within the tolerances below, so hard edges and
inner cutoffs keep the table's own cubics. Pieces meet with equal values and slopes, and forces
are the exact gradient of the pieces.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyvander

from apserver.models.splines import hermite_cubics
from apserver.runtime.arrays import Flags, Floats, Ints, aligned_copy

WIDEST = 256  # steps
NARROWEST = 1e-4  # of r; a narrower piece would only fit rounding


class Accuracy(NamedTuple):
    """The tolerances are relative to the largest magnitude in a piece, or to 1 if that is less."""

    degree: int
    of_value: float
    of_slope: float  # per Å


# For float64, about the table's own distance from the functions that it samples. Then for float32.
ACCURACIES = Accuracy(7, 1e-10, 1e-7), Accuracy(5, 1e-7, 5e-6)

_PROBES = np.array([0.21, 0.5])  # within a step: where a cubic's slope and value stray most


class Pieces(NamedTuple):
    """The polynomials that stand for runs of a lookup table's cubics."""

    starts: Ints  # (pieces,) first step, ascending
    centres: Floats  # (pieces,) Å
    coefficients: Floats  # (pieces, degree + 1, columns) of powers of r - centre


def fit_pieces(
    values: Floats, slopes: Floats, step: float, first: int, accuracy: Accuracy
) -> Pieces:
    """Cover the steps from `first` to the last node.

    values, slopes  (nodes, columns)  at r = node × step; the slopes are per step
    """
    cubics, degree = hermite_cubics(values, slopes), accuracy.degree
    waiting: dict[int, list[int]] = defaultdict(list)  # starts by width
    for start in range(first, len(cubics), WIDEST):
        waiting[min(WIDEST, len(cubics) - start)].append(start)
    found = []
    while waiting:
        width = max(waiting)
        starts = np.array(waiting.pop(width))
        if width < degree:
            steps = (starts[:, None] + np.arange(width)).ravel()
            found.append(_as_pieces(cubics, steps, step, degree))
            continue
        fitted = _interpolate(values, slopes, starts, width, degree)
        good = _follows(fitted, cubics[starts[:, None] + np.arange(width)], step, accuracy)
        powers = (width * step / 2) ** np.arange(degree + 1)[:, None]
        found.append(Pieces(starts[good], (starts[good] + width / 2) * step, fitted[good] / powers))
        for start in starts[~good]:
            waiting[width // 2].append(start)
            waiting[width - width // 2].append(start + width // 2)
    pieces = Pieces(*(np.concatenate(parts) for parts in zip(*found, strict=True)))
    order = np.argsort(pieces.starts)
    return Pieces(pieces.starts[order], pieces.centres[order], pieces.coefficients[order])


def fit_function(
    function: Callable[[Floats], tuple[Floats, Floats]], breaks: Floats, accuracy: Accuracy
) -> tuple[Floats, Floats, Floats]:
    """Return the ends, the centres and the coefficients of pieces for functions with a formula.

    `function` gives values and slopes (..., columns), and is smooth between the breaks, in Å.
    """
    degree, spans, found = accuracy.degree, np.column_stack([breaks[:-1], breaks[1:]]), []
    nodes, probes = -np.cos(np.linspace(0, np.pi, (degree + 1) // 2)), np.linspace(-0.9, 0.9, 7)
    while len(spans):
        centres, halves = spans.mean(axis=1), np.diff(spans)[:, :, None] / 2
        values, slopes = function(centres[:, None] + halves[:, 0] * np.append(nodes, probes))
        known = [values[:, : len(nodes)], slopes[:, : len(nodes)] * halves]
        fitted = np.linalg.solve(np.concatenate(_powers(nodes, degree)), np.hstack(known))
        misses = _powers(probes, degree)[1] @ fitted / halves - slopes[:, len(nodes) :]
        allowed = accuracy.of_slope * np.maximum(1, np.abs(slopes).max(axis=1, keepdims=True))
        is_narrow = halves.ravel() < NARROWEST * centres
        good = is_narrow | ~(np.abs(misses) > allowed).any(axis=(1, 2))
        powers = halves ** np.arange(degree + 1)[:, None]
        found.append((spans[good, 1], centres[good], (fitted / powers)[good]))
        spans = np.column_stack([spans[:, 0], centres, centres, spans[:, 1]])[~good].reshape(-1, 2)
    ends, centres, coefficients = (np.concatenate(parts) for parts in zip(*found, strict=True))
    order = np.argsort(ends)
    return ends[order], centres[order], coefficients[order]


def in_columns(coefficients: Floats, lanes: int, is_single: bool) -> Floats:
    """Lay out (pieces, terms, columns) as the kernels read it: (pieces, vectors, terms, lanes)."""
    padded = np.pad(coefficients, [(0, 0), (0, 0), (0, -coefficients.shape[2] % lanes)])
    values = padded.reshape(*coefficients.shape[:2], -1, lanes).transpose(0, 2, 1, 3)
    return aligned_copy(values, is_single)


def _as_pieces(cubics: Floats, starts: Ints, step: float, degree: int) -> Pieces:
    coefficients = np.zeros((len(starts), degree + 1, cubics.shape[2]))
    coefficients[:, :4] = cubics[starts] / step ** np.arange(4)[:, None]
    return Pieces(starts, starts * step, coefficients)


def _powers(x: Floats, degree: int) -> tuple[Floats, Floats]:
    """Return x^p and its derivative, (len(x), degree + 1)."""
    powers = polyvander(x, degree)
    return powers, np.roll(powers, 1, axis=1) * np.arange(degree + 1)


def _interpolate(values: Floats, slopes: Floats, starts: Ints, width: int, degree: int) -> Floats:
    """Match value and slope at a few nodes, the two ends among them. The variable is -1 to 1."""
    offsets = np.rint((1 - np.cos(np.linspace(0, np.pi, (degree + 1) // 2))) * (width / 2)).astype(
        int
    )
    nodes = starts[:, None] + offsets
    known = np.concatenate([values[nodes], slopes[nodes] * (width / 2)], axis=1)
    return np.linalg.solve(np.concatenate(_powers(2 * offsets / width - 1, degree)), known)


def _follows(fitted: Floats, cubics: Floats, step: float, accuracy: Accuracy) -> Flags:
    """Compare polynomials (pieces, degree + 1, columns) with (pieces, width, 4, columns) cubics."""
    count, width, _, columns = cubics.shape
    places = 2 * (np.arange(width)[:, None] + _PROBES).ravel() / width - 1
    ours, theirs = _powers(places, accuracy.degree), _powers(_PROBES, 3)
    good = np.ones(count, bool)
    for mine, table, tolerance in (
        (ours[0], theirs[0], accuracy.of_value),
        (ours[1] * (2 / width / step), theirs[1] / step, accuracy.of_slope),
    ):
        expected = (table @ cubics).reshape(count, -1, columns)
        allowed = tolerance * np.maximum(1, np.abs(expected).max(axis=1))
        good &= (np.abs(mine @ fitted - expected).max(axis=1) <= allowed).all(axis=1)
    return good
