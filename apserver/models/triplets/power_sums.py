"""The sums over bonds that the moments of `basis` are made of. Each lane is a centre atom.

    S_enkm = Σ_j u(x) xⁿ ẑᵏ a_m(x̂, ŷ),      u = (1 - x)² / 4

j counts the neighbours of the element e, or all, and a_m is as in `azimuths_of`. Plain powers need
no recurrence for each bond, and Horner's rule gives their slopes. The polynomials of Chebyshev and
Legendre are then formed once for each atom. All of it is traced, and so unrolled for a `Layout`.
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cache, reduce
from itertools import accumulate, product
from typing import Any, NamedTuple

from numpy.polynomial import Chebyshev, Legendre, Polynomial

from apserver.models.centres.bond_terms import DIRECTION, azimuth_slopes, azimuths_of, harmonic_norm
from apserver.models.triplets.basis import ANY
from apserver.models.triplets.layout import Layout
from apserver.runtime.simd.lanes import (
    by_register,
    dot,
    if_equal,
    load,
    nothing,
    settle,
    splat,
    store,
)
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import LANES, Vec

RADIAL = 4  # vectors for one row of bonds: x, u, dx/dr √u and the neighbour's species
TOGETHER = 3  # rows that are added in one pass, since a store costs more than a product
HIGHEST_IN_SINGLE = 6  # order n; the powers cancel, and each order loses more than one bit

Entry = tuple[Any, Any, float]  # of a sparse matrix: its row, its column and its value


class Power(NamedTuple):
    """One of the sums."""

    element: int
    n: int
    k: int
    m: int


@cache
def places(layout: Layout) -> dict[Power, int]:
    """Return the offset of each sum, in floats. A channel needs every power in its polynomial."""
    wanted = {
        Power(element, n, l - abs(m), m)
        for order, element, degree in layout.channels
        for (n, _), l in product(_chebyshev(order), range(degree + 1))
        for m in range(-l, l + 1)
    }
    return {power: LANES * at for at, power in enumerate(sorted(wanted))}


def _with_azimuth(layout: Layout, m: int) -> list[list[Power]]:
    """Return the sums that have one m, by k."""
    own = [power for power in places(layout) if power.m == m]
    return [[each for each in own if each.k == k] for k in range(layout.degree - abs(m) + 1)]


def _signed(size: int) -> list[int]:
    return [size, -size] if size else [0]


def _azimuths(layout: Layout) -> list[int]:
    return [m for size in range(layout.degree + 1) for m in _signed(size)]


def _species(layout: Layout, of_elements: Any) -> list[Vec]:
    """Read them once, so that the compiler compares each neighbour with them only once."""
    return [of_elements[e] for e in range(layout.elements)]


def _of_element(power: Power, species: Vec, of_elements: list[Vec], term: Vec) -> Vec:
    """Return the term in the lanes whose neighbour counts in a sum."""
    if power.element == ANY:
        return term
    return if_equal(species, of_elements[power.element], term, nothing())


@traced
def clear_sums(layout: Layout, sums: Any) -> None:
    for at in places(layout).values():
        store(sums, at, 0.0)


@traced
def add_rows(
    layout: Layout, of_elements: Any, directions: Any, radial: Any, row: int, sums: Any
) -> None:
    """Add `TOGETHER` rows of bonds, from `row`."""
    for own_directions, own_radial, own_sums in by_register(directions, radial, sums):
        rows = [row + k for k in range(TOGETHER)]
        units = [_parts(own_directions, each, DIRECTION) for each in rows]
        ranges = [_parts(own_radial, each, RADIAL) for each in rows]
        _add_bonds(layout, _species(layout, of_elements), units, ranges, own_sums)


def _parts(array: Any, row: int, count: int) -> list[Vec]:
    return [load(array, (row * count + k) * LANES) for k in range(count)]


def _add_bonds(
    layout: Layout, of_elements: Any, units: list[list[Vec]], ranges: list[list[Vec]], sums: Any
) -> None:
    """With m outermost, the factors of all the bonds fit the registers."""
    powers = [[splat(1.0), *accumulate([x] * layout.order, Vec.__mul__)] for x, *_ in ranges]
    azimuths = [
        azimuths_of(x, y, layout.degree, u)
        for (x, y, *_), (_, u, *_) in zip(units, ranges, strict=True)
    ]
    for m in _azimuths(layout):
        factors = [each[m] for each in azimuths]  # u ẑᵏ a_m
        for members in _with_azimuth(layout, m):
            for power in members:
                total = load(sums, places(layout)[power])
                for factor, of_x, (*_, species) in zip(factors, powers, ranges, strict=True):
                    total += _of_element(power, species, of_elements, factor) * of_x[power.n]
                store(sums, places(layout)[power], total)
            settle(factors)
            factors = [each * z for each, (_, _, z, _) in zip(factors, units, strict=True)]


@traced
def to_moments(layout: Layout, sums: Any, moments: Any) -> None:
    """Make the A of the S."""
    for legendre, chebyshev in _matrices(layout):
        given = {power: load(sums, places(layout)[power]) for _, power, _ in legendre}
        for at, moment in _times(chebyshev, _times(legendre, given)).items():
            store(moments, at, moment)


@traced
def to_coefficients(layout: Layout, adjoints: Any, coefficients: Any) -> None:
    """Make ∂E/∂S of ∂E/∂A."""
    for matrices in _matrices(layout):
        legendre, chebyshev = ([(b, a, value) for a, b, value in each] for each in matrices)
        given = {at: load(adjoints, at) for _, at, _ in chebyshev}
        for power, slope in _times(legendre, _times(chebyshev, given)).items():
            store(coefficients, places(layout)[power], slope)


def _matrices(layout: Layout) -> Iterator[tuple[list[Entry], list[Entry]]]:
    """For each m, yield the one from ẑᵏ to the monic Q_lm, and the one from there to the A.

    Even and odd k do not mix, so they come apart, and fewer registers are needed at once.
    """
    for m, parity in product(_azimuths(layout), (0, 1)):
        legendre = [
            (power, power._replace(k=k), factor)
            for power in places(layout)
            if power.m == m and power.k % 2 == parity
            for k, factor in _monic_legendre(power.k + abs(m), abs(m))
        ]
        chebyshev = [
            (layout.moment(c, l, m), Power(element, n, l - abs(m), m), factor * _norm(l, m))
            for c, (order, element, degree) in enumerate(layout.channels)
            for l in range(abs(m) + parity, degree + 1, 2)
            for n, factor in _chebyshev(order)
        ]
        yield legendre, chebyshev


def _terms(polynomial: Polynomial) -> list[tuple[int, float]]:
    """Return its powers and their factors, from the highest. Every other one is 0."""
    return [(k, float(polynomial.coef[k])) for k in range(polynomial.degree(), -1, -2)]


@cache
def _chebyshev(n: int) -> list[tuple[int, float]]:
    return _terms(Chebyshev.basis(n).convert(kind=Polynomial))


@cache
def _monic_legendre(l: int, m: int) -> list[tuple[int, float]]:
    polynomial = Legendre.basis(l).convert(kind=Polynomial).deriv(m)
    return _terms(polynomial / polynomial.coef[-1])


def _norm(l: int, m: int) -> float:
    """Return S_lm / (Q_l|m| a_m)."""
    return abs(harmonic_norm(l, m)) * math.sqrt((2 if m else 1) / (2 * l + 1))


def _times(matrix: Iterable[Entry], vector: Mapping[Any, Vec]) -> dict[Any, Vec]:
    found: dict[Hashable, Vec] = {}
    for row, column, factor in matrix:
        term = vector[column] if factor == 1 else vector[column] * factor
        found[row] = found[row] + term if row in found else term
    return found


@traced
def find_gradient(
    layout: Layout, of_elements: Any, directions: Any, radial: Any, row: int, coefficients: Any
) -> None:
    """Replace a row's directions with ∂E/∂bond, in eV/Å. Its energy is u P(x, ẑ, x̂, ŷ)."""
    for own, own_radial, own_coefficients in by_register(directions, radial, coefficients):
        *unit, per_r = _parts(own, row, DIRECTION)
        x, u, stretch, species = _parts(own_radial, row, RADIAL)
        wanted = _species(layout, of_elements)
        value, by_x, *by_unit = _polynomial(layout, wanted, species, x, unit, own_coefficients)
        by_r = stretch * ((0.5 - 0.5 * x) * by_x - value)
        # Only the part of ∂P/∂r̂ that lies across the bond turns it.
        turning = u * per_r
        along = by_r - dot(by_unit, unit) * turning
        for axis in range(3):
            part = along * unit[axis] + turning * by_unit[axis]
            store(own, (row * DIRECTION + axis) * LANES, part)


