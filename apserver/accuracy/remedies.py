"""What can be wrong with a set-up, and the remedy for each cause."""

from enum import StrEnum
from pathlib import Path
from typing import NamedTuple


class Cause(StrEnum):
    """The kind of a fault. The audit's frames store the first four."""

    BULK = "bulk"  # the fast model is off in ordinary crystal
    BLIND = "blind"  # the descriptor misses a defect
    SEAM = "seam"  # the models disagree where both are used
    HELD = "held"  # the user holds a defect fast
    GAP = "gap"  # the models' zeros of energy differ
    SLOW_BULK = "slow bulk"
    WARM_VACANCY = "warm vacancy"  # it looks like the warm crystal, but its energy is right
    STRAINED = "strained"  # the structure's lattice constant is not the model's
    NONCONSERVATIVE = "nonconservative"
    KINKED = "kinked"  # the forces are not the slope of the energy
    NO_GAIN = "no gain"


class Verdict(NamedTuple):
    """One measured error, judged."""

    ratio: float  # of the error to what is allowed; it is a fault above 1
    cause: Cause
    problem: str  # what is off, and by how much
    atom: int = -1  # where, if it has a place
    values: tuple[float, ...] = ()  # that the remedy names


class Advice(NamedTuple):
    """What the remedies depend on, beside the fault."""

    config: Path
    is_default: bool  # whether the fast model is the default kind
    has_auto_offset: bool
    is_fresh: bool = False  # whether `apserver calibrate` itself is speaking

    def on(self, verdict: Verdict, frames: Path | None = None) -> str:
        """Return the whole warning. `frames` is where the audit has saved the place."""
        return f"{verdict.problem} {self._remedy(verdict, frames)}"

    def _remedy(self, verdict: Verdict, frames: Path | None) -> str:
        match verdict.cause, verdict.values:
            case Cause.HELD, _:
                return "If their forces matter, let them switch."
            case Cause.GAP, (offset,):
                choice = "" if self.has_auto_offset else '"auto", or '
                return (
                    f"Under [fast] in {self.config}, set energy_offset = {choice}{offset:.4f} for "
                    "this element."
                )
            case Cause.SLOW_BULK, (d_lo, d_hi):
                return f"Under [switching], set d_lo = {d_lo:.3g} and d_hi = {d_hi:.3g}."
            case Cause.SLOW_BULK, _ if self.is_fresh:
                return "If the run stays so far from a resting crystal, --only precise is as fast."
            case Cause.WARM_VACANCY, _:
                return (
                    "If that will not do, a lower --temperature makes it precise, and some of the "
                    "warm crystal too."
                )
            case Cause.STRAINED, _:
                return "Unless that load is meant, scale the structure to that."
            case Cause.NONCONSERVATIVE, _:
                return "Remove it for a real run."
            case Cause.KINKED, _:
                return (
                    "Look for an EAM table that does not end smoothly at its cutoff, or a "
                    "descriptor of your own that has a kink."
                )
            case Cause.NO_GAIN, _:
                return "Unless the run is to be larger, use --only precise."
        return self._refit(frames)

    def _refit(self, frames: Path | None) -> str:
        if self.is_fresh and self.is_default:
            return "A lower --temperature or a larger --radius leaves more to the precise model."
        if self.is_fresh:
            return (
                "For a set-up that allows for this, leave out --fast, --fast-model, --descriptor "
                "and --aggregate."
            )
        more = f", and with --frames {frames}" if frames else ""
        return f"Run apserver calibrate with its default options, at this run's temperature{more}."
