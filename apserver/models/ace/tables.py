"""Turn an ACE file into the arrays that the kernels read."""

from itertools import product
from typing import NamedTuple

import numpy as np

from apserver.geometry.placement import OVERLAP
from apserver.models.ace.monomials import expand
from apserver.models.ace.polynomial import Polynomial, build_polynomial
from apserver.models.ace.radial import radial_functions
from apserver.models.ace.spec import AceFile, Bond, Function, JuliaBond, broken
from apserver.models.centres.pieces import ACCURACIES, Pieces, fit_pieces, in_columns
from apserver.models.centres.shape import FIRST_RANK_ONE_CHANNEL, Shape
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.process import collector_paused
from apserver.runtime.simd.cpu import native_lanes

_COMPLEX_STEP = 1e-40  # Å


class RadialTable(NamedTuple):
    """The compressed radial functions of all bonds."""

    values: Floats  # (pieces, column vectors, terms, lanes); piece 0 is zero
    centres: Floats  # (pieces,) Å
    piece_of: Ints  # the piece for each step of each bond, one bond after another
    steps: Floats  # (a, b, 3) steps in one Å, number of steps, and first place in `piece_of`


class Embeddings(NamedTuple):
    """The embeddings and the inner cutoffs of all species."""

    terms: Floats  # (a, densities, 2) weight and exponent; padding has no weight
    shifted: Ints  # (a,) 1 for FinnisSinclairShiftedScaled
    isolated: Floats  # (a,) E0, eV
    core: Floats  # (a, 2) where the core energy has turned the embedding off, and the width, eV
    inner: Floats  # (a, b, 2) inner radius and width, Å
    zbl: bool


class AceTables(NamedTuple):
    """All that the kernels read of an ACE."""

    radial: RadialTable
    polynomial: Polynomial
    embeddings: Embeddings
    cutoffs: Floats  # (a,) the longest of each species of centre, Å
    moments: int  # for each species of neighbour


@collector_paused()
@np.errstate(all="ignore")  # what is not finite is refused, here or in the result that uses it
def build_tables(
    file: AceFile, chosen: list[int], is_single: bool = False, lanes: int | None = None
) -> tuple[Shape, AceTables]:
    """Keep the chosen elements of a file, in that order."""
    functions = [_among(file.functions[a], chosen) for a in chosen]
    densities = max(1, *(len(file.embeddings[a].terms) for a in chosen))
    densities += densities % 2  # the kernels take them in pairs
    channels = _channels([function for own in functions for function in own], densities)
    shape = Shape(lanes or native_lanes(is_single), channels, is_single)
    monomials = [expand(own, shape, len(chosen), densities) for own in functions]
    return shape, AceTables(
        _radial_table(file, chosen, functions, shape, densities),
        build_polynomial(monomials, shape, densities),
        _embeddings(file, chosen, densities),
        longest_cutoffs(file, chosen),
        shape.moments,
    )


def longest_cutoffs(file: AceFile, chosen: list[int]) -> Floats:
    return np.array([max(file.bonds[a, b].cutoff for b in chosen) for a in chosen])


def _among(functions: list[Function], chosen: list[int]) -> list[Function]:
    """Drop the functions that need an absent element, which are zero, and renumber the rest."""
    present, places = set(chosen), np.zeros(max(chosen) + 1, np.int64)
    places[chosen] = np.arange(len(chosen))
    return [
        Function(places[f.species], f.n, f.l, f.m, f.coefficients)
        for f in functions
        if present.issuperset(f.species.tolist())
    ]


def _channels(functions: list[Function], densities: int) -> tuple[int, ...]:
    used = {0: 0}
    for function in functions:
        if len(function.n) > 1:
            for n, l in zip(function.n.tolist(), function.l.tolist(), strict=True):
                used[l] = max(used.get(l, 0), n + 1)
    used[0] += FIRST_RANK_ONE_CHANNEL + densities
    return tuple(used.get(l, 0) for l in range(max(used) + 1))


