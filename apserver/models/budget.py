"""How much work of the precise model apserver affords, beside the user's own steps.

It goes by the cost that the benchmarks have measured for each kind of model, and not by the clock,
so that the same input gives the same calibration and the same energy on every machine.
"""

import math
from typing import NamedTuple

from apserver.models.contract import Model

DEAR = 1e-3  # seconds for an atom; a calibration with dynamics would then take hours


class Budget(NamedTuple):
    """The size of each task that evaluates the precise model."""

    allows_dynamics: bool  # and relaxations to the end; otherwise each label is chosen and kept
    allows_scatter: bool  # of a sample; each lone atom costs as much as all within its reach
    whole_atoms: float  # the most of a frame that is evaluated whole
    gap_atoms: int  # of each element, for energy_offset = "auto"; so it is part of the energy
    stress_batches: int  # of the audit's sample
    defect_atoms: int  # of a cell that holds a point defect's precise atoms
    relaxation_steps: int
    interstitials: int
    refits: int  # with the worst cases
    phonon_atoms: int  # of the block whose phonons are found, at the least
    phonon_sites: int  # of a primitive cell, at the most; each takes six evaluations of that block
    strain_step: float
    timed_steps: int  # at the least
    starter_steps: int  # of the inputs that a calibration leaves


AMPLE = Budget(
    allows_dynamics=True,
    allows_scatter=True,
    whole_atoms=math.inf,
    gap_atoms=2048,
    stress_batches=6,
    defect_atoms=1000,
    relaxation_steps=16,
    interstitials=3,
    refits=2,
    phonon_atoms=400,
    phonon_sites=40,
    strain_step=0.004,
    timed_steps=3,
    starter_steps=200,
)
TIGHT = Budget(
    allows_dynamics=False,
    allows_scatter=False,
    whole_atoms=1500,
    gap_atoms=64,
    stress_batches=2,
    defect_atoms=600,
    relaxation_steps=6,
    interstitials=1,
    refits=1,
    phonon_atoms=120,
    phonon_sites=4,
    strain_step=0.01,
    timed_steps=1,
    starter_steps=10,
)


def budget_for(precise: Model) -> Budget:
    return AMPLE if precise.cost < DEAR else TIGHT
