"""What can be wrong with a set-up, and what mends it.

A remedy is given only if a trial has shown that it helps, or if its premise has been checked.
Otherwise a warning says what was measured, and no more.
"""

from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from apserver.accuracy.tolerances import Calibration

HOTTER = 1.25  # times the calibration's forces, which is over 1.5 times its temperature


class Cause(StrEnum):
    """The kind of a fault. The audit's frames store the first four."""

    BULK = "bulk"  # the fast model is off in ordinary crystal
    BLIND = "blind"  # the descriptor misses a defect
    SEAM = "seam"  # the models disagree where both are used
    HELD = "held"  # the user holds a defect fast
    SLOW_BULK = "slow bulk"
    NO_GAIN = "no gain"
    OUTER_STEP = "outer step"  # that of r-RESPA is too long
    SETTING = "setting"  # a key or the structure is wrong, which no calibration mends


class Verdict(NamedTuple):
    """One measured error, judged."""

    ratio: float  # of the error to what is allowed; it is a fault above 1
    cause: Cause
    problem: str  # what is off, by how much, and how large it is itself
    atom: int = -1  # where, if it has a place
    remedy: str = ""  # one that its judge or a trial has proved
    force_error: float = 0.0  # eV/Å; a trial can follow this one or the next
    energy_error: float = 0.0  # eV
    bulk_force: float = 0.0  # eV/Å, the precise rms in the crystal, which tells its heat


class Advice(NamedTuple):
    """What the remedies depend on, beside the fault."""

    is_default: bool  # whether it is the default kind of set-up
    calibration: Calibration | None = None
    is_fresh: bool = False  # whether `apserver calibrate` itself is speaking

    def on(self, verdict: Verdict, frames: Path | None = None) -> str:
        """Return the whole warning. `frames` is where the audit has saved the place."""
        return f"{verdict.problem} {verdict.remedy or self._remedy(verdict, frames)}".rstrip()

    def heat(self, force: float) -> str:
        """Say so if a root mean square force, in eV/Å, is well above the calibration's."""
        known = self.calibration
        if known is None or known.temperature is None or 1e3 * force < HOTTER * known.bulk_force:
            return ""
        return (
            f"The forces are {1e3 * force:.0f} meV/Å, and were {known.bulk_force:.0f} meV/Å at the "
            f"calibration's temperature of {known.temperature:g} K."
        )

    def _remedy(self, verdict: Verdict, frames: Path | None) -> str:
        if verdict.cause in (Cause.HELD, Cause.NO_GAIN, Cause.SETTING):
            return ""
        if not self.is_default:
            return self._default_set_up(frames)
        known = self.calibration
        if verdict.cause == Cause.BULK and known and known.is_poor:
            return (
                f"The calibration itself was off by {known.bulk_force_error:.0f} meV/Å, of "
                f"{known.bulk_force:.0f} meV/Å, so the fast model does not suit this crystal."
            )
        if not self.is_fresh and (heat := self.heat(verdict.bulk_force)):
            return f"{heat} Run apserver calibrate at this run's temperature."
        return f"The place is saved in {frames}." if frames else ""

    def _default_set_up(self, frames: Path | None) -> str:
        """Its fast model and its descriptor are fitted to each other, and to defects."""
        if self.is_fresh:
            return (
                "For a set-up that allows for this, leave out --fast, --fast-model, --descriptor "
                "and --aggregate."
            )
        more = f", and with --frames {frames}" if frames else ""
        return f"Run apserver calibrate with its default options, at this run's temperature{more}."