def _radial_table(
    file: AceFile, chosen: list[int], functions: list[list[Function]], shape: Shape, densities: int
) -> RadialTable:
    columns = shape.column_vectors * shape.lanes
    coefficients: list[Floats] = [np.zeros((1, shape.terms, columns))]
    centres: list[Floats] = [np.zeros(1)]
    piece_of: list[Ints] = []
    steps = np.empty((len(chosen), len(chosen), 3))
    for a, b in product(range(len(chosen)), repeat=2):
        rank_one = np.zeros((file.basis_size, densities))
        for function in functions[a]:
            if len(function.n) == 1 and function.species[0] == b:
                rank_one[function.n[0], : function.coefficients.shape[1]] += function.coefficients[
                    0
                ]
        bond = file.bonds[chosen[a], chosen[b]]
        count = file.table_steps(bond)
        pieces = _bond_pieces(file, chosen[a], chosen[b], count, rank_one, shape)
        own = np.searchsorted(pieces.starts, np.arange(count), "right") - 1
        own = np.where(own < 0, 0, own + sum(map(len, centres)))
        steps[a, b] = count / bond.cutoff, count, sum(map(len, piece_of))
        piece_of.append(np.append(own, 0))
        coefficients.append(pieces.coefficients)
        centres.append(pieces.centres)
    return RadialTable(
        in_columns(np.concatenate(coefficients), shape.lanes, shape.is_single),
        np.concatenate(centres),
        np.concatenate(piece_of).astype(np.int32),
        steps,
    )


def _bond_pieces(
    file: AceFile, a: int, b: int, count: int, rank_one: Floats, shape: Shape
) -> Pieces:
    """Sample every channel of one bond at the nodes of its table, and fit pieces to that."""
    bond = file.bonds[a, b]
    # The format fixes this very expression: its rounding decides if the last node is zeroed.
    step = 1 / (count / bond.cutoff)
    r = step * np.maximum(np.arange(count + 1), 1) + 1j * _COMPLEX_STEP
    if isinstance(bond, JuliaBond):
        r[-1] -= 1e-12
    used = [shape.channels[0] - FIRST_RANK_ONE_CHANNEL - rank_one.shape[1], *shape.channels[1:]]
    radial = radial_functions(file, a, b, r, (max(used), len(used)))
    channels = [radial.core[:, None], radial.basis @ rank_one]
    channels += [radial.contracted[:, :size, l] for l, size in enumerate(used)]
    channels.append(np.zeros((len(r), -sum(shape.channels) % shape.lanes), np.complex128))
    table = np.concatenate(channels, axis=1)
    first = max(1, int(OVERLAP / step) - 1)
    if not np.isfinite(table[first:]).all():
        name = f"{file.elements[a]}-{file.elements[b]}"
        raise broken(
            file.path, f"the parameters of the {name} bond give no finite radial functions"
        )
    values, slopes = table.real, table.imag * (step / _COMPLEX_STEP)
    accuracy, inner = ACCURACIES[shape.is_single], slice(first + 1)  # which only a cascade reaches
    both = (
        fit_pieces(values[inner], slopes[inner], step, 0, accuracy),
        fit_pieces(values, slopes, step, first, accuracy),
    )
    return Pieces._make(np.concatenate(parts) for parts in zip(*both, strict=True))


def _embeddings(file: AceFile, chosen: list[int], densities: int) -> Embeddings:
    embeddings = [file.embeddings[a] for a in chosen]
    terms = np.tile([0.0, 1.0], (len(chosen), densities, 1))
    for padded, embedding in zip(terms, embeddings, strict=True):
        padded[: len(embedding.terms)] = embedding.terms
    inner = np.zeros((len(chosen), len(chosen), 2))
    for a, b in product(range(len(chosen)), repeat=2):
        if isinstance(bond := file.bonds[chosen[a], chosen[b]], Bond):
            inner[a, b] = bond.inner_radius, bond.inner_width
    return Embeddings(
        terms,
        np.array([e.name == "FinnisSinclairShiftedScaled" for e in embeddings], np.int32),
        file.isolated_energies[chosen],
        np.array([(e.core_cutoff, e.core_width) for e in embeddings]),
        inner,
        file.inner_cutoff == "zbl",
    )
