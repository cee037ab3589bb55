"""The false entropy of a seam, which the fast crystal has to offset.

The two models share the energy of a vibration among its atoms in different ways. Where λ varies,
that changes the force constants H by some δH, even if the phonons of both are the same. The change
vanishes on average, but it leaves an entropy of S = k Tr (H⁻¹ δH)² / 4, which is always positive.

For two independent thermal displacements u and v, the mean of (u · δH v)² is (kT)² times that
trace. So a few frames give it, and no Hessian is needed.
"""

from dataclasses import replace
from itertools import islice

import numpy as np
from ase import units

from apserver.geometry.bonds import Surroundings
from apserver.method.mixture import Mixture
from apserver.method.step import step_at
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Floats
from apserver.workflows.bulk.dynamics import thermal_frames
from apserver.workflows.bulk.jump import Jump

COLD = 10.0  # K, at which the vibrations are harmonic
FRAMES, STRIDE = 28, 30  # next neighbours among them are not independent
NEGLIGIBLE = 0.1  # k, for the whole defect
# The offset counts by the volume of a precise zone, and the seam by its area. All of it would
# overshoot for a larger defect, and would tell between a vacancy and its saddle.
SHARE = 0.5
MOST = 0.002  # k an atom; the offset moves a melting point by about as large a share


def seam_entropy(
    jump: Jump, mixed: Mixture, fast: Probe, precise: Probe, random: np.random.Generator
) -> tuple[float, float]:
    """Return S of the jump's vacancy, and the entropy of a fast atom that offsets it, in k."""
    perfect, vacancy, _ = jump.frames
    shares = 1 - step_at(mixed, vacancy).result.switching
    if shares.sum() < 1:
        return 0.0, 0.0
    zone = np.flatnonzero(shares)
    near = np.union1d(zone, Surroundings(vacancy, 1.5 * jump.nearest).bonds(zone).partners)

    def errors(moves: Floats) -> Floats:
        frame = replace(vacancy, positions=vacancy.positions + moves)
        return np.asarray(step_at(mixed, frame).result.forces - precise(frame).forces)[near]

    # The seam vibrates as the perfect crystal does, which the fast model can run by itself.
    run = thermal_frames(lambda frame: fast(frame).forces, perfect, COLD, random, STRIDE)
    moves = np.array([frame.positions - perfect.positions for frame in islice(run, FRAMES)])
    moves = np.delete(moves, jump.site, axis=1)
    moves -= moves[:, near].mean(axis=1, keepdims=True)
    pulls = np.array([errors(each) for each in moves]) - errors(0 * moves[0])
    works = np.einsum("aij,bij->ab", moves[:, near], pulls) / (units.kB * COLD)
    are_apart = np.abs(np.subtract.outer(np.arange(FRAMES), np.arange(FRAMES))) > 1
    entropy = float(np.mean(works[are_apart] ** 2) / 4)
    offset = min(SHARE * entropy / float(shares.sum()), MOST)
    return entropy, offset if entropy > NEGLIGIBLE else 0.0
