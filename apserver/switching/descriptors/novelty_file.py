"""The file of the descriptor "novelty". For an atom of element a, in the moments of `basis`:

v_km = Σ_c M_akc A_c,l(k),m      q_k = v_k0 if l(k) = 0, or else √(Σ_m v_km² + s²)
g_j = |W_j (q - q̄_j)| for each kind j of that element      g = (Σ_j g_j⁻¹⁶)^(-1/16)
"""

from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import msgspec

from apserver.formats.stored import StoredFormat, distinct_elements, table
from apserver.models.triplets.basis import Channel, MomentBasis
from apserver.runtime.arrays import Floats
from apserver.switching.settings import Part, PartWithSource

FORMAT = StoredFormat("apserver novelty", 2, "switching.novelty")
MOST_FEATURES = 500


@dataclass(frozen=True)
class NoveltyFile:
    """The descriptor "novelty", as its file has it."""

    elements: tuple[str, ...]
    basis: MomentBasis
    degrees: tuple[int, ...]  # l(k)
    mixing: Floats  # (a, k, c) M; it is 0 for a channel that lacks l(k)
    softness: float  # s, which rounds the tip of each norm
    kinds: tuple[str, ...]  # the element of each kind of surroundings j
    means: Floats  # (j, k) q̄
    whitening: Floats  # (j, k, k) W
    text: str = field(default="", compare=False)


class _StoredNovelty(msgspec.Struct):
    """The keys of a novelty file."""

    elements: list[str]
    inner: float
    cutoff: float
    channels: list[Channel]
    degrees: list[int]
    mixing: list[list[list[float]]]
    softness: float
    means: list[list[float]]
    whitening: list[list[list[float]]]
    kinds: list[str] | None = None  # version 1 has one for each element


def novelty_text(file: NoveltyFile) -> str:
    basis = float(file.basis.inner), float(file.basis.cutoff), list(file.basis.channels)
    features = list(file.degrees), file.mixing.tolist(), float(file.softness)
    bulk = file.means.tolist(), file.whitening.tolist(), list(file.kinds)
    return FORMAT.text(_StoredNovelty(list(file.elements), *basis, *features, *bulk))


def parse_novelty(path: Path, text: str) -> NoveltyFile:
    return FORMAT.parse(path, text, _StoredNovelty, lambda stored: _checked(stored, text))


def _checked(stored: _StoredNovelty, text: str) -> NoveltyFile:
    elements, degrees = distinct_elements(stored.elements), stored.degrees
    count, basis = len(elements), MomentBasis(stored.inner, stored.cutoff, tuple(stored.channels))
    basis.check(count)
    if not 0 < len(degrees) <= MOST_FEATURES or min(degrees) < 0 or max(degrees) > basis.degree:
        raise ValueError(f"its degrees are {degrees[:30]}")
    if not stored.softness > 1e-100:
        raise ValueError(f"its softness is {stored.softness}")
    mixing = table("mixing", stored.mixing, count, len(degrees), len(basis.channels))
    for k, l in enumerate(degrees):
        if not set(mixing[:, k].nonzero()[1]) <= set(basis.having(l)):
            raise ValueError(f"feature {k} mixes a channel that has no moments of degree {l}")
    kinds = elements if stored.kinds is None else tuple(stored.kinds)
    if set(kinds) != set(elements):
        raise ValueError(f"its kinds are of {sorted(set(kinds))[:10]}, not of its elements")
    means = table("means", stored.means, len(kinds), len(degrees))
    whitening = table("whitening", stored.whitening, len(kinds), len(degrees), len(degrees))
    return NoveltyFile(
        elements, basis, tuple(degrees), mixing, stored.softness, kinds, means, whitening, text
    )


def novelty_of(part: Part) -> NoveltyFile:
    assert isinstance(part, PartWithSource)
    return _parsed(part.path, part.source)


@lru_cache(4)  # a calibration sets up a thousand structures
def _parsed(path: str, text: str) -> NoveltyFile:
    return parse_novelty(Path(path), text)
