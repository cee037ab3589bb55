"""The descriptors that are functions of sums over the nearest shell: g = combine(Σ_j terms(r_ij)).

Bonds are in lattice constants, and each term carries the shell's smooth weight w. The constants
here are part of the energy: see docs/paper/descriptors.md.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from apserver.runtime.simd.gradients import Tracked
from apserver.runtime.simd.lanes import Number
from apserver.runtime.simd.tracing import Static

Bond = Sequence[Tracked]


class Shell(NamedTuple):
    """The nearest shell of a lattice. Lengths are in lattice constants."""

    full: float  # w is 1 up to here
    reach: float  # and 0 from here
    neighbours: float  # Σ w in the crystal
    spread: float  # Σ w x² in the crystal


SHELLS = {"fcc": Shell(0.75, 0.95, 12.0, 2.0), "bcc": Shell(1.08, 1.33, 14.0, 4.0)}


@dataclass(frozen=True)
class ShellTerms(Static):
    """The sums over a shell that a descriptor takes, and its g as a function of them."""

    sums: ClassVar[int]
    components: ClassVar[int]

    def of_bond(self, bond: Bond, square: Tracked, weight: Tracked) -> list[Tracked]:
        raise NotImplementedError

    def combine(self, sums: Sequence[Tracked], shell: Sequence[Number]) -> list[Tracked]:
        raise NotImplementedError


@dataclass(frozen=True)
class Moments(ShellTerms):
    """The descriptor "moments".

    g = (Σ w - N)² + M₃ / 2 + (M₅ / 9)², with M_l = Σ_jk w_j w_k P_l(cos θ_jk).

    The count has next to no thermal noise, and finds vacancies. M₃ finds dislocation cores. M₅ is
    9 in a stacking fault of fcc and about 1 from heat, so its square tells them apart.
    """

    sums = 1 + 7 + 11
    components = 1

    def of_bond(self, bond: Bond, square: Tracked, weight: Tracked) -> list[Tracked]:
        per_length = square.inverse_root()
        x, y, z = (part * per_length for part in bond)
        return [weight, *_harmonics(3, x, y, z, weight), *_harmonics(5, x, y, z, weight)]

    def combine(self, sums: Sequence[Tracked], shell: Sequence[Number]) -> list[Tracked]:
        missing, fifth = sums[0] - shell[2], sum_of_squares(sums[8:]) * (1 / 9)
        return [missing * missing + sum_of_squares(sums[1:8]) * 0.5 + fifth * fifth]


@dataclass(frozen=True)
class Strain(ShellTerms):
    """The descriptor "strain".

    ε = (B - 1) / 2 with B = Σ w r ⊗ r / Σ w x², which is F Fᵀ under a deformation F.

    The components are xx, yy, zz and √2 times yz, xz, xy, so their norm is that of the tensor.
    """

    sums = components = 6

    def of_bond(self, bond: Bond, square: Tracked, weight: Tracked) -> list[Tracked]:
        axes = (0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)
        return [weight * bond[a] * bond[b] for a, b in axes]

    def combine(self, sums: Sequence[Tracked], shell: Sequence[Number]) -> list[Tracked]:
        half = 0.5 / shell[3]
        stretches = [each * half - 0.5 for each in sums[:3]]
        return stretches + [each * half * math.sqrt(2) for each in sums[3:]]


def sum_of_squares(values: Sequence[Tracked]) -> Tracked:
    return reduce(operator.add, (value * value for value in values))


def _harmonics(l: int, x: Tracked, y: Tracked, z: Tracked, factor: Tracked) -> list[Tracked]:
    """Return factor × S_lm of a unit vector, with Σ_m S_lm(u) S_lm(v) = P_l(u · v)."""
    legendre = np.polynomial.Legendre.basis(l).convert(kind=np.polynomial.Polynomial)
    found = [_polynomial(legendre.coef.tolist(), z) * factor]
    real, imaginary = x * factor, y * factor  # of (x + i y)^m
    for m in range(1, l + 1):
        norm = math.sqrt(2 * math.factorial(l - m) / math.factorial(l + m))
        powers: list[Any] = [norm * power for power in legendre.deriv(m).coef.tolist()]
        polar = _polynomial(powers, z) if m < l else powers[0]
        found += [real * polar, imaginary * polar]
        real, imaginary = real * x - imaginary * y, real * y + imaginary * x
    return found


def _polynomial(powers: Sequence[Any], z: Tracked) -> Tracked:
    value = z * powers[-1]
    for power in powers[-2:0:-1]:
        value = (value + power if power else value) * z
    return cast(Tracked, value + powers[0] if powers[0] else value)
