"""Mixed precision is for atoms in motion. A structure at rest is evaluated in double.

Near a minimum, the noise of float32 is as large as what a step changes. A minimiser that searches
along lines then stalls, or takes the noise for curvature and throws the atoms apart.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

from apserver.method.result import Result

STILL = 0.02  # eV/Å on every component; in a metal, the thermal force at about 1 K
SURELY_STILL = 0.019  # in double precision; rounding cannot then raise a force to `STILL`
LEAST_SHARE = 1 / 3  # of the atoms; others may be at a surface or clamped, with any force

# From a force, to the result and the share of the atoms whose force is below that.
Evaluate = Callable[[float], tuple[Result, float]]


class Rest:
    """The forces in mixed precision decide. The step before only says which to try first."""

    def __init__(self) -> None:
        self._was_at_rest = False

    def choose(
        self, evaluate: Evaluate, in_double: Callable[[], AbstractContextManager[None]]
    ) -> Result:
        """The evaluation whose result is returned is always the last."""
        if self._was_at_rest:
            with in_double():
                result, share = evaluate(SURELY_STILL)
            if share >= LEAST_SHARE:
                return result
            del result  # it is as large as the system
        result, share = evaluate(STILL)
        self._was_at_rest = share >= LEAST_SHARE
        if not self._was_at_rest:
            return result
        del result
        with in_double():
            return evaluate(STILL)[0]
