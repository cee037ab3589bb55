"""From a vector of centres' moments to their energies, and back, in float64.

q_d = Σ_terms c a a a a,    h = tanh(W q - b) once or twice,    E = w · h + E⁰ + Σ_j V
"""

from typing import Any, NamedTuple

from apserver.models.centres.batch import CentreScratch, moment_count
from apserver.models.centres.shape import CORE_CHANNEL, Shape
from apserver.models.nep.invariants import DescriptorTerms
from apserver.models.nep.tables import ROWS, NepTables, Perceptrons
from apserver.runtime.arrays import Floats
from apserver.runtime.jit import helper, inner
from apserver.runtime.simd.lanes import (
    Vec4,
    add_to,
    empty_as,
    lanes_of,
    load,
    maximum,
    minimum,
    splat,
    splat_as,
    store,
    store_each,
)
from apserver.runtime.simd.tracing import in_lanes, traced
from apserver.runtime.simd.values import Vec

SATURATED, HALVINGS = 20.0, 5  # tanh is ±1 beyond the first, to rounding


class Signals(NamedTuple):
    """The scratch for the network. It is flat, with the lane fastest."""

    moments: Floats  # a, and then 1
    by_moments: Floats  # ∂(w E)/∂a
    layers: Floats  # (layers + 1, width, lanes) q, and each h
    slopes: Floats  # the same, of ∂(w E)/∂q and ∂(w E)/∂h


@helper
def new_signals(shape: Shape, tables: NepTables) -> Signals:
    like, (_, layers, width) = in_lanes(shape, tables.cutoffs), tables.perceptrons.biases.shape
    moments, signals = moment_count(shape) + 1, (layers + 1) * width
    return Signals(
        empty_as(like, moments * lanes_of(like)),
        empty_as(like, moments * lanes_of(like)),
        empty_as(like, signals * lanes_of(like)),
        empty_as(like, signals * lanes_of(like)),
    )


@inner
def find_energies(tables: NepTables, species: int, batch: CentreScratch, work: Signals) -> None:
    """Find each E_i, and ∂(w_i E_i)/∂a in the batch's `by_moments`."""
    lanes, network = lanes_of(work.moments), tables.perceptrons
    weights, energies = (
        in_lanes(work.moments, batch.weights),
        in_lanes(work.moments, batch.energies),
    )
    _find_descriptors(tables.invariants, network.sizes[0], work)
    energy = _forward(network, species, work) + load(work.moments, CORE_CHANNEL * lanes)
    store(energies, 0, energy)
    _backward(network, species, load(weights, 0), work)
    _reverse_descriptors(tables.invariants, work)
    store(work.by_moments, CORE_CHANNEL * lanes, load(weights, 0))
    for at in range(0, len(work.moments) - lanes, lanes):
        store(batch.by_moments, at, load(work.by_moments, at))


@inner
def _find_descriptors(invariants: DescriptorTerms, count: int, work: Signals) -> None:
    lanes = lanes_of(work.moments)
    store(work.moments, len(work.moments) - lanes, 1.0)
    for d in range(count):
        q = splat_as(work.moments, 0.0)
        for term in range(invariants.bounds[d], invariants.bounds[d + 1]):
            a, b, c, e = _factors(invariants.factors, term, work.moments)
            q = q + (a * b) * (c * e) * invariants.coefficients[term]
        store(work.layers, d * lanes, q)


@inner
def _reverse_descriptors(invariants: DescriptorTerms, work: Signals) -> None:
    lanes = lanes_of(work.moments)
    for at in range(0, len(work.by_moments), lanes):
        store(work.by_moments, at, 0.0)
    for d in range(len(invariants.bounds) - 1):
        by_q = load(work.slopes, d * lanes)
        for term in range(invariants.bounds[d], invariants.bounds[d + 1]):
            by_term = by_q * invariants.coefficients[term]
            _reverse_term(by_term, invariants.factors, term, work.moments, work.by_moments)


