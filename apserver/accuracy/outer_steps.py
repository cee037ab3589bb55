"""Whether the correction of r-RESPA is small and slow enough for the outer step that it gets.

The server knows no time step, and needs none. With k inner steps, the kicks at both ends of an
outer step do the work k/2 (F·δx + F′·δx′), where δx and δx′ are the first and the last inner move.
That should equal the fall of the correction's energy. What is left over heats the atoms, whatever
thermostat takes it away again.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from apserver.accuracy.remedies import Cause, Verdict
from apserver.method.mixture import Mixture
from apserver.method.result import Result
from apserver.method.step import Step
from apserver.runtime.arrays import Floats

LARGE = 5.0  # eV/Å, on a component of the correction
# In eV for each atom that needs the precise model: the heat that an outer step may make, and what
# may add up beyond that. A safe step's errors have both signs, and stay well below the second.
ALLOWED, MOST_HEAT = 3e-6, 2e-3
# A trajectory advances by more than so many inner moves in an outer step, and the size of those
# changes by less than this factor. Beads and repeated requests do otherwise.
ONWARD = 1.5


class _Place(NamedTuple):
    """Where the atoms of a request are."""

    mixture: Mixture
    positions: Floats
    cell: Floats


class _Kick(NamedTuple):
    """The correction at one end of an outer step."""

    place: _Place
    energy: float
    forces: Floats
    virial: Floats


class OuterSteps:
    """A watch on the requests of r-RESPA. All ranks call each method."""

    def __init__(self) -> None:
        self._latest: _Kick | None = None
        self._first: _Place | None = None
        self._last: deque[_Place] = deque(maxlen=2)
        self._inner_steps = self._outer_steps = 0  # since the latest kick, and since `_heat` was 0
        self._heat = 0.0  # as `MOST_HEAT`

    def see_inner(self, mixture: Mixture, positions: Floats, cell: Floats) -> None:
        """The arrays must not change afterwards."""
        self._last.append(place := _Place(mixture, positions, cell))
        self._first, self._inner_steps = self._first or place, self._inner_steps + 1

    def start_again(self) -> None:
        """The next correction does not follow on the inner steps."""
        self._first, self._inner_steps = None, 0

    def judge(self, step: Step, correction: Result) -> Verdict | None:
        """Take a correction, at the place of the latest inner step."""
        count, first, before = self._inner_steps, self._first, self._latest
        kick = _Kick(self._last[-1], correction.energy, correction.forces.copy(), correction.virial)
        self._latest, self._first = kick._replace(virial=kick.virial.copy()), None
        self._inner_steps, ranks = 0, step.mixture.ranks
        if count < 2 or first is None or before is None:
            return None
        if (largest := ranks.greatest(np.abs(kick.forces).max(initial=0.0)[None])[0]) > LARGE:
            problem = (
                f"the correction to the fast model has reached {largest:.1f} eV/Å, so it is no "
                "longer small, as in a cascade."
            )
            return Verdict(largest / LARGE, Cause.OUTER_STEP, problem, remedy="Use one time step.")
        places = before.place, first, *self._last
        if ranks.any(any(each.mixture is not first.mixture for each in places)):
            return None  # the atoms have changed their order
        if (heat := _heat(before, kick, first, self._last[0], count)) is None:
            return None
        each = heat / max(step.counts.mixed + step.counts.precise, 1)
        self._heat = max(0.0, self._heat + each - ALLOWED)
        self._outer_steps = self._outer_steps + 1 if self._heat else 0
        if self._heat < MOST_HEAT:
            return None
        problem = (
            f"the correction is no longer slow beside the outer step of {count} inner ones. The "
            f"last {self._outer_steps} of them have made "
            f"{1e3 * (self._heat + ALLOWED * self._outer_steps):.1f} meV of heat for each atom "
            "that needs the precise model."
        )
        remedy = "Take fewer inner steps."
        return Verdict(self._heat / MOST_HEAT, Cause.OUTER_STEP, problem, remedy=remedy)


def _heat(start: _Kick, end: _Kick, first: _Place, penultimate: _Place, count: int) -> float | None:
    """Return that of an outer step, in eV, or None if the places are of no one trajectory."""
    early, late = _move(start.place, first)[0], _move(penultimate, end.place)[0]
    whole, strain = _move(start.place, end.place)
    pairs = (start.forces, early), (end.forces, late), (early, early), (late, late), (whole, whole)
    sums = first.mixture.ranks.total(np.array([np.vdot(*each) for each in pairs]))
    least, most = sorted(sums[2:4])
    if not (sums[4] > ONWARD**2 * most and ONWARD**2 * least > most):
        return None
    work = count * (sums[0] + sums[1]) + np.vdot(start.virial + end.virial, strain)
    return float(end.energy - start.energy + work / 2)


def _move(start: _Place, end: _Place) -> tuple[Floats, Floats]:
    """Return how the atoms have moved beyond the strain of the cell, Å, and that strain."""
    periodicity = start.mixture.periodicity
    old, new = periodicity.following(start.cell), periodicity.following(end.cell)
    inverse = np.linalg.inv(old)
    steps = end.positions @ np.linalg.inv(new) - start.positions @ inverse
    steps -= np.rint(steps) * periodicity.periodic
    return steps @ new, inverse @ new - np.eye(3)
