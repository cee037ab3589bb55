"""Search every atom for the surroundings that are least like the rest, and like those seen."""

from collections import deque
from typing import NamedTuple

import numpy as np

from apserver.geometry.placement import Placement
from apserver.runtime.arrays import Floats, Ints, evenly
from apserver.setup.audit.invariants import Invariants

CHUNK = 256  # blocks at a time, which bounds the memory
CANDIDATES = 48
REMEMBERED = 32
RUN = 64  # slots, of which the strangest stands for all, so that no place is passed over
LEAST_SPREAD = 0.03  # of an invariant: what a displacement of about 0.01 Å gives
TYPICAL = 0.8  # the share of an element's atoms that define its ordinary surroundings
# Heat does not take an atom so many times as far beyond the median as the typical atoms go.
TAIL, LEAST_STRANGE = 12.0, 4.0
OTHER_ELEMENT = 1e3  # the distance between two elements' fingerprints


class Candidates(NamedTuple):
    """The least familiar comes first, and each is unlike those before it."""

    slots: Ints
    fingerprints: Floats  # (candidates, 1 + k) the species, then the invariants
    strangeness: Floats  # the distance from the frame's ordinary atom, in its thermal spread
    unfamiliarity: float  # that of the first from this and from every remembered one
    thermal_limit: float  # the strangeness that heat alone does not reach


class _Ordinary(NamedTuple):
    centres: Floats  # (species, k)
    whitening: Floats  # (species, k, k)

    def whitened(self, species: Ints, invariants: Floats) -> Floats:
        found = np.empty_like(invariants)
        for a in range(len(self.centres)):
            own = species == a if len(self.centres) > 1 else slice(None)
            found[own] = (invariants[own] - self.centres[a]) @ self.whitening[a]
        return found

    def points(self, fingerprints: Floats) -> Floats:
        species = fingerprints[:, 0].astype(np.int64)
        whitened = self.whitened(species, fingerprints[:, 1:])
        return np.column_stack([OTHER_ELEMENT * species, whitened])


class Survey:
    def __init__(self, invariants: Invariants, elements: int) -> None:
        self.invariants, self._elements = invariants, elements
        self._seen: deque[Floats] = deque(maxlen=REMEMBERED)

    def remember(self, fingerprint: Floats) -> None:
        self._seen.append(fingerprint)

    def candidates(self, placed: Placement, switch: Floats) -> Candidates:
        """`switch` is λ by slot, and above 0 somewhere."""
        blocks, kept, usual = np.arange(len(placed.blocks)), [], []
        chunks = np.array_split(blocks, -(-len(blocks) // CHUNK))
        sample = self.invariants.of(placed, evenly(blocks, CHUNK))
        ordinary = self._ordinary(placed, switch, *sample)
        for chunk in chunks:
            slots, invariants = self.invariants.of(placed, chunk) if len(chunks) > 1 else sample
            species, weights = placed.species[slots], switch[slots]
            whitened = ordinary.whitened(species, invariants)
            scores = weights * np.sqrt(np.einsum("nk,nk->n", whitened, whitened)) - (weights == 0)
            best = _best_of_each_run(scores)
            usual.append(scores[evenly(np.flatnonzero(weights), 2000)])
            kept.append((slots[best], np.column_stack([species[best], invariants[best]])))
        slots, fingerprints = map(np.concatenate, zip(*kept, strict=True))
        middle, high = np.quantile(np.concatenate(usual), [0.5, TYPICAL]).tolist()
        limit = max(middle + TAIL * (high - middle), LEAST_STRANGE)
        return self._most_unlike(ordinary, slots, fingerprints, switch[slots], limit)

    def _ordinary(
        self, placed: Placement, switch: Floats, slots: Ints, invariants: Floats
    ) -> _Ordinary:
        count = invariants.shape[1]
        centres = np.zeros((self._elements, count))
        whitening = np.tile(np.eye(count) / LEAST_SPREAD, (self._elements, 1, 1))
        for a in range(self._elements):
            own = np.flatnonzero((placed.species[slots] == a) & (switch[slots] > 0))
            if len(sample := invariants[evenly(own, 1000)]):
                distances = np.abs(sample - np.median(sample, axis=0)).sum(axis=1)
                sample = sample[distances <= np.quantile(distances, TYPICAL)]
                centres[a] = sample.mean(axis=0)
                spreads, axes = np.linalg.eigh(np.cov(sample.T, bias=True))
                whitening[a] = axes / np.sqrt(spreads + LEAST_SPREAD**2)
        return _Ordinary(centres, whitening)

    def _most_unlike(
        self, ordinary: _Ordinary, slots: Ints, fingerprints: Floats, weights: Floats, limit: float
    ) -> Candidates:
        points = ordinary.points(fingerprints)
        strangeness = np.linalg.norm(points[:, 1:], axis=1)
        distances, squares = strangeness.copy(), np.einsum("nk,nk->n", points, points)

        def allow_for(point: Floats) -> None:
            square = squares - 2 * points @ point + point @ point
            np.minimum(distances, np.sqrt(np.abs(square)), out=distances)

        for point in ordinary.points(np.array(self._seen)) if self._seen else ():
            allow_for(point)
        unfamiliarity, order = float((weights * distances).max()), []
        for _ in range(min(CANDIDATES, len(slots))):
            order.append(best := int(np.argmax(weights * distances)))
            allow_for(points[best])
            distances[best] = -1.0
        return Candidates(
            slots[order], fingerprints[order], strangeness[order], unfamiliarity, limit
        )


def _best_of_each_run(scores: Floats) -> Ints:
    """Return the places of the highest scores, of those that are not negative."""
    padded = np.append(scores, np.full(-len(scores) % RUN, -1.0)).reshape(-1, RUN)
    best = padded.argmax(axis=1) + RUN * np.arange(len(padded))
    highest = np.argpartition(scores, -min(CANDIDATES, len(scores)))[-CANDIDATES:]
    best = np.union1d(best, highest)
    return np.asarray(best[scores[best] >= 0])
