"""Turn the chosen elements of a NEP file into the arrays that the kernels read."""

from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers
from numpy.polynomial.chebyshev import chebvander

from apserver.models.centres.pieces import ACCURACIES, fit_function, in_columns
from apserver.models.centres.shape import Shape
from apserver.models.nep.file import NepFile
from apserver.models.nep.invariants import DescriptorTerms, invariants_of
from apserver.runtime.arrays import Array, Floats, Ints
from apserver.runtime.simd.cpu import native_lanes

STEPS = 512  # in which a bond's length finds its piece, or one just before it
ROWS = 4  # of a matrix, whose sums are kept in registers
SHORTEST = 1e-3  # Å; closer atoms are refused
COULOMB, PER_BOHR = 14.399645, 2.134563  # eV Å, and the 1 / 0.46848 Å of ZBL's screening length
# The networks are steep in their inputs, so the pieces are finer than an ACE's.
SLOPES = 3e-9, 2e-6  # relative, in float64 and float32
_COMPLEX_STEP = 1e-40  # Å


class NepRadial(NamedTuple):
    """The radial functions of all bonds: half the ZBL term, the radial g_n and the angular g_n."""

    values: Floats  # (pieces, column vectors, terms, lanes); a bond's last piece is zero
    centres: Floats  # (pieces,) Å
    ends: Floats  # (pieces,) Å
    piece_of: Ints  # (a, b × STEPS) the piece in which each step starts
    per_distance: float  # steps in one Å


class Perceptrons(NamedTuple):
    """The network of each species. All layers are padded to one width."""

    sizes: Ints  # (layers + 1,) the descriptors, and each layer's neurons
    weights: Floats  # (a, layers, width / 4, width, 4); the first include the scales of q
    transposed: Floats  # the same
    biases: Floats  # (a, layers, width)
    outputs: Floats  # (a, neurons of the last layer) eV
    isolated: Floats  # (a,) eV


class NepTables(NamedTuple):
    """All that the kernels read of a NEP."""

    radial: NepRadial
    invariants: DescriptorTerms
    perceptrons: Perceptrons
    cutoffs: Floats  # (a, 2) the longest of each species of centre, and the longest angular one, Å


@np.errstate(all="ignore")  # what is not finite is refused in the result that uses it
def build_tables(file: NepFile, chosen: list[int], is_single: bool) -> tuple[Shape, NepTables]:
    """Keep the chosen elements of a file, in that order."""
    highest = max(file.lmax, *(l for degrees in [(1,), *file.many_body] for l in degrees))
    channels = 1 + file.radial.shape[2], *[file.angular.shape[2]] * highest
    shape = Shape(native_lanes(is_single), channels, is_single, shares_radial=True)
    among = np.ix_(chosen, chosen)
    reach = np.maximum(file.cutoffs[among].max(axis=2), file.zbl[among][..., 1]).max(axis=1)
    cutoffs = np.column_stack([reach, file.cutoffs[among][..., 1].max(axis=1)])
    return shape, NepTables(
        _radial_table(file, chosen, shape, float(reach.max())),
        invariants_of(shape, file.many_body, file.lmax),
        _perceptrons(file, chosen),
        cutoffs,
    )


def _radial_table(file: NepFile, chosen: list[int], shape: Shape, reach: float) -> NepRadial:
    accuracy = ACCURACIES[shape.is_single]._replace(of_slope=SLOPES[shape.is_single])
    bonds: list[tuple[Floats, Floats, Floats]] = []
    piece_of, step = [], reach / (STEPS - 1)
    for a, b in product(chosen, repeat=2):
        breaks = np.unique(np.maximum([0, *file.cutoffs[a, b], *file.zbl[a, b, :2]], SHORTEST))
        ends, centres, terms = fit_function(partial(_channels, file, a, b), breaks, accuracy)
        before = sum(len(bond[0]) for bond in bonds)
        piece_of.append(before + np.searchsorted(ends, step * (np.arange(STEPS) - 1e-6)))
        bonds.append(
            (np.append(ends, np.inf), np.append(centres, 0), np.vstack([terms, 0 * terms[:1]]))
        )
    ends, centres, terms = (np.concatenate(parts) for parts in zip(*bonds, strict=True))
    values = in_columns(terms, shape.lanes, shape.is_single)
    places = np.array(piece_of, np.int32).reshape(len(chosen), -1)
    return NepRadial(values, centres, ends, places, 1 / step)


def _channels(file: NepFile, a: int, b: int, distances: Floats) -> tuple[Floats, Floats]:
    """Return the values and the slopes (..., columns) of one bond."""
    r, (radial, angular) = distances + 1j * _COMPLEX_STEP, file.cutoffs[a, b]
    parts = [
        _half_zbl(r, file.zbl[a, b], *(atomic_numbers[file.elements[k]] for k in (a, b)))[
            ..., None
        ],
        _radial_functions(r, radial, file.radial[a, b]),
        _radial_functions(r, angular, file.angular[a, b]),
    ]
    table = np.concatenate(parts, axis=-1)
    return table.real, table.imag / _COMPLEX_STEP


def _radial_functions(r: Array, cutoff: float, coefficients: Floats) -> Array:
    """g_n = Σ_k c_nk ½ [T_k(2 (r / r_c - 1)² - 1) + 1] f_c(r)"""
    basis = chebvander(2 * (r / cutoff - 1) ** 2 - 1, coefficients.shape[1] - 1) + 1
    return np.asarray(basis @ coefficients.T / 2 * _fading(r, 0.0, cutoff)[..., None])


def _half_zbl(r: Array, parameters: Floats, z_a: int, z_b: int) -> Array:
    """V = Z_a Z_b e² / r Σ_k a_k exp(-b_k r / a) f_c(r), of which each atom has half."""
    x = r[..., None] * (z_a**0.23 + z_b**0.23) * PER_BOHR
    screening = np.exp(-x * parameters[3::2]) @ parameters[2::2]
    return np.asarray(COULOMB * z_a * z_b / (2 * r) * screening * _fading(r, *parameters[:2]))


def _fading(r: Array, inner: float, outer: float) -> Array:
    """1 up to `inner`, 0 from `outer`, and half a cosine between."""
    between = (1 + np.cos(np.pi * (r - inner) / (outer - inner))) / 2
    return np.where(r.real >= outer, 0, np.where(r.real < inner, 1, between))


def _perceptrons(file: NepFile, chosen: list[int]) -> Perceptrons:
    sizes = [len(file.scales), *(each.shape[1] for each in file.biases)]
    width = -(-max(sizes) // ROWS) * ROWS
    weights = np.zeros((len(chosen), len(file.biases), width, width))
    biases = np.zeros(weights.shape[:3])
    for layer, (inputs, outputs) in enumerate(pairwise(sizes)):
        weights[:, layer, :outputs, :inputs] = file.weights[layer][chosen]
        biases[:, layer, :outputs] = file.biases[layer][chosen]
    weights[:, 0, :, : sizes[0]] *= file.scales

    def in_blocks(matrices: Floats) -> Floats:
        blocks = matrices.reshape(*matrices.shape[:2], -1, ROWS, width)
        return np.ascontiguousarray(blocks.swapaxes(-1, -2))

    return Perceptrons(
        np.array(sizes),
        in_blocks(weights),
        in_blocks(weights.swapaxes(-1, -2)),
        biases,
        file.outputs[chosen],
        file.isolated[chosen],
    )