def _polynomial(
    layout: Layout, of_elements: Any, species: Vec, x: Vec, unit: list[Vec], coefficients: Any
) -> list[Vec]:
    """Return P = Σ_enkm (∂E/∂S_enkm) xⁿ ẑᵏ a_m, and its slopes by x, x̂, ŷ and ẑ."""

    def of_powers(members: list[Power]) -> list[Vec]:
        """Return the coefficient of each xⁿ, for each lane's own neighbour."""
        found = [nothing()] * (1 + max(power.n for power in members))
        for power in members:
            own = load(coefficients, places(layout)[power])
            found[power.n] += _of_element(power, species, of_elements, own)
        return found

    azimuths = azimuths_of(unit[0], unit[1], layout.degree)
    value = by_x = along_x = along_y = along_z = nothing()
    for size in range(layout.degree + 1):
        factors = []  # of a_m
        for m in _signed(size):
            in_x = [_horner(of_powers(members), x) for members in _with_azimuth(layout, m)]
            factor, *by_z = _horner([each[0] for each in in_x], unit[2])
            slopes = [slope for _, *own in in_x for slope in own]
            value += factor * azimuths[m]
            along_z += by_z[0] * azimuths[m] if by_z else nothing()
            by_x += _horner(slopes, unit[2])[0] * azimuths[m] if slopes else nothing()
            factors.append(factor)
            settle((value, by_x, along_z))
        if size:
            more_x, more_y = azimuth_slopes(azimuths, size, *factors)
            along_x, along_y = along_x + more_x, along_y + more_y
    return [value, by_x, along_x, along_y, along_z]


def _horner(coefficients: Sequence[Vec], x: Vec) -> list[Vec]:
    """Return a polynomial's value, and its slope unless it is a constant. They start with x⁰."""

    def step(total: Vec, term: Vec) -> Vec:
        return total * x + term

    *partial, value = accumulate(reversed(coefficients), step)
    return [value, reduce(step, partial)] if partial else [value]
