"""How far a set-up moves the melting point, by perturbation from the precise model's frames.

    ΔT = T (δF_melt - δF_crystal) / L,      δF = ⟨δE⟩ - var(δE) / 2kT

δE is the set-up's error of the energy, and L the heat of melting.
"""

from itertools import islice

import numpy as np
from ase import units

from apserver.accuracy.findings import MeltingShift
from apserver.formats.structure import Structure
from apserver.method.mixture import Mixture
from apserver.method.step import step_at
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Ints
from apserver.workflows.bulk.dynamics import UnstableError
from apserver.workflows.bulk.melt import LINDEMANN, at_zero_pressure, dynamics_of, molten, shaking
from apserver.workflows.check.error_bars import standard_error

NEAR = 0.85  # of Lindemann's displacement, from which a crystal counts as near melting
FRAMES = 40
MELTED = 0.5  # nearest distances, the root mean square of a displacement


def melting_shift(
    sites: Structure,
    mixture: Mixture,
    precise: Probe,
    kelvin: float,
    nearest: float,
    random: np.random.Generator,
) -> MeltingShift | None:
    """Return None if the crystal is far from melting at that temperature."""

    def settled(start: Structure) -> list[Structure]:
        start = at_zero_pressure(start, precise, kelvin, random)
        return list(islice(dynamics_of(precise, start, kelvin, random), FRAMES))

    def shaken(frames: list[Structure]) -> float:
        return float(np.mean([shaking(frame, sites, nearest) for frame in frames]))

    # Before it has expanded, a crystal shakes less.
    if (
        shaken(list(islice(dynamics_of(precise, sites, kelvin, random), 3)))
        < 0.7 * NEAR * LINDEMANN
    ):
        return None
    if (ratio := shaken(crystal := settled(sites))) < NEAR * LINDEMANN:
        return None
    if ratio > MELTED:
        raise UnstableError(f"the crystal does not last at {kelvin:g} K")
    if (hot := molten(sites, precise, kelvin * (LINDEMANN / ratio) ** 2, nearest, random)) is None:
        raise UnstableError("the precise model does not hold the heat that melts the crystal")
    melt = settled(hot)
    if shaking(melt[-1], melt[FRAMES // 2], nearest) < 1.5 * ratio:
        raise UnstableError(f"the melt freezes at {kelvin:g} K")
    right = np.array([[precise(f).energies.sum() for f in phase] for phase in (crystal, melt)])
    ours = [[step_at(mixture, f).result.energy for f in phase] for phase in (crystal, melt)]

    def shift(frames: Ints) -> float:
        errors = (ours - right)[:, frames]
        free = errors.mean(axis=1) - errors.var(axis=1, ddof=1) / (2 * units.kB * kelvin)
        return float(kelvin * np.diff(free)[0] / np.diff(right[:, frames].mean(axis=1))[0])

    return MeltingShift(kelvin, shift(np.arange(FRAMES)), standard_error(shift, FRAMES))
