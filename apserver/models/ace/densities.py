"""The densities ρ_p as polynomials of the moments, and the reverse pass for their gradient.

`values` and `adjoints` are flat (n, 8): v as `Polynomial` lays it out, and ∂E/∂v. Densities are
taken two at a time, so a bundle is eight vectors: `WIDTH` moments for each of the two.
"""

from typing import Any

from apserver.arrays import Floats
from apserver.jit import inner
from apserver.models.ace.polynomial import WIDTH, Polynomial
from apserver.simd.lanes import add_to, dot, load, splat, store
from apserver.simd.tracing import traced
from apserver.simd.values import LANES, Vec

Bundle = tuple[Vec, Vec, Vec, Vec, Vec, Vec, Vec, Vec]
BUNDLE = 2 * WIDTH


@inner
def find_densities(
    polynomial: Polynomial, species: int, values: Floats, one: int, partials: Floats, rho: Floats
) -> None:
    """Find the products in `values`, after the 1 at offset `one`, and ρ (densities, 8).

    `partials`, flat (pairs of densities, bundles, 8, 8), keeps ∂ρ_p/∂v[first + k] at fixed rows.
    """
    store(values, one, 1.0)
    first = polynomial.product_bounds[species]
    for k in range(first, polynomial.product_bounds[species + 1]):
        left, right = polynomial.products[k, 0], polynomial.products[k, 1]
        store(values, one + (1 + k - first) * LANES, load(values, left) * load(values, right))
    bundles, rows, zero = polynomial.bundles, polynomial.rows, splat(0.0)
    for pair in range(len(polynomial.coefficients)):
        store(rho, 2 * pair * LANES, 0.0)
        store(rho, (2 * pair + 1) * LANES, 0.0)
        for b in range(polynomial.bundle_bounds[species], polynomial.bundle_bounds[species + 1]):
            sums = zero, zero, zero, zero, zero, zero, zero, zero
            for row in range(bundles[b, 1], bundles[b, 2]):
                at = (pair * len(rows) + row) * BUNDLE
                sums = _add_row(sums, rows, row, polynomial.coefficients, at, values)
            kept = (pair * len(bundles) + b) * BUNDLE * LANES
            _finish_bundle(sums, values, bundles[b, 0], rho, pair, partials, kept)


@traced
def _add_row(sums: Bundle, rows: Any, row: int, coefficients: Any, at: int, values: Any) -> Bundle:
    prefix = load(values, rows[2 * row]) * load(values, rows[2 * row + 1])
    added: Any = tuple(sums[k] + prefix * coefficients[at + k] for k in range(BUNDLE))
    return added


@traced
def _finish_bundle(
    sums: Bundle, values: Any, first: int, rho: Any, pair: int, partials: Any, kept: int
) -> None:
    moments = [load(values, first + k * LANES) for k in range(WIDTH)]
    add_to(rho, 2 * pair * LANES, dot(sums[:WIDTH], moments))
    add_to(rho, (2 * pair + 1) * LANES, dot(sums[WIDTH:], moments))
    for k in range(BUNDLE):
        store(partials, kept + k * LANES, sums[k])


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
    """Add Σ_p slopes_p ∂ρ_p/∂v to `adjoints`, for slopes = ∂E/∂ρ (densities, 8)."""
    bundles, rows = polynomial.bundles, polynomial.rows
    for pair in range(len(polynomial.coefficients)):
        both = load(slopes, 2 * pair * LANES), load(slopes, (2 * pair + 1) * LANES)
        for b in range(polynomial.bundle_bounds[species], polynomial.bundle_bounds[species + 1]):
            kept = (pair * len(bundles) + b) * BUNDLE * LANES
            scaled = _open_bundle(both, values, bundles[b, 0], partials, kept, adjoints)
            for row in range(bundles[b, 1], bundles[b, 2]):
                at = (pair * len(rows) + row) * BUNDLE
                _reverse_row(scaled, rows, row, polynomial.coefficients, at, values, adjoints)
    first = polynomial.product_bounds[species]
    for k in range(polynomial.product_bounds[species + 1] - 1, first - 1, -1):
        by_product = load(adjoints, one + (1 + k - first) * LANES)
        _reverse_product(by_product, polynomial.products, k, values, adjoints)


@traced
def _open_bundle(
    slopes: tuple[Vec, Vec], values: Any, first: int, partials: Any, kept: int, adjoints: Any
) -> Bundle:
    """Add to the adjoints of the bundle's own moments, and return slope_p × moment_k."""
    for k in range(WIDTH):
        by_moment = [load(partials, kept + (p * WIDTH + k) * LANES) for p in range(2)]
        add_to(adjoints, first + k * LANES, dot(slopes, by_moment))
    scaled: Any = tuple(s * load(values, first + k * LANES) for s in slopes for k in range(WIDTH))
    return scaled


@traced
def _reverse_row(
    scaled: Bundle, rows: Any, row: int, coefficients: Any, at: int, values: Any, adjoints: Any
) -> None:
    c = [coefficients[at + k] for k in range(BUNDLE)]
    by_prefix = dot(scaled[:WIDTH], c[:WIDTH]) + dot(scaled[WIDTH:], c[WIDTH:])
    _reverse_product(by_prefix, rows, row, values, adjoints)


@traced
def _reverse_product(by_product: Vec, pairs: Any, k: int, values: Any, adjoints: Any) -> None:
    left, right = pairs[2 * k], pairs[2 * k + 1]
    to_left, to_right = load(values, right), load(values, left)
    add_to(adjoints, left, by_product * to_left)
    add_to(adjoints, right, by_product * to_right)
