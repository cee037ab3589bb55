"""Search every atom for the surroundings that are least like the rest, and like those seen."""

from collections import deque
from typing import NamedTuple

import numpy as np

from apserver.accuracy.invariants import Invariants
from apserver.geometry.placement import Placement
from apserver.runtime.arrays import Flags, Floats, Ints, evenly

CHUNK, SAMPLE = 256, 48  # blocks: at a time, which bounds the memory; and that define the ordinary
CANDIDATES = 48
REMEMBERED = 32
RUN = 64  # slots, of which the strangest stands for all, so that no place is passed over
LEAST_SPREAD = 0.03  # of an invariant: what a displacement of about 0.01 Å gives
TYPICAL = 0.8  # the share of an element's atoms that define its ordinary surroundings
# Heat does not take an atom so many times as far beyond the median as the typical atoms go.
TAIL, LEAST_STRANGE = 12.0, 4.0
SEARCHES = 8  # over which a lasting strangeness is averaged
OTHER_KIND = 1e3  # the distance between the fingerprints of two elements, or of two kinds of one
FEWEST = 40  # atoms in the sample, that say what is ordinary for a kind


class Candidates(NamedTuple):
    """The atoms that are most worth a look.

    Strangeness is an atom's distance from the frame's ordinary one, in its thermal spread.
    """

    slots: Ints  # the least familiar comes first, and each is unlike those before it
    fingerprint: Floats  # (1 + k,) of the first: its kind, then the invariants
    is_unfamiliar: bool  # whether it is far from the ordinary, and from all that are remembered
    lasting: int  # the slot that has been strangest over the latest searches
    is_defect: Flags  # (slots,) whether it is stranger than heat can explain
    unfamiliarity: float  # of the first
    strangeness: float  # of the lasting one


class _OrdinarySurroundings(NamedTuple):
    """The mean and the spread of each kind's invariants, in one frame."""

    centres: Floats  # (kinds, k)
    whitening: Floats  # (kinds, k, k)

    def whitened(self, kinds: Ints, invariants: Floats) -> Floats:
        found = np.empty_like(invariants)
        for a in range(len(self.centres)):
            own = kinds == a if len(self.centres) > 1 else slice(None)
            found[own] = (invariants[own] - self.centres[a]) @ self.whitening[a]
        return found

    def points(self, fingerprints: Floats) -> Floats:
        kinds = fingerprints[:, 0].astype(np.int64)
        return np.column_stack([OTHER_KIND * kinds, self.whitened(kinds, fingerprints[:, 1:])])


