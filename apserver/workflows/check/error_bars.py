"""How far a result on the user's own frames is from that of the precise model alone."""

from collections.abc import Callable, Iterable
from itertools import islice, takewhile

import numpy as np
from ase import units
from scipy.special import logsumexp

from apserver.accuracy.findings import Convergence, FreeEnergy, RadiusTrial
from apserver.formats.structure import Structure
from apserver.method.mixture import Mixture
from apserver.method.step import step_at
from apserver.runtime.arrays import Floats, Ints
from apserver.setup.system import System
from apserver.switching.settings import LARGEST_RADIUS

MOST_FRAMES = 16  # whose differences are followed
WIDER = 0.0, 1.0, 2.0, 3.0, 4.5, 6.0  # Å that are added to r_hi
ENOUGH = 0.3  # of the audit's tolerance for an energy; 0.01 eV moves a rate at 300 K by half
BLOCKS = 8  # of successive frames, which are taken to be independent
LEAST_COUNTED = 10.0  # frames that must carry the exponential mean


def convergence(system: System, frames: Iterable[Structure]) -> Convergence | None:
    """Follow the energies above the first frame as r_hi grows. A wider mean would see less."""
    settings, chosen = system.mixture.settings, list(islice(frames, MOST_FRAMES))
    if len(chosen) < 2 or settings.aggregate == "mean" or system.mixture.is_all_fixed:
        return None
    counts = np.array([len(frame.species) for frame in chosen])

    def above_first(energies: list[float]) -> Floats:
        return np.asarray(energies - energies[0] * counts / counts[0])[1:]

    precise = above_first([_energy(_mixture(system, f).with_fixed(0.0), f) for f in chosen])
    allowed, trials = ENOUGH * system.setup.inputs.tolerances.energy, []
    for radius in (r for more in WIDER if (r := settings.r_hi + more) <= LARGEST_RADIUS):
        steps = [step_at(_mixture(system, frame, radius), frame) for frame in chosen]
        found = above_first([step.result.energy for step in steps])
        needed = max(step.counts.mixed + step.counts.precise for step in steps)
        error = float(max(found - precise, key=abs))
        trials.append(RadiusTrial(round(radius, 3), needed, found.tolist(), error))
    # An error may pass through zero on its way, so every wider radius has to hold too.
    holding = list(takewhile(lambda trial: abs(trial.error) <= allowed, reversed(trials)))
    return Convergence(precise.tolist(), trials, allowed, holding[-1].radius if holding else None)


def free_energy(system: System, frames: Iterable[Structure], kelvin: float) -> FreeEnergy | None:
    """F_precise - F = -kT ln ⟨exp(-(E_precise - E) / kT)⟩, over frames of a run with this set-up.

    Zwanzig, J. Chem. Phys. 22, 1420 (1954).
    """
    found, atoms, kt = [], 0, units.kB * kelvin
    for frame in frames:
        mixture, atoms = system.mixture_of(frame), len(frame.species)
        found.append(_energy(mixture.with_fixed(0.0), frame) - _energy(mixture, frame))
    if len(gaps := np.array(found)) < 2:
        return None
    weights = np.exp((gaps.min() - gaps) / kt)
    counted = float(weights.sum() ** 2 / np.sum(weights**2))
    overlaps = counted >= LEAST_COUNTED

    def correction(sample: Floats) -> float:
        if overlaps:
            return float(-kt * logsumexp(-sample / kt, b=1 / len(sample)))
        return float(sample.mean() - sample.var() / (2 * kt))  # as if it were Gaussian

    uncertainty = standard_error(lambda frames: correction(gaps[frames]), len(gaps))
    return FreeEnergy(kelvin, correction(gaps), uncertainty, atoms, len(gaps), counted, overlaps)


def standard_error(estimate: Callable[[Ints], float], frames: int) -> float:
    """Return that of an estimate from some of a run's frames, by the jackknife over blocks."""
    blocks = np.array_split(np.arange(frames), min(BLOCKS, frames))
    without_each = [estimate(np.delete(np.arange(frames), block)) for block in blocks]
    return float(np.std(without_each) * np.sqrt(len(blocks) - 1))


def _mixture(system: System, frame: Structure, radius: float | None = None) -> Mixture:
    """The structure's own atoms keep their pairs and their fixed λ."""
    own, keys = system.mixture_of(frame), {"r_hi": radius} if radius else {}
    return system.trial_mixture(own.structure, keys=keys).with_fixed(own.fixed)


def _energy(mixture: Mixture, frame: Structure) -> float:
    return step_at(mixture, frame).result.energy
