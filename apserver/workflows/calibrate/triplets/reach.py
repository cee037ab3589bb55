"""Choose the radius of the precise zone and the cutoff of the pairs, by a vacancy's jump.

Atoms in the seam feel a defect through the precise model's whole reach, and through less of it in
the fast one. Their gaps add up to an error of the barrier, which a larger radius or a longer cutoff
removes. The jump is judged with a fast model that has not been fitted to its saddle.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from ase import units

from apserver.workflows.bulk.jump import Jump, JumpEnergies
from apserver.workflows.calibrate.triplets.least_squares import LeastSquares
from apserver.workflows.calibrate.triplets.sizes import cost_of
from apserver.workflows.calibrate.triplets.training import Trainer

RADIUS_STEP, WIDER = 0.15, 6  # atomic spacings; and how many such steps are tried
LONGEST_CUTOFF = 3.3  # atomic spacings
BARRIER, LEAST_BARRIER = 0.3, 0.008  # the error that is allowed: in kT, and at any rate in eV
SETTLED = 0.3  # of that, by which the next radius may change the barrier
VACANCY = 0.006  # eV; as two precise zones merge, the defects' interaction is off by nearly as much
NEARLY = 1.5  # times the least error; if none is allowed, the cheapest within that is taken


class Reach(NamedTuple):
    """One choice of both."""

    radius: float  # Å
    intervals: int  # of the pairs' splines


def wider_radii(least: float, spacing: float) -> list[float]:
    return [round(least + k * RADIUS_STEP * spacing, 1) for k in range(WIDER + 1)]


def choose_reach(
    trainer: Trainer,
    problem: LeastSquares,
    jump: Jump,
    radii: list[float],
    least_intervals: int,
    say: Callable[[str], None],
) -> Reach:
    """Try them from the cheapest. `problem` has the longest cutoff.

    The cost is that of a run whose bulk and whose precise zones would take equally long.
    """
    frames, step = trainer.sources[0], problem.form.knots.step
    lengths = np.unique(np.linspace(least_intervals, problem.form.knots.intervals, 3).round())
    problems = {int(n): problem.shortened(int(n)) for n in lengths}
    of_bulk = {n: cost_of(each.form, frames) for n, each in problems.items()}
    fitted = cache(lambda n: trainer.fitted(problems[n]))

    def cost(reach: Reach) -> float:
        of_zone = ((reach.radius + frames.nearest) / (radii[0] + frames.nearest)) ** 3
        return of_bulk[reach.intervals] / of_bulk[least_intervals] + of_zone

    @cache
    def errors(reach: Reach) -> JumpEnergies:
        mixed = partial(trainer.mixed, fitted=fitted(reach.intervals), r_hi=reach.radius)
        return JumpEnergies(*np.subtract(jump.energies(mixed), jump.precise).tolist())

    trials = sorted((Reach(*each) for each in product(radii, problems)), key=cost)
    allowed = max(BARRIER * units.kB * frames.temperature, LEAST_BARRIER)

    def excess(reach: Reach) -> float:
        if (of_vacancy := abs(errors(reach).vacancy) / VACANCY) > 1:
            # What the dearest trial leaves has another cause, such as the sites of a random alloy.
            of_vacancy /= max(2 * abs(errors(trials[-1]).vacancy) / VACANCY, 1.0)
        if (found := max(abs(errors(reach).barrier) / allowed, of_vacancy)) > 1:
            return found
        # Errors that merely cancel would leave the saddle too soft, and its prefactor wrong.
        wider = reach._replace(radius=radii[min(radii.index(reach.radius) + 1, len(radii) - 1)])
        change = abs(errors(wider).barrier - errors(reach).barrier)
        return max(found, change / (SETTLED * allowed))

    for reach in trials:
        vacancy, barrier = errors(reach)
        say(
            f"  a radius of {reach.radius:.1f} Å and a cutoff of {reach.intervals * step:.1f} Å: "
            f"a vacancy is off by {1e3 * vacancy:+.0f} meV, and its barrier by {1e3 * barrier:+.0f}"
        )
        if excess(reach) <= 1:
            return reach
    return next(reach for reach in trials if excess(reach) <= NEARLY * min(map(excess, trials)))
