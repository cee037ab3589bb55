"""Time a user's own system, phase by phase and against the precise model alone."""

import statistics
import time
from typing import NamedTuple

import numpy as np

from apserver.setup.loading import Setup

SECONDS = 3.0  # spent on each measurement, unless a number of steps is given
FEWEST_STEPS = 3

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


def time_steps(setup: Setup, steps: int | None = None, seconds: float = SECONDS) -> Timing:
    """Evaluate the structure again and again. There is no list to rebuild, so MD costs the same."""
    adaptive, structure, engine = setup.adaptive, setup.adaptive.structure, setup.engine
    adaptive.clock.seconds.clear()
    durations: list[float] = []
    shared = -engine.team.seconds - setup.pool.seconds
    deadline = time.perf_counter() + seconds
    while len(durations) < (steps or FEWEST_STEPS) or (
        not steps and time.perf_counter() < deadline
    ):
        start = time.perf_counter()
        adaptive.compute(structure.positions, structure.cell)
        durations.append(time.perf_counter() - start)
    shared += engine.team.seconds + setup.pool.seconds
    serial = max(0.0, sum(durations) - shared)
    phases = {phase: adaptive.clock.seconds[phase] / len(durations) for phase in PHASES}
    share = serial / (serial + shared * engine.team.size)
    return Timing(len(durations), statistics.median(durations), phases, share)


def time_all_precise(setup: Setup, steps: int | None = None, seconds: float = SECONDS) -> Timing:
    return time_held(setup, 0.0, steps, seconds)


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
