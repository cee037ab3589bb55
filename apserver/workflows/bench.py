"""Time a user's own system, phase by phase and against the precise model alone."""

import statistics
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apserver.accuracy.findings import RunCost
from apserver.geometry.bonds import nearest_to
from apserver.method.mixture import Mixture
from apserver.method.step import evaluate
from apserver.runtime.clock import Clock
from apserver.setup.system import System

SECONDS = 3.0  # spent on each measurement, unless a number of steps is given
PROCESS_GB, ATOM_GB = 0.3, 6e-7  # as measured with 20 million atoms

PHASES = {
    "place": "wrap and place atoms",
    "csp": "descriptor g",
    "average": "average or halo, and λ",
    "eam": "{fast}",
    "ace": "{precise}, beyond the {fast}",
    "seam": "seam term",
    "gradient": "∇λ force",
    "mix": "mix and check",
}


class Timing(NamedTuple):
    """How long the steps of one system take."""

    steps: int
    seconds: float  # the median step
    phases: dict[str, float]  # mean seconds a step
    serial_share: float  # of the core seconds of a step
    is_estimate: bool = False


def time_steps(
    mixture: Mixture,
    steps: int | None = None,
    seconds: float = SECONDS,
    is_correction: bool = False,
) -> Timing:
    """Evaluate the structure again and again. There is no list to rebuild, so MD costs the same.

    The structure may be at rest, but its MD is not, so mixed precision stays mixed.
    """
    structure, engine, clock = mixture.structure, mixture.engine, Clock()
    place = structure.positions, structure.cell
    alone = evaluate(mixture.with_fixed(1.0), *place).alone if is_correction else None

    def shared_seconds() -> float:
        return engine.team.seconds + (engine.pool.seconds if engine.pool else 0.0)

    durations: list[float] = []
    before, deadline = shared_seconds(), time.perf_counter() + seconds
    fewest = steps or engine.budget.timed_steps
    while len(durations) < fewest or (not steps and time.perf_counter() < deadline):
        start = time.perf_counter()
        clock.add(evaluate(mixture, *place, alone=alone).seconds)
        durations.append(time.perf_counter() - start)
    shared = shared_seconds() - before
    serial = max(0.0, sum(durations) - shared)
    phases = {phase: clock.seconds[phase] / len(durations) for phase in PHASES}
    share = serial / (serial + shared * engine.team.size)
    return Timing(len(durations), statistics.median(durations), phases, share)


def cost_of_run(system: System, step: float) -> RunCost:
    """`step` is the seconds that one takes."""
    engine, atoms = system.setup.engine, len(system.structure.species)
    memory = None if engine.precise.is_network else PROCESS_GB + ATOM_GB * atoms
    return RunCost(1e6 * step * engine.team.size / 3600, memory)


def time_all_precise(system: System, steps: int | None = None, seconds: float = SECONDS) -> Timing:
    """A system that is beyond the budget is timed on a part, and that is scaled up."""
    structure, most = system.structure, system.setup.engine.budget.whole_atoms
    if len(structure.species) <= most:
        return time_steps(system.mixture.with_fixed(0.0), steps, seconds)
    every = np.arange(len(structure.species))
    near = nearest_to(structure, len(every) // 2, every, int(most))
    part = replace(structure, species=structure.species[near], positions=structure.positions[near])
    timing = time_steps(system.trial_mixture(part).with_fixed(0.0), 1)
    return Timing(1, timing.seconds * len(every) / len(near), {}, 0.0, True)
