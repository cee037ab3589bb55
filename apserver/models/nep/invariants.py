"""NEP's descriptors, as polynomials of the real moments of `bond_terms`."""

import math
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import Legendre, leggauss

from apserver.models.centres.bond_terms import harmonic_norm
from apserver.models.centres.shape import Shape
from apserver.runtime.arrays import Array, Floats, Ints

# The terms beyond the power spectrum, in the order of a file's l_max: each factor's l, and the
# coupling of the factors with m = 0. For three of them, that is Wigner's 3j symbol.
MANY_BODY = {
    (2, 2, 2): -math.sqrt(2 / 35),
    (1, 1, 1, 1): 7 / 15,
    (1, 1, 2): math.sqrt(2 / 15),
    (1, 2, 3): -math.sqrt(3 / 35),
    (2, 3, 3): math.sqrt(4 / 105),
    (1, 3, 4): math.sqrt(4 / 63),
}

Terms = dict[tuple[tuple[int, int], ...], float]  # the coefficient of each product of (l, m)


class DescriptorTerms(NamedTuple):
    """The terms of each descriptor: a coefficient times four moments, of which some may be 1."""

    bounds: Ints  # (descriptors + 1,) into the next two
    factors: Ints  # (terms, 4) moments; the one after the last is 1
    coefficients: Floats  # (terms,)


def invariants_of(shape: Shape, many_body: list[tuple[int, ...]], lmax: int) -> DescriptorTerms:
    """In a file's order: the radial ones, then each l and each higher term, for every n."""
    radial = [{(shape.moment(0, 0, n),): 1.0} for n in range(1, shape.channels[0])]
    spectrum = [_power_spectrum(l) for l in range(1, lmax + 1)]
    angular = [
        {tuple(shape.moment(l, m, n) for l, m in factors): c for factors, c in terms.items()}
        for terms in spectrum + [_many_body(degrees) for degrees in many_body]
        for n in range(shape.channels[1])
    ]
    each: list[dict[Any, float]] = [*radial, *angular]
    factors = [(*own, *[shape.moments] * 3)[:4] for terms in each for own in terms]
    return DescriptorTerms(
        np.cumsum([0, *map(len, each)]).astype(np.int32),
        np.array(factors, np.int32),
        np.array([c for terms in each for c in terms.values()]),
    )


def _weight(l: int, m: int) -> float:
    """Return the square of the factor that makes a moment that of a real, normalised Y_lm."""
    return harmonic_norm(l, abs(m)) ** 2 * (2 if m else 1) / (4 * math.pi)


def _power_spectrum(l: int) -> Terms:
    """q = Σ_m |A_lm|²"""
    return {((l, m), (l, m)): _weight(l, m) for m in range(-l, l + 1)}


@cache
def _many_body(degrees: tuple[int, ...]) -> Terms:
    """q ∝ ∫ Π_l f_l dΩ, with f_l = Σ_m A_lm Y_lm. For each of these there is no other invariant."""
    z, areas = leggauss(sum(degrees))
    angles = np.linspace(0, 2 * np.pi, 2 * sum(degrees), endpoint=False)
    around = np.sqrt(1 - z**2)[:, None] * np.exp(1j * angles)
    terms: Terms = {}
    for orders in product(*(range(-l, l + 1) for l in degrees)):
        factors = tuple(sorted(zip(degrees, orders, strict=True)))
        shapes = [_weight(l, m) * _harmonic(l, m, z[:, None], around) for l, m in factors]
        if abs(integral := float(areas @ np.prod(shapes, axis=0).mean(axis=1))) > 1e-12:
            terms[factors] = terms.get(factors, 0.0) + integral
    along_z = MANY_BODY[degrees] * math.prod(math.sqrt(_weight(l, 0)) for l in degrees)
    scale = along_z / terms[tuple((l, 0) for l in degrees)]
    return {factors: c * scale for factors, c in terms.items()}


def _harmonic(l: int, m: int, z: Floats, around: Array) -> Floats:
    """Return what a bond adds to a moment, given its ẑ and x̂ + iŷ."""
    power = Legendre.basis(l).deriv(abs(m)).convert(kind=np.polynomial.Polynomial)
    azimuth = around ** abs(m)
    return np.asarray(power(z) / power.coef[-1] * (azimuth.imag if m < 0 else azimuth.real))
