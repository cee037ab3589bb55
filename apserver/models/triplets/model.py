"""Pairs and triplets as a model."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from apserver.geometry.border import ALONE, Border
from apserver.geometry.placement import Placement
from apserver.geometry.sums import new_locks, total_virial, zero_sums
from apserver.geometry.tally import Totals, as_rows, zero_slot_virials
from apserver.models.contract import Contribution, Evaluator, Model
from apserver.models.triplets.file import TripletsFile, parse_triplets
from apserver.models.triplets.kernels import TripletTerms, add_triplets
from apserver.models.triplets.layout import Layout
from apserver.models.triplets.moments import ABSENT, channels_of
from apserver.models.triplets.pair_kernel import PairTable, add_pairs
from apserver.runtime.arrays import WHOLE_IN_SINGLE, Floats, aligned_copy
from apserver.runtime.streams import has_any
from apserver.runtime.team import Team


class TripletsModel(Model):
    """A model of pairs and triplets."""

    kind, is_cheap = "triplets", True

    def __init__(self, paths: Sequence[Path], texts: Sequence[str]) -> None:
        self.file = file = parse_triplets(paths[0], texts[0])
        super().__init__(paths, texts[0], file.elements, file.reach)

    def _build(self, chosen: list[int]) -> Evaluator:
        return Triplets(self.file, chosen, self.is_single)


class Triplets(Evaluator):
    """A model of pairs and triplets, for one set of elements."""

    def __init__(self, file: TripletsFile, chosen: list[int], is_single: bool = False) -> None:
        self.reach = file.reach
        cubics = file.knots.cubics(file.pair[np.ix_(chosen, chosen)])
        cubics = np.concatenate([cubics, cubics.swapaxes(0, 1)], axis=-1)
        cubics = np.pad(cubics, [(0, 0), (0, 0), (0, 1), (0, 0)])
        cubics = aligned_copy(cubics, is_single and cubics[..., 0].size < WHOLE_IN_SINGLE)
        self._pairs = PairTable(cubics, 1 / file.knots.step, file.knots.cutoff)
        self.file = file
        self.species_of = [
            chosen.index(k) if k in chosen else ABSENT for k in range(len(file.elements))
        ]
        self._layout = Layout.of(file.basis, len(file.elements))
        self.channels, self.terms = (
            channels_of(file.basis, self.species_of, is_single),
            _terms(file),
        )

    def compute(
        self,
        placed: Placement,
        weights: Floats,
        team: Team,
        threads: int,
        atom_virials: bool = False,
        border: Border = ALONE,
    ) -> Contribution:
        sums, locks = zero_sums(placed, team), new_locks(placed)
        virials = np.zeros((2, len(placed.blocks), 6))
        by_slot = zero_slot_virials(placed, atom_virials)
        self.add_pairs(placed, weights, team, threads, (sums, virials[0], locks, by_slot), border)
        if has_any(weights):
            tasks, out = min(threads, len(placed.blocks)), (sums, virials[1], locks, by_slot)
            team.run(
                add_triplets, tasks, self._layout, self.channels, self.terms, placed, weights, out
            )
        return Contribution(sums, total_virial(virials.reshape(-1, 6)), as_rows(by_slot))

    def add_pairs(
        self,
        placed: Placement,
        weights: Floats,
        team: Team,
        threads: int,
        out: Totals,
        border: Border,
    ) -> None:
        if has_any(weights := border.filled(weights)):
            team.run(add_pairs, min(threads, len(placed.blocks)), self._pairs, placed, weights, out)


def _terms(file: TripletsFile) -> TripletTerms:
    basis, size = file.basis, len(file.basis.channels)
    having = [basis.having(l) for l in range(basis.degree + 1)]
    columns = np.array([own + [0] * (size - len(own)) for own in having])
    matrices = np.zeros((len(having), size, size, len(file.elements), 2))
    for (l, c, other), own in zip(file.terms, file.coefficients.swapaxes(0, 1), strict=True):
        matrices[l, having[l].index(c), having[l].index(other)] += own
    matrices += matrices.swapaxes(1, 2).copy()
    return TripletTerms(columns, matrices, np.array(file.isolated), float(file.density))
