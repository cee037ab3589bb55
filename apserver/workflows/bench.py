"""Time a user's own system, phase by phase and against the precise model alone."""

import statistics
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apserver.geometry.bonds import nearest_to
from apserver.setup.loading import Setup

SECONDS = 3.0  # spent on each measurement, unless a number of steps is given
FEWEST_STEPS = 3
MOST_COSTLY = 1500  # atoms for which a costly model is evaluated whole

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
    steps: int
    seconds: float  # the median step
    phases: dict[str, float]  # mean seconds a step
    serial_share: float  # of the core seconds of a step
    is_estimate: bool = False


def time_steps(setup: Setup, steps: int | None = None, seconds: float = SECONDS) -> Timing:
    """Evaluate the structure again and again. There is no list to rebuild, so MD costs the same."""
    adaptive, structure, engine = setup.adaptive, setup.adaptive.structure, setup.engine
    adaptive.clock.seconds.clear()
    durations: list[float] = []
    shared = -engine.team.seconds - setup.pool.seconds
    deadline = time.perf_counter() + seconds
    fewest = 1 if engine.precise.is_costly else FEWEST_STEPS
    rest, adaptive.rest = adaptive.rest, None  # the structure may be at rest, but its MD is not
    try:
        while len(durations) < (steps or fewest) or (not steps and time.perf_counter() < deadline):
            start = time.perf_counter()
            adaptive.compute(structure.positions, structure.cell)
            durations.append(time.perf_counter() - start)
    finally:
        adaptive.rest = rest
    shared += engine.team.seconds + setup.pool.seconds
    serial = max(0.0, sum(durations) - shared)
    phases = {phase: adaptive.clock.seconds[phase] / len(durations) for phase in PHASES}
    share = serial / (serial + shared * engine.team.size)
    return Timing(len(durations), statistics.median(durations), phases, share)


def time_all_precise(setup: Setup, steps: int | None = None, seconds: float = SECONDS) -> Timing:
    """A costly model is timed on a part of the system that it can hold, and that is scaled up."""
    structure = setup.adaptive.structure
    if not setup.engine.precise.is_costly or len(structure.species) <= MOST_COSTLY:
        return time_held(setup, 0.0, steps, seconds)
    every = np.arange(len(structure.species))
    near = nearest_to(structure, len(every) // 2, every, MOST_COSTLY)
    part = setup.unheld(
        replace(structure, species=structure.species[near], positions=structure.positions[near])
    )
    part.hold(np.zeros(len(near)))
    start = time.perf_counter()
    part.compute(part.structure.positions, structure.cell)
    return Timing(1, (time.perf_counter() - start) * len(every) / len(near), {}, 0.0, True)


def time_held(
    setup: Setup, switch: float, steps: int | None = None, seconds: float = SECONDS
) -> Timing:
    """Time one model alone, with that λ on every atom."""
    fixed = setup.adaptive.fixed
    setup.adaptive.hold(np.full_like(fixed, switch))
    try:
        return time_steps(setup, steps, seconds)
    finally:
        setup.adaptive.hold(fixed)
