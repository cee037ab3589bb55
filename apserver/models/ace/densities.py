"""The densities ρ_p as polynomials of the moments, and the reverse pass for their gradient.

`values` and `adjoints` are flat (n, lanes): v as `Polynomial` lays it out, and ∂E/∂v. Densities are
taken two at a time, so a bundle is eight vectors: `WIDTH` moments for each of the two.
"""

from typing import Any, cast

import numpy as np

from apserver.models.ace.polynomial import WIDTH, Polynomial
from apserver.runtime.arrays import Floats
from apserver.runtime.jit import inner
from apserver.runtime.simd.lanes import add_to, dot, lanes_of, load, splat_as, store
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import Vec

Bundle = tuple[Vec, Vec, Vec, Vec, Vec, Vec, Vec, Vec]
BUNDLE = 2 * WIDTH


@inner
def find_densities(
    polynomial: Polynomial, species: int, values: Floats, one: int, partials: Floats, rho: Floats
) -> None:
    """Find the products in `values`, after the 1 at offset `one`, and ρ (densities, lanes).

    `partials`, flat (pairs of densities, bundles, 8, lanes), has ∂ρ_p/∂v[first + k] at fixed rows.
    """
    lanes = lanes_of(values)
    store(values, one, 1.0)
    first = polynomial.product_bounds[species]
    for k in range(first, polynomial.product_bounds[species + 1]):
        left, right = polynomial.products[k, 0], polynomial.products[k, 1]
        store(values, one + (1 + k - first) * lanes, load(values, left) * load(values, right))
    bundles, bounds, zero = polynomial.bundles, polynomial.term_bounds, splat_as(values, 0.0)
    for pair in range(len(polynomial.coefficients)):
        store(rho, 2 * pair * lanes, 0.0)
        store(rho, (2 * pair + 1) * lanes, 0.0)
        for b in range(polynomial.bundle_bounds[species], polynomial.bundle_bounds[species + 1]):
            sums = zero, zero, zero, zero, zero, zero, zero, zero
            for row in range(bundles[b, 1], bundles[b, 2]):
                prefix = zero
                for term in range(bounds[np.uint32(row)], bounds[np.uint32(row + 1)]):
                    prefix = _add_term(prefix, polynomial.terms, polynomial.scales, term, values)
                at = (pair * (len(bounds) - 1) + row) * BUNDLE
                sums = _add_row(sums, prefix, polynomial.coefficients, at)
            kept = (pair * len(bundles) + b) * BUNDLE * lanes
            _finish_bundle(sums, values, bundles[b, 0], rho, pair, partials, kept)


@traced
def _add_term(prefix: Vec, terms: Any, scales: Any, term: int, values: Any) -> Vec:
    return cast(
        Vec,
        prefix + load(values, terms[2 * term]) * scales[term] * load(values, terms[2 * term + 1]),
    )


@traced
def _add_row(sums: Bundle, prefix: Vec, coefficients: Any, at: int) -> Bundle:
    added: Any = tuple(sums[k] + prefix * coefficients[at + k] for k in range(BUNDLE))
    return cast(Bundle, added)


@traced
def _finish_bundle(
    sums: Bundle, values: Any, first: int, rho: Any, pair: int, partials: Any, kept: int
) -> None:
    lanes = lanes_of(values)
    moments = [load(values, first + k * lanes) for k in range(WIDTH)]
    add_to(rho, 2 * pair * lanes, dot(sums[:WIDTH], moments))
    add_to(rho, (2 * pair + 1) * lanes, dot(sums[WIDTH:], moments))
    for k in range(BUNDLE):
        store(partials, kept + k * lanes, sums[k])


@inner
def find_adjoints(
    polynomial: Polynomial,
    species: int,
    values: Floats,
    one: int,
    partials: Floats,
    slopes: Floats,
    adjoints: Floats,
) -> None:
    """Add Σ_p slopes_p ∂ρ_p/∂v to `adjoints`, for slopes = ∂E/∂ρ (densities, lanes)."""
    bundles, bounds, lanes = polynomial.bundles, polynomial.term_bounds, lanes_of(values)
    for pair in range(len(polynomial.coefficients)):
        both = load(slopes, 2 * pair * lanes), load(slopes, (2 * pair + 1) * lanes)
        for b in range(polynomial.bundle_bounds[species], polynomial.bundle_bounds[species + 1]):
            kept = (pair * len(bundles) + b) * BUNDLE * lanes
            scaled = _open_bundle(both, values, bundles[b, 0], partials, kept, adjoints)
            for row in range(bundles[b, 1], bundles[b, 2]):
                at = (pair * (len(bounds) - 1) + row) * BUNDLE
                by_prefix = _row_slope(scaled, polynomial.coefficients, at)
                for term in range(bounds[np.uint32(row)], bounds[np.uint32(row + 1)]):
                    by_product = by_prefix * polynomial.scales[np.uint32(term)]
                    _reverse_product(by_product, polynomial.terms, term, values, adjoints)
    first = polynomial.product_bounds[species]
    for k in range(polynomial.product_bounds[species + 1] - 1, first - 1, -1):
        by_product = load(adjoints, one + (1 + k - first) * lanes)
        _reverse_product(by_product, polynomial.products, k, values, adjoints)


@traced
def _open_bundle(
    slopes: tuple[Vec, Vec], values: Any, first: int, partials: Any, kept: int, adjoints: Any
) -> Bundle:
    """Add to the adjoints of the bundle's own moments, and return slope_p × moment_k."""
    lanes = lanes_of(values)
    for k in range(WIDTH):
        by_moment = [load(partials, kept + (p * WIDTH + k) * lanes) for p in range(2)]
        add_to(adjoints, first + k * lanes, dot(slopes, by_moment))
    scaled: Any = tuple(s * load(values, first + k * lanes) for s in slopes for k in range(WIDTH))
    return cast(Bundle, scaled)


@traced
def _row_slope(scaled: Bundle, coefficients: Any, at: int) -> Vec:
    c = [coefficients[at + k] for k in range(BUNDLE)]
    return dot(scaled[:WIDTH], c[:WIDTH]) + dot(scaled[WIDTH:], c[WIDTH:])


@traced
def _reverse_product(by_product: Vec, pairs: Any, k: int, values: Any, adjoints: Any) -> None:
    left, right = pairs[2 * k], pairs[2 * k + 1]
    to_left, to_right = load(values, right), load(values, left)
    add_to(adjoints, left, by_product * to_left)
    add_to(adjoints, right, by_product * to_right)