@traced
def _factors(factors: Any, term: int, moments: Any) -> Vec4:
    a, b, c, d = (load(moments, factors[4 * term + k] * lanes_of(moments)) for k in range(4))
    return a, b, c, d


@traced
def _reverse_term(by_term: Vec, factors: Any, term: int, moments: Any, by_moments: Any) -> None:
    a, b, c, d = _factors(factors, term, moments)
    by_ab, by_cd = by_term * c * d, by_term * a * b
    for k, slope in enumerate((by_ab * b, by_ab * a, by_cd * d, by_cd * c)):
        add_to(by_moments, factors[4 * term + k] * lanes_of(moments), slope)


@inner
def _forward(network: Perceptrons, species: int, work: Signals) -> Vec:
    """Return w · h + E⁰."""
    lanes, (_, layers, width) = lanes_of(work.layers), network.biases.shape
    for layer in range(layers):
        at, inputs, outputs = layer * width * lanes, network.sizes[layer], network.sizes[layer + 1]
        to = at + width * lanes
        _multiply(network.weights[species, layer], outputs, inputs, work.layers, at, to)
        for k in range(outputs):
            x = load(work.layers, to + k * lanes) - network.biases[species, layer, k]
            store(work.layers, to + k * lanes, _tanh(x))
    energy = splat_as(work.layers, network.isolated[species])
    for k in range(network.sizes[-1]):
        energy += load(work.layers, (layers * width + k) * lanes) * network.outputs[species, k]
    return energy


@inner
def _backward(network: Perceptrons, species: int, weights: Vec, work: Signals) -> None:
    lanes, (_, layers, width) = lanes_of(work.layers), network.biases.shape
    for k in range(network.sizes[-1]):
        store(work.slopes, (layers * width + k) * lanes, weights * network.outputs[species, k])
    for layer in range(layers - 1, -1, -1):
        to, inputs, outputs = layer * width * lanes, network.sizes[layer], network.sizes[layer + 1]
        first = to + width * lanes
        for at in range(first, first + outputs * lanes, lanes):
            h = load(work.layers, at)
            store(work.slopes, at, load(work.slopes, at) * (1.0 - h * h))
        _multiply(network.transposed[species, layer], inputs, outputs, work.slopes, first, to)


@inner
def _multiply(matrix: Floats, rows: int, columns: int, signals: Floats, at: int, to: int) -> None:
    """Multiply the vectors from `at` by a matrix (width / 4, width, 4), four rows at a time."""
    lanes, zero = lanes_of(signals), splat_as(signals, 0.0)
    for block in range((rows + ROWS - 1) // ROWS):
        sums, start = (zero, zero, zero, zero), block * matrix.shape[1] * ROWS
        for k in range(columns):
            sums = _add_column(sums, load(signals, at + k * lanes), matrix, start + k * ROWS)
        store_each(signals, to + block * ROWS * lanes, sums)


@traced
def _add_column(sums: Vec4, x: Vec, matrix: Any, at: int) -> Vec4:
    a, b, c, d = (each + x * matrix[at + k] for k, each in enumerate(sums))
    return a, b, c, d


@traced
def _tanh(x: Vec) -> Vec:
    """Lambert's continued fraction for a small angle, which is then doubled. It divides once."""
    y = maximum(minimum(x, SATURATED), -SATURATED) * 2.0**-HALVINGS
    square = y * y
    # As p / q, it is 1 + y² / (3 + y² / (5 + ...)). Each level is divided by its number.
    p, q = square * (1 / (13 * 15)) + 1.0, splat(1.0)
    for odd in range(11, 0, -2):
        p, q = p + square * q * (1 / (odd * (odd + 2))), p
    sine, cosine = y * q, p
    for _ in range(HALVINGS):
        sine, cosine = sine * cosine * 2.0, sine * sine + cosine * cosine
    return sine / cosine
