"""What one bond adds to the moments, and its force: traced, so fully unrolled for a `Shape`.

Each lane is another centre atom. The moments are real and not normalised:

    a_nl,+m + i a_nl,-m = Σ_j R_nl(r) Q_lm(ẑ) (x̂ + iŷ)^m,    Q_lm the monic (d/dẑ)^m P_l.
"""

import math
from typing import Any

from apserver.models.centres.shape import Shape
from apserver.runtime.simd.lanes import (
    Vec3,
    add_to,
    dot,
    load,
    load3,
    nothing,
    settle,
    splat,
    store,
)
from apserver.runtime.simd.records import transpose
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import Vec

DIRECTION = 4  # vectors for one row of bonds: x̂, ŷ, ẑ and 1/r
TOGETHER = 2  # rows added in one pass, since a CPU stores at half the rate at which it multiplies


def _place(shape: Shape, row: int, column: int, derivative: int) -> int:
    """Return an offset into `radial`, flat (rows, columns, 2, lanes): R, then dR/dr."""
    return (row * (2 * shape.columns) + 2 * column + derivative) * shape.lanes


@traced
def look_up_radial(
    shape: Shape, table: Any, pieces: Any, offsets: Any, row: int, radial: Any
) -> None:
    """Find R and dR/dr of every channel for one row of bonds."""
    _look_up(shape, table, pieces, offsets, row, radial, shape.columns)


@traced
def look_up_plain(
    shape: Shape, table: Any, pieces: Any, offsets: Any, row: int, radial: Any
) -> None:
    """Find only those of l = 0, for bonds that are too long for the others."""
    _look_up(shape, table, pieces, offsets, row, radial, shape.channels[0])


