"""The densities ρ_p as polynomials of the moments, and the reverse pass for their gradient.

`values` and `adjoints` are flat (n, 8): v as `Polynomial` lays it out, and ∂E/∂v.
"""

import numpy as np

from apserver.arrays import Floats
from apserver.jit import inner
from apserver.models.ace.polynomial import Polynomial
from apserver.simd.lanes import add_to, load, splat, store
from apserver.simd.values import LANES

Unsigned = np.uint32  # an unsigned index spares numba's test for a negative one


@inner
def find_densities(
    polynomial: Polynomial, species: int, values: Floats, one: int, densities: Floats
) -> None:
    """Fill the products in `values`, which follow the 1 at offset `one`, and ρ (densities, 8)."""
    store(values, one, 1.0)
    first = polynomial.product_bounds[species]
    for k in range(first, polynomial.product_bounds[species + 1]):
        left, right = polynomial.products[k, 0], polynomial.products[k, 1]
        store(values, one + (1 + k - first) * LANES, load(values, left) * load(values, right))
    bundles, bounds, factors = polynomial.bundles, polynomial.bundle_bounds, polynomial.factors
    for pair in range(len(polynomial.coefficients)):
        c = polynomial.coefficients[pair]
        rho_0 = rho_1 = splat(0.0)
        for b in range(Unsigned(bounds[species]), Unsigned(bounds[species + 1])):
            sum_0 = sum_1 = splat(0.0)
            for term in range(Unsigned(bundles[b, 2]), Unsigned(bundles[b, 3])):
                factor = load(values, factors[term])
                sum_0 += factor * c[term, 0]
                sum_1 += factor * c[term, 1]
            prefix = load(values, bundles[b, 0]) * load(values, bundles[b, 1])
            rho_0 += prefix * sum_0
            rho_1 += prefix * sum_1
        store(densities, 2 * pair * LANES, rho_0)
        store(densities, (2 * pair + 1) * LANES, rho_1)


@inner
def find_adjoints(
    polynomial: Polynomial, species: int, values: Floats, one: int, slopes: Floats, adjoints: Floats
) -> None:
    """Add Σ_p slopes_p ∂ρ_p/∂v to `adjoints`, for slopes = ∂E/∂ρ (densities, 8)."""
    bundles, bounds, factors = polynomial.bundles, polynomial.bundle_bounds, polynomial.factors
    for pair in range(len(polynomial.coefficients)):
        c = polynomial.coefficients[pair]
        slope_0, slope_1 = load(slopes, 2 * pair * LANES), load(slopes, (2 * pair + 1) * LANES)
        for b in range(Unsigned(bounds[species]), Unsigned(bounds[species + 1])):
            left, right = load(values, bundles[b, 0]), load(values, bundles[b, 1])
            prefix, by_prefix = left * right, splat(0.0)
            for term in range(Unsigned(bundles[b, 2]), Unsigned(bundles[b, 3])):
                weight, factor = slope_0 * c[term, 0] + slope_1 * c[term, 1], factors[term]
                by_prefix += weight * load(values, factor)
                add_to(adjoints, factor, weight * prefix)
            add_to(adjoints, bundles[b, 0], by_prefix * right)
            add_to(adjoints, bundles[b, 1], by_prefix * left)
    first = polynomial.product_bounds[species]
    for k in range(polynomial.product_bounds[species + 1] - 1, first - 1, -1):
        by_product = load(adjoints, one + (1 + k - first) * LANES)
        i, j = polynomial.products[k, 0], polynomial.products[k, 1]
        add_to(adjoints, i, by_product * load(values, j))
        add_to(adjoints, j, by_product * load(values, i))
