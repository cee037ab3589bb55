"""What one bond adds to the moments, and its force: traced, so fully unrolled for a `Shape`.

Each lane is another centre atom. `polynomial` defines the real moments a_nlm.
"""

from typing import Any

from apserver.models.ace.pieces import DEGREE
from apserver.models.ace.shape import Shape
from apserver.simd.lanes import Vec3, dot, forget_loads, load, load3, splat, store, transpose
from apserver.simd.tracing import traced
from apserver.simd.values import LANES, Vec

DIRECTION = 4 * LANES  # floats for one row of bonds: x̂, ŷ, ẑ and 1/r
TOGETHER = 2  # rows added in one pass, since a CPU stores at half the rate at which it multiplies


def _row(shape: Shape) -> int:
    """Return the number of floats in all the channels of one row."""
    return shape.column_vectors * LANES * LANES


def _look_up(
    shape: Shape, table: Any, terms: int, pieces: Any, offsets: Any, row: int, out: Any, at: int
) -> None:
    """Evaluate a row's eight polynomials with channels in the lanes, then turn them to atoms."""
    size = shape.column_vectors * terms * LANES
    starts = [pieces[row * LANES + lane] * size for lane in range(LANES)]
    t = [offsets[row * LANES + lane] for lane in range(LANES)]
    for vector in range(shape.column_vectors):
        first = vector * terms * LANES
        sums = [load(table, start + (first + (terms - 1) * LANES)) for start in starts]
        for power in reversed(range(terms - 1)):
            for lane, start in enumerate(starts):
                sums[lane] = sums[lane] * t[lane] + load(table, start + (first + power * LANES))
        for column, channel in enumerate(transpose(sums), vector * LANES):
            if column < sum(shape.channels):
                store(out, at + column * LANES, channel)


@traced
def radial_values(shape: Shape, table: Any, pieces: Any, offsets: Any, row: int, out: Any) -> None:
    """Write every channel R(r) of one row of bonds to that row of `out`."""
    _look_up(shape, table, DEGREE + 1, pieces, offsets, row, out, row * _row(shape))


@traced
def radial_slopes(shape: Shape, table: Any, pieces: Any, offsets: Any, row: int, out: Any) -> None:
    """Write every dR/dr of one row of bonds to the start of `out`."""
    _look_up(shape, table, DEGREE, pieces, offsets, row, out, 0)


def _legendre(z: Vec, m: int, lmax: int) -> dict[int, Vec]:
    """Return the monic Q_lm(z) for l = m … lmax."""
    q = {m: splat(1.0), m + 1: z}
    for l in range(m + 2, lmax + 1):
        q[l] = z * q[l - 1] - q[l - 2] * (((l - 1) ** 2 - m**2) / (4 * (l - 1) ** 2 - 1))
    return q


def _azimuths(x: Vec, y: Vec, lmax: int) -> dict[int, Vec]:
    """Return Re (x + iy)^m under m, and Im (x + iy)^m under -m."""
    parts = {0: splat(1.0), 1: x, -1: y}
    for m in range(1, lmax):
        parts[m + 1] = parts[m] * x - parts[-m] * y
        parts[-m - 1] = parts[m] * y + parts[-m] * x
    return parts


def _channels(shape: Shape, radial: Any, at: int, l: int) -> list[Vec]:
    return [load(radial, at + shape.column(l, n) * LANES) for n in range(shape.channels[l])]


@traced
def add_moments(
    shape: Shape, directions: Any, radial: Any, row: int, moments: Any, at: int
) -> None:
    """a_nlm += R_nl(r) Q_l|m|(ẑ) × azimuth_m(x̂, ŷ), for `TOGETHER` rows from `row`."""
    rows = [row + k for k in range(TOGETHER)]
    units = [load3(directions, k * DIRECTION) for k in rows]
    azimuths = [_azimuths(x, y, shape.lmax) for x, y, _ in units]
    legendre = [[_legendre(z, m, shape.lmax) for m in range(shape.lmax + 1)] for _, _, z in units]
    for l in range(shape.lmax + 1):
        channels = [_channels(shape, radial, k * _row(shape), l) for k in rows]
        for m in range(-l, l + 1):
            harmonics = [q[abs(m)][l] * part[m] for q, part in zip(legendre, azimuths, strict=True)]
            for n in range(shape.channels[l]):
                place = at + shape.moment(l, m, n) * LANES
                moment = load(moments, place)
                for harmonic, own in zip(harmonics, channels, strict=True):
                    moment += own[n] * harmonic
                store(moments, place, moment)


@traced
def bond_gradient(
    shape: Shape, directions: Any, radial: Any, slopes: Any, row: int, adjoints: Any, at: int
) -> Vec3:
    """Return ∂E/∂(bond vector) = Σ_nlm (∂E/∂a_nlm) ∇(R_nl Q_lm azimuth_m) for one row, eV/Å."""
    x, y, z = load3(directions, row * DIRECTION)
    azimuths = _azimuths(x, y, shape.lmax)
    legendre = [_legendre(z, m, shape.lmax) for m in range(shape.lmax + 2)]
    by_r = by_x = by_y = by_z = _nothing()
    for size in range(shape.lmax + 1):
        forget_loads()
        orders = sorted({size, -size})
        by_azimuth, along_r, along_z = (dict.fromkeys(orders, _nothing()) for _ in range(3))
        for l in (l for l in range(size, shape.lmax + 1) if shape.channels[l]):
            values = _channels(shape, radial, row * _row(shape), l)
            derivatives = _channels(shape, slopes, 0, l)
            for m in orders:
                first = at + shape.moment(l, m, 0) * LANES
                adjoint = [load(adjoints, first + n * LANES) for n in range(len(values))]
                by_harmonic = dot(adjoint, values)
                by_azimuth[m] += by_harmonic * legendre[size][l]
                along_r[m] += dot(adjoint, derivatives) * legendre[size][l]
                if size < l:  # dQ_lm/dz = (l - m) Q_l,m+1
                    along_z[m] += by_harmonic * (legendre[size + 1][l] * float(l - size))
        for m in orders:
            by_r += along_r[m] * azimuths[m]
            by_z += along_z[m] * azimuths[m]
        if size > 0:  # d(x + iy)^m = m (x + iy)^(m-1) (dx + i dy)
            real, imaginary = azimuths[size - 1], azimuths[1 - size] if size > 1 else splat(0.0)
            by_x += (by_azimuth[size] * real + by_azimuth[-size] * imaginary) * float(size)
            by_y += (by_azimuth[-size] * real - by_azimuth[size] * imaginary) * float(size)
    # Only the part of ∂E/∂r̂ that lies across the bond turns it.
    per_r = load(directions, row * DIRECTION + 3 * LANES)
    along = by_r - dot((by_x, by_y, by_z), (x, y, z)) * per_r
    return along * x + by_x * per_r, along * y + by_y * per_r, along * z + by_z * per_r


def _nothing() -> Vec:
    """Start a sum with -0, the one value that the compiler need not really add."""
    return splat(-0.0)
