"""Factorise the monomials, so that the kernels need few operations and no gathers."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from apserver.arrays import Floats, Ints
from apserver.models.ace.monomials import Monomials
from apserver.models.ace.shape import FIRST_RANK_ONE_CHANNEL, Shape
from apserver.simd.values import LANES

WIDTH = 4
PROPORTIONAL = 13  # decimals to which two blocks of coefficients must agree after scaling

Factors = tuple[int, ...]


class Polynomial(NamedTuple):
    """ρ_p = Σ_bundles Σ_rows (Σ_terms γ v[left] v[right]) Σ_k c_pk v[first + k], for each species.

    A bundle is `WIDTH` neighbouring moments, which differ in n alone and stay in registers while
    its rows stream past. The terms of a row share their c up to a factor γ: this recovers the
    coupling coefficients that the file has multiplied in.

    v holds the moments of all species of neighbour, then 1, then the products that ranks above 3
    need. Indices into v count floats, eight to a value.
    """

    product_bounds: Ints  # (species + 1,)
    products: Ints  # (products, 2) two earlier values
    bundle_bounds: Ints  # (species + 1,)
    bundles: Ints  # (bundles, 3) first moment, first row, end of rows
    term_bounds: Ints  # (rows + 1,)
    terms: Ints  # (terms, 2) left, right
    scales: Floats  # (terms,) γ
    coefficients: Floats  # (pairs of densities, rows, 2, WIDTH) c


class _Row(NamedTuple):
    coefficients: Floats  # (densities, WIDTH)
    terms: list[tuple[Factors, float]]


def build_polynomial(by_species: list[Monomials], shape: Shape, densities: int) -> Polynomial:
    starts = _bundle_starts(shape, densities, len(by_species))
    products: list[tuple[int, int]] = []
    bundles: list[tuple[int, int, int]] = []
    rows: list[_Row] = []
    terms: list[tuple[int, int]] = []
    product_bounds, bundle_bounds = [0], [0]
    for monomials in by_species:
        prefixes = _Prefixes(len(starts))
        for first, blocks in sorted(_bundle(monomials, starts, densities).items()):
            own = _merge_proportional(blocks)
            bundles.append((first * LANES, len(rows), len(rows) + len(own)))
            rows += own
            for factors in (factors for row in own for factors, _ in row.terms):
                terms.append((prefixes.index(factors[:-1]), prefixes.index(factors[-1:])))
        products += prefixes.products
        product_bounds.append(len(products))
        bundle_bounds.append(len(bundles))
    coefficients = np.array([row.coefficients for row in rows]).reshape(len(rows), -1, 2, WIDTH)
    return Polynomial(
        np.array(product_bounds, np.int32),
        np.array(products, np.int32).reshape(-1, 2) * np.int32(LANES),
        np.array(bundle_bounds, np.int32),
        np.array(bundles, np.int32),
        np.cumsum([0] + [len(row.terms) for row in rows], dtype=np.int32),
        np.array(terms, np.int32) * np.int32(LANES),
        np.array([scale for row in rows for _, scale in row.terms]),
        np.ascontiguousarray(coefficients.transpose(1, 0, 2, 3)),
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


def _bundle(
    monomials: Monomials, starts: list[int], densities: int
) -> dict[int, dict[Factors, Floats]]:
    """Return {first moment: {other factors: coefficients (densities, WIDTH)}}."""
    bundles: dict[int, dict[Factors, Floats]] = defaultdict(
        lambda: defaultdict(lambda: np.zeros((densities, WIDTH)))
    )
    for factors, coefficient in monomials.items():
        own = [starts[factor] for factor in factors]
        # A factor that shares its bundle with no other meets every n, which fills the block.
        k = own.index(min(own, key=own.count))
        bundles[own[k]][factors[:k] + factors[k + 1 :]][:, factors[k] - own[k]] = coefficient
    return bundles


def _merge_proportional(blocks: dict[Factors, Floats]) -> list[_Row]:
    """Return one row for each set of proportional blocks, the shortest rows first."""
    values = np.array(list(blocks.values()))
    flat = values.reshape(len(values), -1)
    scales = flat[np.arange(len(flat)), np.abs(flat).argmax(axis=1)]
    values /= scales[:, None, None]
    keys = values.round(PROPORTIONAL) + 0.0  # without negative zeros
    rows: dict[bytes, _Row] = {}
    for factors, block, key, scale in zip(blocks, values, keys, scales, strict=True):
        rows.setdefault(key.tobytes(), _Row(block, [])).terms.append((factors, scale))
    return sorted(rows.values(), key=lambda row: len(row.terms))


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
