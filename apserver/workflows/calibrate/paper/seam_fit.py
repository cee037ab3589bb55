"""Fit the seam term G and the offsets, so that E^fast + G + offset follows E^precise atom by atom.

Where λ varies, both the gap between the two and its gradient become force error. So each frame
gets a made-up λ with a seam in it, and the rows are every atom's gap and the forces of Σ λ gap.
G is linear in b for a given c, and in c for a given b: the two are fitted in turn.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.method.seam.file import CHANNELS, SeamFile
from apserver.models.splines import Knots
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Floats
from apserver.workflows.calibrate.paper.design import (
    JoinedFrames,
    Sparse,
    by_rows,
    pair_kinds,
    roughness,
    scaled_rows,
)

KNOT_STEP = 0.3  # Å
ROUNDS = 2
SLOPE = 1.0  # 1/Å; about the force that a gap of 1 eV gives in a transition zone
HOT_WEIGHT = 0.3
SMOOTHNESS = 1e-3  # eV/Å of error that a third difference of 1 eV in b, or of 1 in c, is worth


class FittedSeam(NamedTuple):
    """A fitted seam term, with the energy offsets that go with it."""

    file: SeamFile
    offsets: Floats  # (species,) eV


def fit_seam(
    thermal: list[Structure],
    others: list[Structure],
    fast: Probe,
    precise: Probe,
    cutoff: float,
    fitted_to: dict[str, str],
    random: np.random.Generator,
    with_offsets: bool = True,
) -> FittedSeam:
    """The `others`, such as hot frames, count less."""
    frames, weights = thermal + others, np.array([1.0] * len(thermal) + [HOT_WEIGHT] * len(others))
    problem = _SeamProblem(frames, weights, fast, precise, cutoff, random, with_offsets)
    couplings = problem.first_couplings()
    for _ in range(ROUNDS):
        couplings = problem.best_couplings(problem.best_sources(couplings)[0])
    sources, offsets = problem.best_sources(couplings)
    count, knots = len(offsets), problem.knots
    file = SeamFile(
        frames[0].elements,
        knots,
        sources[:, -count:],
        sources[:, :-count].reshape(CHANNELS, count, count, -1),
        couplings.reshape(CHANNELS, -1, knots.intervals)[:, pair_kinds(count)],
        fitted_to,
    )
    return FittedSeam(file, offsets)


def _made_up_switching(structure: Structure, random: np.random.Generator) -> Floats:
    """Return a periodic λ with flat parts, and steps 2 to 5 Å wide in a random direction."""
    turns = random.permutation(np.append(1, random.integers(-1, 2, 2)))
    wave = np.linalg.inv(structure.cell) @ turns
    phase = (structure.positions @ wave + random.random()) % 1
    depth = (np.abs(phase - 0.5) - 0.25) / np.linalg.norm(wave)
    return np.asarray(np.clip(0.5 + depth / random.uniform(2, 5), 0, 1))


class _SeamProblem:
    """The fit of a seam term.

    `sources` is (m, b then h⁰) and `couplings` is (m, c), each flat over species and knots.
    """

    def __init__(
        self,
        frames: Sequence[Structure],
        weights: Floats,
        fast: Probe,
        precise: Probe,
        cutoff: float,
        random: np.random.Generator,
        with_offsets: bool,
    ) -> None:
        self._with_offsets = with_offsets
        self._batch = batch = JoinedFrames(frames, cutoff)
        start, count = float(np.quantile(batch.lengths, 1e-4)), batch.elements
        self.knots = Knots(start, cutoff, round((cutoff - start) / KNOT_STEP))
        switches = [_made_up_switching(frame, random) for frame in frames]
        self._switch = np.concatenate(switches)
        gaps, forces = [], []
        for frame, switch in zip(frames, switches, strict=True):
            gaps.append(precise(frame).energies - fast(frame).energies)
            forces.append((precise(frame, switch).forces - fast(frame, switch).forces).ravel())
        by_atom = weights[batch.frames] / np.sqrt(len(batch.frames))
        self._rows = np.concatenate([SLOPE * by_atom, np.repeat(by_atom, 3)])
        self._wanted = np.concatenate(gaps + forces)

        self._is_species = np.eye(count)[batch.species]
        self._to_centres, self._to_forces = batch.to_centres().tocsr(), batch.to_forces().tocsr()
        ends = np.column_stack([batch.partners, batch.centres])
        self._across = by_rows(np.tile([1.0, -1.0], (len(ends), 1)), ends, len(batch.species))
        of_b = self.knots, batch.ordered_kinds(), count * count
        of_c = self.knots, batch.unordered_kinds(), count * (count + 1) // 2
        sums = (self._to_centres @ batch.splines(*of_b, 0)).toarray()
        self._levels = np.hstack([sums, self._is_species])  # from `sources` to h
        self._b_slopes = batch.splines(*of_b, 1)
        self._b_slopes.resize(len(ends), self._levels.shape[1])
        self._c_values, self._c_slopes = batch.splines(*of_c, 0), batch.splines(*of_c, 1)
        self._b_prior = np.pad(roughness(self.knots, of_b[2], 3), [(0, 0), (0, count)])
        self._c_prior = roughness(self.knots, of_c[2], 3)

    def first_couplings(self) -> Floats:
        falling = np.linspace(1, 0, self.knots.intervals + 1)[:-1]
        shapes = np.array([falling ** (1 + 3 * m) for m in range(CHANNELS)])
        return np.tile(shapes, self._c_values.shape[1] // len(falling))

    def best_sources(self, couplings: Floats) -> tuple[Floats, Floats]:
        return self._solve([self._by_sources(own) for own in couplings], self._b_prior)

    def best_couplings(self, sources: Floats) -> Floats:
        found = self._solve([self._by_couplings(own) for own in sources], self._c_prior)[0]
        return np.asarray(found / np.maximum(np.abs(found).max(axis=1, keepdims=True), 1e-300))

    def _by_sources(self, couplings: Floats) -> Floats:
        """With q = Σ_j c (λ_j - λ_i), a bond has ∂/∂r = q_i b′ + λ_i (h_j - h_i) c′."""
        centres = self._batch.centres
        spread = self._to_centres @ scaled_rows(self._across, self._c_values @ couplings)
        through_b = scaled_rows(self._b_slopes, (spread @ self._switch)[centres])
        through_c = scaled_rows(self._across, self._switch[centres] * (self._c_slopes @ couplings))
        return np.vstack([spread @ self._levels, self._forces(through_b, through_c, self._levels)])

    def _by_couplings(self, sources: Floats) -> Floats:
        batch, rises = self._batch, self._across @ (self._levels @ sources)

        def summed(factors: Floats) -> Floats:
            return np.asarray((self._to_centres @ scaled_rows(self._c_values, factors)).toarray())

        through_c = scaled_rows(self._c_slopes, self._switch[batch.centres] * rises)
        through_b = batch.to_centres(self._b_slopes @ sources).T
        forces = self._forces(through_c, through_b, summed(self._across @ self._switch))
        return np.vstack([summed(rises), forces])

    def _forces(self, direct: Sparse, by_atom: Sparse, of_atoms: Floats) -> Floats:
        """Return the forces of the bond slopes direct + by_atom @ of_atoms."""
        forces = (self._to_forces @ direct).toarray() + (self._to_forces @ by_atom) @ of_atoms
        return np.asarray(forces)

    def _solve(self, channels: list[Floats], prior: Floats) -> tuple[Floats, Floats]:
        count = self._batch.elements
        offsets = np.pad(self._is_species, [(0, 3 * len(self._is_species)), (0, 0)])
        offsets *= self._with_offsets  # an empty column gets the coefficient 0
        priors = np.pad(SMOOTHNESS * np.kron(np.eye(CHANNELS), prior), [(0, 0), (0, count)])
        matrix = np.vstack([self._rows[:, None] * np.hstack([*channels, offsets]), priors])
        wanted = np.pad(self._rows * self._wanted, (0, len(priors)))
        found = np.linalg.lstsq(matrix, wanted, rcond=1e-9)[0]
        return found[:-count].reshape(CHANNELS, -1), found[-count:]
