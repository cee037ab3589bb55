"""Expand the basis functions, once, into real monomials with shared factors.

The kernels use the real, unnormalised moments

    a_nl,+m + i a_nl,-m = Σ_j R_nl(r) Q_lm(ẑ) (x̂ + iŷ)^m,    Q_lm the monic (d/dẑ)^m P_l,

so signs and norms of the file's complex Y_lm go into the coefficients.
"""

import math
from collections import defaultdict
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from apserver.arrays import Floats, Ints
from apserver.models.ace.shape import FIRST_RANK_ONE_CHANNEL, Shape
from apserver.models.ace.spec import Function
from apserver.simd.values import LANES

WIDTH = 4
Monomials = dict[tuple[int, ...], Floats]  # ascending factors → coefficient in each density


class Polynomial(NamedTuple):
    """ρ_p = Σ_bundles Σ_rows v[left] v[right] Σ_k c_pk v[first + k], for each species of centre.

    A bundle is `WIDTH` neighbouring moments, which differ in n alone and stay in registers while
    the rows stream past. v holds the moments of all species of neighbour, then 1, then the
    products that ranks above 3 need. Indices into v count floats, eight to a value.
    """

    product_bounds: Ints  # (species + 1,)
    products: Ints  # (products, 2) two earlier values
    bundle_bounds: Ints  # (species + 1,)
    bundles: Ints  # (bundles, 3) first moment, first row, end of rows
    rows: Ints  # (rows, 2) left, right
    coefficients: Floats  # (pairs of densities, rows, 2, WIDTH)


def expand(
    functions: list[Function], shape: Shape, species_count: int, densities: int
) -> Monomials:
    """Return the monomials of one species of centre; `densities` is the padded count."""
    monomials: Monomials = {}
    for species, p in product(range(species_count), range(densities)):
        moment = species * shape.moments + shape.moment(0, 0, FIRST_RANK_ONE_CHANNEL + p)
        monomials[moment,] = np.eye(densities)[p]
    by_rank = defaultdict(list)
    for function in functions:
        if len(function.n) > 1 and len(function.m):
            by_rank[len(function.n)].append(function)
    for same_rank in by_rank.values():
        factors, coefficients = _merge(*_real_terms(same_rank, shape, densities))
        coefficients = np.pad(coefficients, [(0, 0), (0, densities - coefficients.shape[1])])
        monomials.update(zip(map(tuple, factors.tolist()), coefficients, strict=True))
    return monomials


def _norm(l: int, m: int) -> float:
    """Return Y_lm / (Q_l|m| (x̂ ± iŷ)^|m|), with Y_00 = 1 and the Condon-Shortley phase."""
    f, size = math.factorial, abs(m)
    leading = f(2 * l) / (2**l * f(l) * f(l - size))
    return (-1) ** max(m, 0) * math.sqrt((2 * l + 1) * f(l - size) / f(l + size)) * leading


def _real_terms(functions: list[Function], shape: Shape, densities: int) -> tuple[Ints, Floats]:
    """Multiply out Re Π_t (cosine part ± i sine part): keep the terms with an even number of i."""
    rows = [len(function.m) for function in functions]
    species, n, l = (
        np.repeat([getattr(function, name) for function in functions], rows, axis=0)
        for name in ("species", "n", "l")
    )
    m = np.concatenate([function.m for function in functions])
    harmonics = [(j, k) for j in range(shape.lmax + 1) for k in range(-j, j + 1)]
    norms = np.array([_norm(*lm) for lm in harmonics])[l * l + l + m].prod(axis=1)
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


def build_polynomial(by_species: list[Monomials], shape: Shape, densities: int) -> Polynomial:
    moments = len(by_species) * shape.moments
    starts = _bundle_starts(shape, densities, len(by_species))
    products: list[tuple[int, int]] = []
    bundles: list[tuple[int, int, int]] = []
    rows: list[tuple[int, int]] = []
    places, values = [], []
    product_bounds, bundle_bounds = [0], [0]
    for monomials in by_species:
        prefixes = _Prefixes(moments)
        for first, by_prefix in sorted(_bundle(monomials, starts).items()):
            bundles.append((first * LANES, len(rows), len(rows) + len(by_prefix)))
            # This order keeps successive rows from adding to the same adjoint.
            for prefix in sorted(by_prefix, key=lambda prefix: (sum(prefix), prefix)):
                for k, coefficient in by_prefix[prefix]:
                    places.append((len(rows), k))
                    values.append(coefficient)
                rows.append((prefixes.index(prefix[:-1]), prefixes.index(prefix[-1:])))
        products += prefixes.products
        product_bounds.append(len(products))
        bundle_bounds.append(len(bundles))
    coefficients = np.zeros((len(rows), WIDTH, densities))
    coefficients[tuple(np.transpose(places))] = values
    return Polynomial(
        np.array(product_bounds, np.int32),
        np.array(products, np.int32).reshape(-1, 2) * np.int32(LANES),
        np.array(bundle_bounds, np.int32),
        np.array(bundles, np.int32),
        np.array(rows, np.int32) * np.int32(LANES),
        np.ascontiguousarray(coefficients.reshape(len(rows), WIDTH, -1, 2).transpose(2, 0, 3, 1)),
    )


def _bundle_starts(shape: Shape, densities: int, species_count: int) -> list[int]:
    """Return the first moment of the bundle that each moment is in."""
    plain_sums = FIRST_RANK_ONE_CHANNEL + densities
    runs = [plain_sums, shape.channels[0] - plain_sums]
    runs += [count for l, count in enumerate(shape.channels) if l for _ in range(2 * l + 1)]
    starts: list[int] = []
    for run in runs * species_count:
        starts += [len(starts) + k // WIDTH * WIDTH for k in range(run)]
    return starts


def _bundle(monomials: Monomials, starts: list[int]) -> dict[int, dict[tuple[int, ...], list[Any]]]:
    """Return {first moment: {other factors: [(place in the bundle, coefficients)]}}."""
    bundles: dict[int, dict[tuple[int, ...], list[Any]]] = defaultdict(lambda: defaultdict(list))
    for factors, coefficient in monomials.items():
        own = [starts[factor] for factor in factors]
        # A factor that shares its bundle with no other meets every n, which fills the row.
        k = own.index(min(reversed(own), key=own.count))
        bundles[own[k]][factors[:k] + factors[k + 1 :]].append((factors[k] - own[k], coefficient))
    return bundles


class _Prefixes:
    """Gives each product of moments a place in v, after the products that it is made from."""

    def __init__(self, moments: int) -> None:
        self._one = moments
        self._places: dict[tuple[int, ...], int] = {(): moments}
        self.products: list[tuple[int, int]] = []

    def index(self, factors: tuple[int, ...]) -> int:
        if len(factors) == 1:
            return factors[0]
        if factors not in self._places:
            self.products.append((self.index(factors[:-1]), factors[-1]))
            self._places[factors] = self._one + len(self.products)
        return self._places[factors]
