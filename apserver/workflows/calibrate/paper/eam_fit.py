"""Fit E_i = F_a(Σ_j ρ_ab(r)) + ½ Σ_j φ_ab(r) to the precise forces, virials and energies.

φ and ρ are splines, ρ ≥ 0 is 1 in the bulk, and F = A (ρ - 2√ρ) + B (ρ² - 2ρ) with A, B ≥ 0.
So F is least in the bulk: no compression gains embedding energy, and φ alone keeps atoms apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares, lsq_linear

from apserver.geometry.bonds import find_bonds
from apserver.models.splines import Knots
from apserver.runtime.arrays import Floats
from apserver.workflows.calibrate.paper.design import (
    VOIGT,
    JoinedFrames,
    Sparse,
    by_rows,
    pair_kinds,
    roughness,
    scaled_rows,
)
from apserver.workflows.calibrate.paper.sampling import Sample, Samples

Shape = Callable[[Floats], Floats]

PAIR_STEP, DENSITY_STEP = 0.2, 0.35  # Å between knots
EVALUATIONS, ROUGH_EVALUATIONS = (15, 8), (12, 8)  # of each guess, and then of the best
FEW_ELEMENTS = 2  # with more, only the first guess is affordable
# Of u, which falls from 1 at the shortest bond to 0 at the cutoff.
DENSITY_GUESSES: tuple[Shape, ...] = (
    lambda u: u,
    lambda u: u**3,
    lambda u: u**4 + np.exp(-(((u - 0.25) / 0.12) ** 2)),
)


class Tolerance(NamedTuple):
    """The errors that count alike, as root mean squares over one kind of sample."""

    force: float  # share of the thermal force
    virial: float  # eV an atom
    energy: float  # eV an atom


TOLERANCES = {
    "thermal": Tolerance(0.02, 0.03, 0.0003),
    "hot": Tolerance(0.3, 0.3, 0.01),
    "surface": Tolerance(5.0, 5.0, 0.05),
    "loaded": Tolerance(1.0, 0.3, 0.015),
    "resting": Tolerance(0.1, 0.0007, 0.0002),
}
SMOOTHNESS = 0.05, 0.5  # weights on the third differences of φ (per eV) and of ρ


class FittedEam(NamedTuple):
    """The splines of a fitted EAM."""

    pair_knots: Knots
    density_knots: Knots
    pair: Floats  # (a, b, intervals) eV
    density: Floats  # (a, b, intervals)
    embedding: Floats  # (a, 2) A and B, eV
    shortest: Floats  # (a, b) Å; the samples say little below it


def embedding_terms(rho: Floats, derivative: int) -> Floats:
    """Return (..., 2): the factors of A and B in F or one of its derivatives."""
    root = np.sqrt(np.maximum(rho, 1e-12))
    terms = (
        (rho - 2 * root * (rho > 0), rho * rho - 2 * rho),
        (1 - 1 / root, 2 * rho - 2),
        (0.5 / root**3, np.full_like(rho, 2.0)),
    )
    return np.stack(terms[derivative], axis=-1)


def fit_eam(
    samples: Samples, cutoff: float, hot_weight: float = 1.0, is_rough: bool = False
) -> FittedEam:
    """The fit has several minima, so a third of the frames first tries each guess at ρ."""
    start = min(
        find_bonds(s.structure, cutoff / 1.5).lengths.min(initial=cutoff / 2) for s in samples.hot
    )
    few = samples._replace(
        thermal=samples.thermal[::3], hot=samples.hot[::3], surface=samples.surface[::3]
    )
    trial = _EamProblem(few, float(start), cutoff, hot_weight)
    guesses = DENSITY_GUESSES[: 1 if len(samples.relaxed.elements) > FEW_ELEMENTS else None]
    first, last = ROUGH_EVALUATIONS if is_rough else EVALUATIONS
    tried = [trial.improve(trial.first_guess(shape), first) for shape in guesses]
    problem = _EamProblem(samples, float(start), cutoff, hot_weight)
    return problem.model(problem.improve(min(tried, key=lambda pair: pair[0])[1], last)[1])


class _EamProblem:
    """The fit of an EAM. Its unknowns are φ, each species' zero, A and B, and then ρ."""

    def __init__(self, samples: Samples, start: float, cutoff: float, hot_weight: float) -> None:
        chosen = [sample for kind in TOLERANCES for sample in getattr(samples, kind)]
        self._batch = batch = JoinedFrames([sample.structure for sample in chosen], cutoff)
        count = batch.elements
        self._pair_knots, self._density_knots = (
            Knots(start, cutoff, round((cutoff - start) / step))
            for step in (PAIR_STEP, DENSITY_STEP)
        )
        self._set_rows(samples, chosen, hot_weight)
        kinds = self._pair_knots, batch.unordered_kinds(), count * (count + 1) // 2
        pair = self._observe(
            batch.to_centres() @ batch.splines(*kinds, 0), batch.splines(*kinds, 1)
        )
        self._is_species = np.eye(count)[batch.species]
        self._linear = np.hstack([0.5 * pair.toarray(), self._by_energy @ self._is_species])
        kinds = self._density_knots, batch.ordered_kinds(), count * count
        self._densities = (batch.to_centres() @ batch.splines(*kinds, 0)).toarray()
        self._density_slopes = batch.splines(*kinds, 1)
        self._cuts = np.cumsum([self._linear.shape[1], 2 * count])
        self.lower_bounds = np.zeros(self._cuts[1] + self._densities.shape[1])
        self.lower_bounds[: self._cuts[0]] = -np.inf
        self._set_priors(sum(len(sample.precise.energies) for sample in samples.thermal))

    def _set_rows(self, samples: Samples, chosen: list[Sample], hot_weight: float) -> None:
        """The rows are all forces, then each frame's virial, then its energy."""
        batch, thermal_force = self._batch, np.std([s.precise.forces for s in samples.thermal])
        counts = np.array([len(getattr(samples, kind)) for kind in TOLERANCES])
        weights = 1 / (np.array(list(TOLERANCES.values())) * np.sqrt(counts)[:, None])
        weights[list(TOLERANCES).index("hot")] *= hot_weight
        force, virial, energy = np.repeat(weights, counts, axis=0).T
        of_forces = np.repeat(force / (thermal_force * np.sqrt(3 * batch.sizes)), 3 * batch.sizes)
        of_virials, of_energies = np.repeat(virial / batch.sizes / 6**0.5, 6), energy / batch.sizes
        rows = np.concatenate([of_forces, of_virials, of_energies])
        self._wanted = rows * np.concatenate(
            [sample.precise.forces.ravel() for sample in chosen]
            + [sample.precise.virial[VOIGT] for sample in chosen]
            + [[sample.precise.energies.sum() for sample in chosen]]
        )
        no_energies = sparse.csc_array((len(chosen), len(batch.lengths)))
        by_slope = sparse.vstack([batch.to_forces(), batch.to_virials(), no_energies], "csr")
        self._by_slope = scaled_rows(by_slope, rows)
        energy_rows = len(rows) - len(chosen) + batch.frames[:, None]
        self._by_energy = by_rows(of_energies[batch.frames, None], energy_rows, len(rows)).T.tocsr()

    def _set_priors(self, thermal_atoms: int) -> None:
        """Keep the splines smooth, and each species' mean density in the bulk at 1."""
        count = self._batch.elements
        members = self._is_species[:thermal_atoms]
        self._mean_densities = (members / members.sum(axis=0)).T @ self._densities[:thermal_atoms]
        pair = SMOOTHNESS[0] * roughness(self._pair_knots, count * (count + 1) // 2, 3)
        density = SMOOTHNESS[1] * roughness(self._density_knots, count * count, 3)
        blocks = pair, 1e-6 * np.eye(3 * count), np.vstack([density, 30 * self._mean_densities])
        self._priors = sparse.block_diag(blocks).toarray()
        self._prior_values = np.zeros(len(self._priors))
        self._prior_values[-count:] = 30

    def _observe(self, energies: Sparse, slopes: Sparse) -> Sparse:
        """From E_i (atoms, ...) and ∂E_i/∂r (bonds, ...) to the weighted rows."""
        return self._by_energy @ energies + self._by_slope @ slopes

    def improve(self, unknowns: Floats, evaluations: int) -> tuple[float, Floats]:
        """Return the cost and the better unknowns."""
        bounds = self.lower_bounds, np.inf
        keys = {"x_scale": "jac", "ftol": 1e-3, "max_nfev": evaluations}
        found = least_squares(self.residuals, unknowns, self.jacobian, bounds, **keys)
        return found.cost, found.x

    def first_guess(self, shape: Shape) -> Floats:
        """With ρ given, the rest is linear."""
        count, intervals = self._batch.elements, self._density_knots.intervals
        falling = shape(np.arange(intervals, 0, -1) / intervals)
        density = np.tile(falling, count * count)
        density /= np.repeat(self._mean_densities @ density, count * len(falling))
        guess = np.concatenate([np.zeros(self._cuts[1]), density])
        linear = slice(self._cuts[1])
        matrix, wanted = self.jacobian(guess)[:, linear], -self.residuals(guess)
        triangle = np.asarray(np.linalg.qr(np.column_stack([matrix, wanted]), "r"))
        bounds = self.lower_bounds[linear] + 0.01, np.inf
        guess[linear] = lsq_linear(triangle[:, :-1], triangle[:, -1], bounds).x
        return guess

    def _embedding(self, unknowns: Floats, derivative: int) -> Floats:
        _, factors, density = np.split(unknowns, self._cuts)
        terms = embedding_terms(self._densities @ density, derivative)
        return np.asarray((terms * factors.reshape(-1, 2)[self._batch.species]).sum(axis=1))

    def residuals(self, unknowns: Floats) -> Floats:
        linear, _, density = np.split(unknowns, self._cuts)
        slopes = self._embedding(unknowns, 1)[self._batch.centres] * (
            self._density_slopes @ density
        )
        found = self._linear @ linear + self._observe(self._embedding(unknowns, 0), slopes)
        return np.concatenate([found - self._wanted, self._priors @ unknowns - self._prior_values])

    def jacobian(self, unknowns: Floats) -> Floats:
        batch, density = self._batch, unknowns[self._cuts[1] :]
        rho = self._densities @ density
        # How the rows respond to each atom's F′.
        by_first = self._by_slope @ batch.to_centres(self._density_slopes @ density).T

        def by_species(derivative: int) -> Floats:
            terms = self._is_species[:, :, None] * embedding_terms(rho, derivative)[:, None]
            return np.asarray(terms.reshape(len(rho), -1))

        first, second = self._embedding(unknowns, 1), self._embedding(unknowns, 2)
        of_factors = self._by_energy @ by_species(0) + by_first @ by_species(1)
        of_density = (
            self._by_energy @ (first[:, None] * self._densities)
            + by_first @ (second[:, None] * self._densities)
            + (self._by_slope @ scaled_rows(self._density_slopes, first[batch.centres])).toarray()
        )
        return np.vstack([np.hstack([self._linear, of_factors, of_density]), self._priors])

    def model(self, unknowns: Floats) -> FittedEam:
        batch, count = self._batch, self._batch.elements
        linear, factors, density = np.split(unknowns, self._cuts)
        kinds, of_pair = batch.unordered_kinds(), pair_kinds(count)
        # Pairs that an ordered alloy keeps apart start from where the others do.
        limit = 1.1 * np.quantile(batch.lengths, 2e-4)
        shortest = [
            min(limit, np.quantile(np.append(batch.lengths[kinds == kind], limit), 2e-4))
            for kind in range(of_pair.max() + 1)
        ]
        return FittedEam(
            self._pair_knots,
            self._density_knots,
            linear[:-count].reshape(len(shortest), -1)[of_pair],
            density.reshape(count, count, -1),
            factors.reshape(count, 2),
            np.array(shortest)[of_pair],
        )