def _look_up(
    shape: Shape, table: Any, pieces: Any, offsets: Any, row: int, radial: Any, columns: int
) -> None:
    """Evaluate the first columns by Horner's rule.

    The table has channels in its lanes, so that it is read without gathers; the results are
    then transposed to have atoms in theirs.
    """
    lanes, size = shape.lanes, shape.terms * shape.lanes
    starts = [pieces[row * lanes + k] * (shape.column_vectors * size) for k in range(lanes)]
    t = [offsets[row * lanes + k] for k in range(lanes)]
    at_once = lanes // 2 if shape.is_single else lanes  # bonds whose sums fit the registers
    for vector in range(-(-columns // lanes)):
        values: list[Vec] = []
        slopes: list[Vec] = []
        for first in range(0, lanes, at_once):
            own = [start + vector * size for start in starts[first : first + at_once]]
            more = _polynomials(shape, table, own, t[first : first + at_once])
            values, slopes = values + more[0], slopes + more[1]
        for derivative, results in enumerate((values, slopes)):
            for column, channel in enumerate(transpose(results), vector * lanes):
                if column < columns:
                    store(radial, _place(shape, row, column, derivative), channel)


def _polynomials(
    shape: Shape, table: Any, starts: list[int], t: list[Vec]
) -> tuple[list[Vec], list[Vec]]:
    """Return the values and slopes of several bonds' polynomials."""
    values: list[Vec] = []
    slopes: list[Vec] = []
    for power in reversed(range(shape.terms)):
        c = [load(table, start + power * shape.lanes) for start in starts]
        values, slopes = _horner_step(values, t, c), _horner_step(slopes, t, values)
    return values, slopes


def _horner_step(sums: list[Vec], t: list[Vec], terms: list[Vec]) -> list[Vec]:
    return [s * x + term for s, x, term in zip(sums, t, terms, strict=True)] if sums else terms


def monic_legendre(z: Vec, m: int, lmax: int) -> dict[int, Vec]:
    """Return the monic Q_lm(z) for l = m … lmax."""
    q = {m: splat(1.0), m + 1: z}
    for l in range(m + 2, lmax + 1):
        q[l] = z * q[l - 1] - q[l - 2] * (((l - 1) ** 2 - m**2) / (4 * (l - 1) ** 2 - 1))
    return q


def azimuths_of(x: Vec, y: Vec, lmax: int, factor: Vec | None = None) -> dict[int, Vec]:
    """Return Re (x + iy)^m under m, and Im (x + iy)^m under -m, times any factor."""
    factor = factor or splat(1.0)
    parts = {0: factor, 1: factor * x, -1: factor * y}
    for m in range(1, lmax):
        parts[m + 1] = parts[m] * x - parts[-m] * y
        parts[-m - 1] = parts[m] * y + parts[-m] * x
    return parts


def azimuth_slopes(azimuths: dict[int, Vec], m: int, cosine: Vec, sine: Vec) -> tuple[Vec, Vec]:
    """Return the slopes of cosine × azimuth_m + sine × azimuth_-m by x and by y, for m > 0.

    d(x + iy)^m = m (x + iy)^(m-1) (dx + i dy)
    """
    if m > 1:
        real, imaginary = azimuths[m - 1], azimuths[1 - m]
        cosine, sine = cosine * real + sine * imaginary, sine * real - cosine * imaginary
    return cosine * float(m), sine * float(m)


def _channels(shape: Shape, radial: Any, row: int, l: int, derivative: int = 0) -> list[Vec]:
    columns = (shape.column(l, n) for n in range(shape.channels[l]))
    return [load(radial, _place(shape, row, column, derivative)) for column in columns]


@traced
def add_plain_sums(shape: Shape, radial: Any, row: int, sums: Any, other: int) -> None:
    """a_n00 += R_n0(r), for `TOGETHER` rows from `row`. `sums` is (species, channels, lanes)."""
    terms = zip(*(_channels(shape, radial, row + k, 0) for k in range(TOGETHER)), strict=True)
    for n, (first, *rest) in enumerate(terms):
        add_to(sums, (other * shape.channels[0] + n) * shape.lanes, sum(rest, first))


@traced
def add_moments(
    shape: Shape, directions: Any, radial: Any, row: int, moments: Any, at: int
) -> None:
    """a_nlm += R_nl(r) Q_l|m|(ẑ) × azimuth_m(x̂, ŷ), for l > 0 and `TOGETHER` rows from `row`."""
    rows = [row + k for k in range(TOGETHER)]
    units = [load3(directions, k * (DIRECTION * shape.lanes)) for k in rows]
    azimuths = [azimuths_of(x, y, shape.lmax) for x, y, _ in units]
    legendre = [
        [monic_legendre(z, m, shape.lmax) for m in range(shape.lmax + 1)] for _, _, z in units
    ]
    for l in range(1, shape.lmax + 1):
        channels = [_channels(shape, radial, k, l) for k in rows]
        for m in range(-l, l + 1):
            harmonics = [q[abs(m)][l] * part[m] for q, part in zip(legendre, azimuths, strict=True)]
            for n in range(shape.channels[l]):
                place = at + shape.moment(l, m, n) * shape.lanes
                moment = load(moments, place)
                for harmonic, own in zip(harmonics, channels, strict=True):
                    moment += own[n] * harmonic
                store(moments, place, moment)


@traced
def bond_gradient(
    shape: Shape, directions: Any, radial: Any, row: int, adjoints: Any, at: int
) -> Vec3:
    """Return ∂E/∂(bond vector) = Σ_nlm (∂E/∂a_nlm) ∇(R_nl Q_lm azimuth_m) for one row, eV/Å."""
    x, y, z = (load(directions, (row * DIRECTION + k) * shape.lanes) for k in range(3))
    legendre, azimuths = monic_legendre(z, 0, shape.lmax), azimuths_of(x, y, shape.lmax)
    by_r = by_x = by_y = by_z = nothing()
    for size in range(shape.lmax + 1):
        following = monic_legendre(z, size + 1, shape.lmax)
        sums = _sums_over_l(shape, radial, row, adjoints, at, size, legendre, following)
        for m, (_, along_r, along_z) in sums.items():
            by_r, by_z = by_r + along_r * azimuths[m], by_z + along_z * azimuths[m]
        if size:
            more_x, more_y = azimuth_slopes(azimuths, size, sums[size][0], sums[-size][0])
            by_x, by_y = by_x + more_x, by_y + more_y
        settle((by_r, by_x, by_y, by_z))
        legendre = following
    # Only the part of ∂E/∂r̂ that lies across the bond turns it.
    per_r = load(directions, (row * DIRECTION + 3) * shape.lanes)
    along = by_r - dot((by_x, by_y, by_z), (x, y, z)) * per_r
    return along * x + by_x * per_r, along * y + by_y * per_r, along * z + by_z * per_r


@traced
def plain_gradient(shape: Shape, directions: Any, radial: Any, row: int, adjoints: Any) -> Vec3:
    """Like `bond_gradient`, for a row that has only the channels of l = 0."""
    by_sums = [load(adjoints, n * shape.lanes) for n in range(shape.channels[0])]
    by_r = dot(by_sums, _channels(shape, radial, row, 0, derivative=1))
    x, y, z = load3(directions, row * (DIRECTION * shape.lanes))
    return by_r * x, by_r * y, by_r * z


def _sums_over_l(
    shape: Shape,
    radial: Any,
    row: int,
    adjoints: Any,
    at: int,
    size: int,
    legendre: dict[int, Vec],
    following: dict[int, Vec],
) -> dict[int, Vec3]:
    """For m = ±size, return Σ_nl (∂E/∂a_nlm) times R Q, R′ Q and R Q′.

    `legendre` has the Q_l|m|, and `following` those of |m| + 1. The sums fit the registers.
    """
    sums = dict.fromkeys({size, -size}, (nothing(), nothing(), nothing()))
    for l in (l for l in range(size, shape.lmax + 1) if shape.channels[l]):
        of_value, of_slope = dict.fromkeys(sums, nothing()), dict.fromkeys(sums, nothing())
        for n in range(shape.channels[l]):
            value, slope = (load(radial, _place(shape, row, shape.column(l, n), k)) for k in (0, 1))
            for m in sums:
                adjoint = load(adjoints, at + shape.moment(l, m, n) * shape.lanes)
                of_value[m] += adjoint * value
                of_slope[m] += adjoint * slope
        q = legendre[l]
        for m, (plain, by_r, by_z) in sums.items():
            if l > size:  # dQ_lm/dz = (l - m) Q_l,m+1
                by_z += of_value[m] * (following[l] * float(l - size))
            sums[m] = plain + of_value[m] * q, by_r + of_slope[m] * q, by_z
        settle(part for parts in sums.values() for part in parts)
    return sums


def harmonic_norm(l: int, m: int) -> float:
    """Return Y_lm / (Q_l|m| (x̂ ± iŷ)^|m|), with Y_00 = 1 and the Condon-Shortley phase."""
    f, size = math.factorial, abs(m)
    leading = f(2 * l) / (2**l * f(l) * f(l - size))
    return float((-1) ** max(m, 0) * math.sqrt((2 * l + 1) * f(l - size) / f(l + size)) * leading)
