"""Factorise the monomials, so that the kernels need few operations and no gathers."""

from typing import NamedTuple

import numpy as np

from apserver.models.ace.monomials import NONE, Monomials
from apserver.models.centres.shape import FIRST_RANK_ONE_CHANNEL, Shape
from apserver.runtime.arrays import Floats, Ints

WIDTH = 4
PROPORTIONAL = 13  # decimals to which two blocks of coefficients must agree after scaling


class Polynomial(NamedTuple):
    """The factorised densities of each species.

    ρ_p = Σ_bundles Σ_rows (Σ_terms γ v[left] v[right]) Σ_k c_pk v[first + k]
    """

    product_bounds: Ints  # (species + 1,)
    products: Ints  # (products, 2) two earlier values
    bundle_bounds: Ints  # (species + 1,)
    bundles: Ints  # (bundles, 3) first moment, first row, end of rows
    term_bounds: Ints  # (rows + 1,)
    terms: Ints  # (terms, 2) left, right
    scales: Floats  # (terms,) γ
    coefficients: Floats  # (pairs of densities, rows, 2, WIDTH) c


class _Blocks(NamedTuple):
    """The monomials that differ in one factor alone, within a bundle, sorted by bundle."""

    firsts: Ints  # (blocks,) first moment of the bundle
    others: Ints  # (blocks, highest rank) the other factors, then NONE
    coefficients: Floats  # (blocks, densities, WIDTH)


class _ProportionalBlocks(NamedTuple):
    """The sets of proportional blocks, by bundle and then the shortest first."""

    firsts: Ints  # (rows,)
    sizes: Ints  # (rows,) number of terms
    coefficients: Floats  # (rows, densities, WIDTH)
    others: Ints  # (terms, highest rank)
    scales: Floats  # (terms,)


def build_polynomial(by_species: list[Monomials], shape: Shape, densities: int) -> Polynomial:
    starts = np.array(_bundle_starts(shape, densities, len(by_species)))
    rows = [_merge_proportional(_bundle(monomials, starts)) for monomials in by_species]
    prefixes = [_Prefixes(len(starts)) for _ in rows]
    terms = [own.terms(part.others) for own, part in zip(prefixes, rows, strict=True)]
    bundles, done = [], 0
    for part in rows:
        firsts, places, counts = np.unique(part.firsts, return_index=True, return_counts=True)
        bundles.append(
            np.column_stack([firsts * shape.lanes, done + places, done + places + counts])
        )
        done += len(part.firsts)
    products = [product for own in prefixes for product in own.products]
    coefficients = np.concatenate([part.coefficients for part in rows]).reshape(done, -1, 2, WIDTH)
    return Polynomial(
        _bounds([len(own.products) for own in prefixes]),
        np.array(products, np.int32).reshape(-1, 2) * np.int32(shape.lanes),
        _bounds([len(own) for own in bundles]),
        np.concatenate(bundles).astype(np.int32),
        _bounds(np.concatenate([part.sizes for part in rows])),
        (np.concatenate(terms) * shape.lanes).astype(np.int32),
        np.concatenate([part.scales for part in rows]),
        np.ascontiguousarray(coefficients.transpose(1, 0, 2, 3)),
    )


def _bounds(sizes: Ints | list[int]) -> Ints:
    return np.append(0, np.cumsum(sizes)).astype(np.int32)


def _bundle_starts(shape: Shape, densities: int, species_count: int) -> list[int]:
    """Return the first moment of the bundle that each moment is in."""
    plain_sums = FIRST_RANK_ONE_CHANNEL + densities
    runs = [plain_sums, shape.channels[0] - plain_sums]
    runs += [count for l, count in enumerate(shape.channels) if l for _ in range(2 * l + 1)]
    starts: list[int] = []
    for run in runs * species_count:
        starts += [len(starts) + k // WIDTH * WIDTH for k in range(run)]
    return starts


def _bundle(monomials: Monomials, starts: Ints) -> _Blocks:
    factors, coefficients = monomials
    own = np.where(factors == NONE, NONE, starts[factors])
    sharing = sum((own == column[:, None]).astype(np.int8) for column in own.T)
    # A factor that shares its bundle with no other meets every n, which fills the block.
    chosen = np.argmin(np.where(factors == NONE, factors.shape[1] + 1, sharing), axis=1)
    each = np.arange(len(factors))
    following = np.column_stack([factors[:, 1:], np.full(len(factors), NONE)])
    others = np.where(np.arange(factors.shape[1]) < chosen[:, None], factors, following)
    firsts = own[each, chosen]
    leaders, block_of = _distinct(np.column_stack([firsts, others]))
    blocks = np.zeros((len(leaders), coefficients.shape[1], WIDTH))
    blocks[block_of, :, factors[each, chosen] - firsts] = coefficients
    order = np.argsort(firsts[leaders], kind="stable")
    return _Blocks(firsts[leaders[order]], others[leaders[order]], blocks[order])


def _merge_proportional(blocks: _Blocks) -> _ProportionalBlocks:
    flat = blocks.coefficients.reshape(len(blocks.firsts), -1)
    scales = flat[np.arange(len(flat)), np.abs(flat).argmax(axis=1)]
    values = blocks.coefficients / scales[:, None, None]
    keys = values.reshape(flat.shape).round(PROPORTIONAL) + 0.0  # without negative zeros
    leaders, row_of = _distinct(np.column_stack([blocks.firsts, keys.view(np.int64)]))
    firsts, sizes = blocks.firsts[leaders], np.bincount(row_of)
    order = np.lexsort([sizes, firsts])
    terms = np.argsort(np.argsort(order)[row_of], kind="stable")
    return _ProportionalBlocks(
        firsts[order], sizes[order], values[leaders[order]], blocks.others[terms], scales[terms]
    )


def _distinct(rows: Ints) -> tuple[Ints, Ints]:
    """Return where each distinct row first stands, ascending, and which of them each row is."""
    whole = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]
    _, places, kinds = np.unique(whole, return_index=True, return_inverse=True)
    order = np.argsort(places)
    return places[order], np.argsort(order)[kinds]


class _Prefixes:
    """The place in v of each product of moments, after those that it is made from."""

    def __init__(self, moments: int) -> None:
        self._one = moments
        self._places: dict[tuple[int, ...], int] = {(): moments}
        self.products: list[tuple[int, int]] = []

    def terms(self, others: Ints) -> Ints:
        """Return (terms, 2): the places of the product of all factors but the last, and of that."""
        each, last = np.arange(len(others)), np.count_nonzero(others != NONE, axis=1) - 1
        right = np.where(last < 0, self._one, others[each, last])
        leading = others.copy()
        leading[each, last] = NONE
        leaders, kinds = _distinct(leading)
        left = [self.index(tuple(row[: row.index(NONE)])) for row in leading[leaders].tolist()]
        return np.column_stack([np.array(left)[kinds], right])

    def index(self, factors: tuple[int, ...]) -> int:
        if len(factors) == 1:
            return factors[0]
        if factors not in self._places:
            self.products.append((self.index(factors[:-1]), factors[-1]))
            self._places[factors] = self._one + len(self.products)
        return self._places[factors]
