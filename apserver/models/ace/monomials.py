"""Expand the basis functions, once, into monomials of the real moments of `bond_terms`.

Signs and norms of the file's complex Y_lm go into the coefficients.
"""

from collections import defaultdict
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apserver.models.ace.spec import Function
from apserver.models.centres.bond_terms import harmonic_norm
from apserver.models.centres.shape import FIRST_RANK_ONE_CHANNEL, Shape
from apserver.runtime.arrays import Floats, Ints

NONE = -1  # pads a monomial's factors


class Monomials(NamedTuple):
    """The basis functions of one species, as products of real moments."""

    factors: Ints  # (monomials, highest rank) moments, ascending, then NONE
    coefficients: Floats  # (monomials, densities)


def expand(
    functions: list[Function], shape: Shape, species_count: int, densities: int
) -> Monomials:
    """Return the monomials of one species of centre; `densities` is the padded count."""
    plain_sums = [
        [species * shape.moments + shape.moment(0, 0, FIRST_RANK_ONE_CHANNEL + p)]
        for species, p in product(range(species_count), range(densities))
    ]
    units = np.tile(np.eye(densities), (species_count, 1))
    parts: list[tuple[Ints, Floats]] = [(np.array(plain_sums), units)]
    by_rank = defaultdict(list)
    for function in functions:
        if len(function.n) > 1 and len(function.m):
            by_rank[len(function.n)].append(function)
    parts += [_merge(*_real_terms(same_rank, shape, densities)) for same_rank in by_rank.values()]
    rank = max(by_rank, default=1)
    return Monomials(
        np.concatenate([_widened(factors, rank, NONE) for factors, _ in parts]),
        np.concatenate([_widened(coefficients, densities, 0) for _, coefficients in parts]),
    )


def _widened(rows: NDArray[Any], width: int, filler: int) -> NDArray[Any]:
    return np.pad(rows, [(0, 0), (0, width - rows.shape[1])], constant_values=filler)


def _real_terms(functions: list[Function], shape: Shape, densities: int) -> tuple[Ints, Floats]:
    """Multiply out Re Π_t (cosine part ± i sine part): keep the terms with an even number of i."""
    rows = [len(function.m) for function in functions]
    species, n, l = (
        np.repeat([getattr(function, name) for function in functions], rows, axis=0)
        for name in ("species", "n", "l")
    )
    m = np.concatenate([function.m for function in functions])
    harmonics = [(j, k) for j in range(shape.lmax + 1) for k in range(-j, j + 1)]
    norms = np.array([harmonic_norm(*lm) for lm in harmonics])[l * l + l + m].prod(axis=1)
    coefficients = np.concatenate([f.coefficients for f in functions]) * norms[:, None]
    first_moments = np.array([shape.moment(*lm, 0) for lm in harmonics])
    base = species * shape.moments + n + np.where(l == 0, FIRST_RANK_ONE_CHANNEL + densities, 0)
    factors, weights = [], []
    for choice in product((False, True), repeat=m.shape[1]):
        if (sine := np.array(choice)).sum() % 2 == 0:
            signs = np.sign(m[:, sine]).prod(axis=1) * (-1) ** (sine.sum() // 2)
            moments = base + first_moments[l * l + l + np.where(sine, -1, 1) * np.abs(m)]
            factors.append(moments[signs != 0])
            weights.append((coefficients * signs[:, None])[signs != 0])
    return np.sort(np.concatenate(factors), axis=1), np.concatenate(weights)


def _merge(factors: Ints, coefficients: Floats) -> tuple[Ints, Floats]:
    """Add up equal monomials, and drop those that cancel to rounding."""
    order = np.lexsort(factors.T)
    factors, coefficients = factors[order], coefficients[order]
    starts = np.flatnonzero(np.r_[True, (factors[1:] != factors[:-1]).any(axis=1)])
    sums = np.add.reduceat(coefficients, starts)
    kept = (np.abs(sums) > 1e-14 * np.add.reduceat(np.abs(coefficients), starts)).any(axis=1)
    return factors[starts[kept]], sums[kept]
