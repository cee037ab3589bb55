"""The radial functions of ACE, in closed form.

Every function takes complex distances: the imaginary part of f(r + iε) is ε f′(r) to full
precision, which gives the analytic slopes that the tables need. Branches use the real part.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from ase.data import atomic_numbers
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

from apserver.models.ace.spec import AceFile, Bond, JuliaBond, Recursion

Complex = NDArray[Any]  # complex128

COULOMB = 14.399645351950543  # eV Å
ZBL_WEIGHTS = np.array([0.18175, 0.50986, 0.28022, 0.02817])
ZBL_DECAYS = np.array([3.1998, 0.94229, 0.4029, 0.20162])


class Radial(NamedTuple):
    """The values of one bond's radial functions."""

    basis: Complex  # (r, k) g_k
    contracted: Complex  # (r, n, l) R_nl
    core: Complex  # (r,) V, eV


def radial_functions(file: AceFile, a: int, b: int, r: Complex, sizes: tuple[int, int]) -> Radial:
    """Evaluate bond [a, b] at distances r in Å, for the first `sizes` values of n and l."""
    bond = file.bonds[a, b]
    coefficients = np.zeros((*sizes, file.basis_size))
    if isinstance(bond, JuliaBond):
        basis = np.zeros((len(r), file.basis_size), np.complex128)
        basis[:, : bond.basis.coefficients.shape[1]] = _julia_polynomials(bond.basis, r)
        coefficients[:] = np.eye(sizes[0], file.basis_size)[:, None]
        core = _julia_pair(bond, r)
    else:
        basis = (
            _bare_basis(bond, r, file.basis_size)
            * _inner_factor(bond, file.inner_cutoff, r)[:, None]
        )
        basis[r.real >= bond.cutoff] = 0
        own = bond.coefficients[: sizes[0], : sizes[1]]
        coefficients[: own.shape[0], : own.shape[1], : own.shape[2]] = own
        if file.inner_cutoff == "zbl":
            core = _zbl_core(bond, r, *(atomic_numbers[file.elements[k]] for k in (a, b)))
        else:
            core = _exponential_core(bond, file.inner_cutoff, r)
    return Radial(basis, np.tensordot(basis, coefficients, (1, 2)), core)


def _smooth_step(x: Complex, end: float, width: float) -> Complex:
    """1 up to end - width, 0 from end, and a quintic between."""
    u = (x - end + width) / (width or 1.0)
    between = 1 - u**3 * (10 - 15 * u + 6 * u**2)
    return np.where(x.real <= end - width, 1, np.where(x.real >= end, 0, between))


def _half_cosine(phase: Complex) -> Complex:
    return cast(Complex, (1 + np.cos(np.pi * phase)) / 2)


def _bare_basis(bond: Bond, r: Complex, count: int) -> Complex:
    scaled, steepness = r / bond.cutoff, bond.basis_parameter
    if bond.basis == "ChebExpCos":
        x = 1 - 2 * (np.exp(-steepness * scaled) - np.exp(-steepness)) / (1 - np.exp(-steepness))
        basis = (1 - chebvander(x, count - 1)) / 2
        basis[:, 0] = 1
        into_edge = r - bond.cutoff + bond.cutoff_width
        edge = np.where(into_edge.real > 0, _half_cosine(into_edge / (bond.cutoff_width or 1.0)), 1)
        return cast(Complex, basis * (_half_cosine(scaled) * edge)[:, None])
    if bond.basis in ("ChebPow", "ChebLinear"):
        x = 1 - 2 * (1 - scaled) ** steepness if bond.basis == "ChebPow" else 1 - scaled
        return (1 - chebvander(x, count)[:, 1:]) / 2
    return cast(Complex, _spherical_bessel(scaled, count) * bond.cutoff**-1.5)


def _spherical_bessel(scaled: Complex, count: int) -> Complex:
    basis = np.empty((len(scaled), count), np.complex128)
    sincs = np.sinc(np.arange(1, count + 2)[:, None] * scaled)
    previous, d = np.zeros_like(scaled), 1.0
    for q in range(count):
        size = (-1) ** q * np.sqrt(2) * np.pi * (q + 1) * (q + 2) / np.hypot(q + 1, q + 2)
        e_over_d = q**2 * (q + 2) ** 2 / (4 * (q + 1) ** 4 + 1) / d
        d = 1 - e_over_d
        previous = (size * (sincs[q] + sincs[q + 1]) + np.sqrt(e_over_d) * previous) / np.sqrt(d)
        basis[:, q] = previous
    return basis


def _inner_factor(bond: Bond, kind: str, r: Complex) -> Complex:
    if kind == "distance":
        return 1 - _smooth_step(r, bond.inner_radius, bond.inner_width)
    edge = bond.inner_radius - bond.inner_width
    if kind == "zbl":
        edge = 1.0 if bond.inner_width == 0 else 0.0
    return (r.real > edge).astype(np.complex128)


def _exponential_core(bond: Bond, kind: str, r: Complex) -> Complex:
    exponent = abs(bond.core_exponent) * r**2
    core = abs(bond.core_prefactor) * np.exp(-exponent) / r * _half_cosine(r / bond.cutoff)
    if kind == "distance":
        core *= _smooth_step(r, bond.inner_radius, bond.inner_width)
    return np.where(exponent.real < 50, core, 0)


def _zbl_core(bond: Bond, r: Complex, z_a: int, z_b: int) -> Complex:
    """Half the screened Coulomb repulsion, shifted so that it and two derivatives end at 0."""
    decays = ZBL_DECAYS * (z_a**0.23 + z_b**0.23) / 0.4685
    end, width = bond.cutoff, bond.cutoff_width
    terms = ZBL_WEIGHTS * np.exp(-decays * end) / end
    value = terms.sum()
    slope = -terms @ (decays + 1 / end)
    curvature = terms @ (decays**2 + 2 * decays / end + 2 / end**2)
    shift = -value + width * slope / 2 - width**2 * curvature / 12
    u = np.where(r.real > end - width, (r - end + width) / (width or 1.0), 0)
    shift += (
        width
        * u**3
        * ((width * curvature - 3 * slope) / 3 + (2 * slope - width * curvature) * u / 4)
    )
    screened = np.exp(-r[:, None] * decays) @ ZBL_WEIGHTS / r
    strength = bond.core_prefactor * COULOMB * z_a * z_b / 2
    return cast(Complex, strength * (screened + shift) * _smooth_step(r, end, width))


def _julia_polynomials(recursion: Recursion, r: Complex) -> Complex:
    x = ((1 + recursion.r0) / (1 + r)) ** recursion.p
    (left, right), (left_power, right_power) = recursion.ends, recursion.powers
    outside = ((x.real < left) & (left_power > 0)) | ((x.real > right) & (right_power > 0))
    a, b, c = recursion.coefficients
    first = a[0] * (x - left) ** left_power * (x - right) ** right_power
    polynomials = [np.zeros_like(x), np.where(outside, 0, first)]
    for n in range(1, len(a)):
        polynomials.append((a[n] * x + b[n]) * polynomials[-1] + c[n] * polynomials[-2])
    return np.stack(polynomials[1:], axis=1)


def _julia_pair(bond: JuliaBond, r: Complex) -> Complex:
    pair = np.zeros_like(r)
    if bond.pair is not None:
        pair = _julia_polynomials(bond.pair[0], r) @ bond.pair[1]
    if bond.repulsion is not None:
        decay, height, base, radius = bond.repulsion
        wall = base + height * np.exp(-decay * (r / radius - 1)) * radius / r
        pair = np.where(r.real <= radius, wall, pair)
    return pair / 2