class Survey:
    """A search for strange atoms, which remembers those that have been looked at."""

    def __init__(self, invariants: Invariants, elements: int) -> None:
        self.invariants, self._elements = invariants, elements
        self._seen: deque[Floats] = deque(maxlen=REMEMBERED)
        self._lasting, self._searches = np.empty(0, np.float32), 0  # strangeness, by atom

    def remember(self, fingerprint: Floats) -> None:
        self._seen.append(fingerprint)

    def renumber(self, before: Ints, now: Ints) -> None:
        """Let each atom keep its lasting strangeness, given their labels then and now."""
        if len(self._lasting) == len(before):
            _, old, new = np.intersect1d(before, now, assume_unique=True, return_indices=True)
            lasting = np.full(len(now), np.median(self._lasting) if len(before) else 0, np.float32)
            lasting[new] = self._lasting[old]
            self._lasting = lasting

    def candidates(self, placed: Placement, switch: Floats, kinds: Ints) -> Candidates:
        """`switch` is λ by slot, and above 0 somewhere. It weighs each atom's strangeness.

        `kinds` numbers the learnt surroundings of each element, which are all ordinary.
        """
        kinds = placed.species + self._elements * kinds
        blocks, scores, kept = np.arange(len(placed.blocks)), np.zeros(len(switch)), []
        chunks = np.array_split(blocks, -(-len(blocks) // CHUNK))
        sample = self.invariants.of(placed, blocks if len(chunks) == 1 else evenly(blocks, SAMPLE))
        ordinary = self._ordinary(kinds, switch, *sample)
        for chunk in chunks:
            slots, invariants = self.invariants.of(placed, chunk) if len(chunks) > 1 else sample
            whitened = ordinary.whitened(kinds[slots], invariants)
            scores[slots] = switch[slots] * np.sqrt(np.einsum("nk,nk->n", whitened, whitened))
            best = _best_of_each_run(np.where(switch[slots] > 0, scores[slots], -1.0))
            kept.append((slots[best], np.column_stack([kinds[slots[best]], invariants[best]])))
        slots, fingerprints = map(np.concatenate, zip(*kept, strict=True))
        order, unfamiliarity = self._most_unlike(ordinary, fingerprints, switch[slots])

        usable = np.flatnonzero(switch)
        averages, limit = self._average(placed, scores), _thermal_limit(scores, usable)
        lasting = int(usable[averages[usable].argmax()])
        is_defect = (scores > limit) | (averages > _thermal_limit(averages, usable))
        return Candidates(
            slots[order],
            fingerprints[order[0]],
            unfamiliarity > limit,
            lasting,
            is_defect & (switch > 0),
            unfamiliarity,
            float(averages[lasting]),
        )

    def _average(self, placed: Placement, scores: Floats) -> Floats:
        """Heat makes other atoms strange each time, so a weak defect stands out in the mean."""
        is_atom = placed.atoms >= 0
        atoms = placed.atoms[is_atom]
        if len(self._lasting) != len(atoms):
            self._lasting, self._searches = np.zeros(len(atoms), np.float32), 0
        self._searches = min(self._searches + 1, SEARCHES)
        self._lasting[atoms] += (scores[is_atom] - self._lasting[atoms]) / self._searches
        return np.asarray(self._lasting[placed.atoms], np.float64)

    def _ordinary(
        self, kinds: Ints, switch: Floats, slots: Ints, invariants: Floats
    ) -> _OrdinarySurroundings:
        """A rare kind is judged by its element's commonest, or a defect might pass for one."""
        seen = np.array([each[0] for each in self._seen], np.int64)
        rows = max(kinds.max(), seen.max(initial=0)) // self._elements + 1
        kinds, count = np.where(switch[slots] > 0, kinds[slots], -1), invariants.shape[1]
        members = np.bincount(kinds[kinds >= 0], minlength=rows * self._elements)
        commonest = members.reshape(rows, -1).argmax(axis=0) * self._elements
        commonest = np.tile(commonest + np.arange(self._elements), rows)
        centres = np.zeros((len(members), count))
        whitening = np.tile(np.eye(count) / LEAST_SPREAD, (len(members), 1, 1))
        for a in range(len(members)):
            own = np.flatnonzero(kinds == (a if members[a] >= FEWEST else commonest[a]))
            if len(sample := invariants[evenly(own, 1000)]):
                distances = np.abs(sample - np.median(sample, axis=0)).sum(axis=1)
                sample = sample[distances <= np.quantile(distances, TYPICAL)]
                centres[a] = sample.mean(axis=0)
                spreads, axes = np.linalg.eigh(np.cov(sample.T, bias=True))
                whitening[a] = axes / np.sqrt(spreads + LEAST_SPREAD**2)
        return _OrdinarySurroundings(centres, whitening)

    def _most_unlike(
        self, ordinary: _OrdinarySurroundings, fingerprints: Floats, weights: Floats
    ) -> tuple[list[int], float]:
        """Return places in `fingerprints`, and how far the first is from all that is known."""
        points = ordinary.points(fingerprints)
        distances = np.linalg.norm(points[:, 1:], axis=1)
        squares = np.einsum("nk,nk->n", points, points)

        def allow_for(point: Floats) -> None:
            square = squares - 2 * (points @ point) + point @ point
            np.minimum(distances, np.sqrt(np.abs(square)), out=distances)

        for point in ordinary.points(np.array(self._seen)) if self._seen else ():
            allow_for(point)
        unfamiliarity, order = float((weights * distances).max()), []
        for _ in range(min(CANDIDATES, len(points))):
            order.append(best := int(np.argmax(weights * distances)))
            allow_for(points[best])
            distances[best] = -1.0
        return order, unfamiliarity


def _thermal_limit(scores: Floats, usable: Ints) -> float:
    middle, high = np.quantile(scores[evenly(usable, 4000)], [0.5, TYPICAL]).tolist()
    return float(max(middle + TAIL * (high - middle), LEAST_STRANGE))


def _best_of_each_run(scores: Floats) -> Ints:
    """Return those places, and those of the highest of all, unless their scores are negative."""
    padded = np.append(scores, np.full(-len(scores) % RUN, -1.0)).reshape(-1, RUN)
    best = padded.argmax(axis=1) + RUN * np.arange(len(padded))
    highest = np.argpartition(scores, -min(CANDIDATES, len(scores)))[-CANDIDATES:]
    best = np.union1d(best, highest)
    return np.asarray(best[scores[best] >= 0])
