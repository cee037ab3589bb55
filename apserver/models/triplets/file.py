"""The file of a model of pairs and triplets. For an atom i of element a, in eV and Å:

    E_i = E⁰_a + Σ_j φ_ab(r_ij) + Σ_t (c_at + c′_at (ρ_i - ρ⁰)) P_it

A term t = (l, c, c′) is P_it = Σ_m A_clm A_c′lm, in the moments of `basis`, and ρ_i is A_000.
"""

from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from apserver.formats.stored import StoredFormat, distinct_elements, table
from apserver.models.splines import Knots
from apserver.models.triplets.basis import LARGEST_CUTOFF, Channel, MomentBasis
from apserver.runtime.arrays import Floats

FORMAT = StoredFormat("apserver triplets", 1, "the name in the configuration")

Term = tuple[int, int, int]


@dataclass(frozen=True)
class TripletsFile:
    """A model of pairs and triplets, as its file has it."""

    elements: tuple[str, ...]
    isolated: Floats  # (a,) E⁰
    knots: Knots  # from 0
    pair: Floats  # (a, b, intervals) φ, of which the atom a gets the whole
    basis: MomentBasis
    density: float  # ρ⁰
    terms: tuple[Term, ...]
    coefficients: Floats  # (a, terms, 2) c and c′
    source: str = ""  # what it was fitted to
    fitted_to: dict[str, str] = field(default_factory=dict)  # digests of "precise" and "novelty"

    @property
    def reach(self) -> float:
        return max(self.knots.cutoff, self.basis.cutoff)


class _StoredTriplets(msgspec.Struct):
    """The keys of a triplets file."""

    source: str
    elements: list[str]
    e0: list[float]
    pair_cutoff: float
    pair: list[list[list[float]]]
    inner: float
    cutoff: float
    channels: list[Channel]
    density: float
    terms: list[Term]
    coefficients: list[list[list[float]]]
    fitted_to: dict[str, str] = {}


def looks_like_triplets(text: str) -> bool:
    return f'"{FORMAT.name}"' in text


def triplets_text(file: TripletsFile) -> str:
    stored = _StoredTriplets(
        file.source,
        list(file.elements),
        file.isolated.tolist(),
        float(file.knots.cutoff),
        file.pair.tolist(),
        float(file.basis.inner),
        float(file.basis.cutoff),
        list(file.basis.channels),
        float(file.density),
        list(file.terms),
        file.coefficients.tolist(),
        file.fitted_to,
    )
    return FORMAT.text(stored)


def parse_triplets(path: Path, text: str) -> TripletsFile:
    return FORMAT.parse(path, text, _StoredTriplets, _checked)


def _checked(stored: _StoredTriplets) -> TripletsFile:
    elements = distinct_elements(stored.elements)
    count, basis = len(elements), MomentBasis(stored.inner, stored.cutoff, tuple(stored.channels))
    basis.check(count)
    if not 0 < stored.pair_cutoff <= LARGEST_CUTOFF:
        raise ValueError(f"its pair_cutoff is {stored.pair_cutoff} Å")
    for l, *channels in stored.terms:
        if l < 0 or not set(channels) <= set(basis.having(l)):
            raise ValueError(f"it has no moments for the term {[l, *channels]}")
    pair = table("pair", stored.pair, count, count, -1)
    return TripletsFile(
        elements,
        table("e0", stored.e0, count),
        Knots(0.0, stored.pair_cutoff, pair.shape[-1]),
        pair,
        basis,
        stored.density,
        tuple(stored.terms),
        table("coefficients", stored.coefficients, count, len(stored.terms), 2),
        stored.source,
        stored.fitted_to,
    )
