"""The file of the descriptor "novelty". For an atom of element a, in the moments of `basis`:

v_km = Σ_c M_akc A_c,l(k),m      q_k = v_k0 if l(k) = 0, or else √(Σ_m v_km² + s²)
g_j = |W_j (q - q̄_j)| for each kind j of that element      g = (Σ_j g_j⁻¹⁶)^(-1/16)

The layers of flat surfaces have such a g′ of their own, over a longer range. It counts only for an
atom that the crystals do not accept: as g goes through `HAND_OVER`, it turns into the lesser one.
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
HAND_OVER = 0.9, 1.1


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
    defects: tuple[int, ...] = ()  # the kinds that are beside a common defect
    layers: "NoveltyFile | None" = None  # an element may have no kind in it
    text: str = field(default="", compare=False)


class _StoredNovelty(msgspec.Struct, omit_defaults=True):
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
    defects: list[int] = []
    layers: "_StoredNovelty | None" = None


def novelty_text(file: NoveltyFile) -> str:
    return FORMAT.text(_stored(file))


def _stored(file: NoveltyFile) -> _StoredNovelty:
    basis = float(file.basis.inner), float(file.basis.cutoff), list(file.basis.channels)
    features = list(file.degrees), file.mixing.tolist(), float(file.softness)
    bulk = file.means.tolist(), file.whitening.tolist(), list(file.kinds)
    layers = _stored(file.layers) if file.layers else None
    return _StoredNovelty(list(file.elements), *basis, *features, *bulk, list(file.defects), layers)


def parse_novelty(path: Path, text: str) -> NoveltyFile:
    return FORMAT.parse(path, text, _StoredNovelty, lambda stored: _checked(stored, text))


def _checked(stored: _StoredNovelty, text: str, is_layers: bool = False) -> NoveltyFile:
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
    if not (set(kinds) == set(elements) or (is_layers and set() < set(kinds) < set(elements))):
        raise ValueError(f"its kinds are of {sorted(set(kinds))[:10]}, not of its elements")
    means = table("means", stored.means, len(kinds), len(degrees))
    whitening = table("whitening", stored.whitening, len(kinds), len(degrees), len(degrees))
    if not set(stored.defects) <= set(range(len(kinds))):
        raise ValueError(f"its defects are {stored.defects[:10]}, of {len(kinds)} kinds")
    if stored.layers and (is_layers or stored.layers.elements != stored.elements):
        raise ValueError("its layers have other elements, or layers of their own")
    layers = _checked(stored.layers, "", is_layers=True) if stored.layers else None
    features = tuple(degrees), mixing, stored.softness
    return NoveltyFile(
        elements, basis, *features, kinds, means, whitening, tuple(stored.defects), layers, text
    )


def novelty_of(part: Part) -> NoveltyFile:
    assert isinstance(part, PartWithSource)
    return _parsed(part.path, part.source)


@lru_cache(4)  # a calibration sets up a thousand structures
def _parsed(path: str, text: str) -> NoveltyFile:
    return parse_novelty(Path(path), text)
