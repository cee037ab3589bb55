"""Try a remedy on the frame that drew a warning, and keep it only if it lowers the error there."""

from dataclasses import replace

import numpy as np
from msgspec.structs import replace as replace_keys

from apserver.accuracy.comparison import Comparison, force_reach
from apserver.accuracy.look import SAMPLE
from apserver.accuracy.remedies import Cause, Verdict
from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.method.mixture import Mixture
from apserver.method.step import evaluate
from apserver.runtime.arrays import evenly
from apserver.switching.settings import LARGEST_RADIUS, Switching

WIDER = 2.0, 4.0  # Å that are added to r_hi
KEENER = (0.75, 0.55), (0.5, 0.35), (0.3, 0.2)  # times g_lo and g_hi
BEYOND = 3.0  # Å outside the widest r_hi, up to which the error is taken
HELPS = 0.6  # of the error, which a remedy must get below
STAYS_FAST = 0.3  # of the atoms that were; a remedy that makes all precise is none


def can_try(verdict: Verdict, mixture: Mixture) -> bool:
    """A part that is cut out has no reference structure, and a network would take minutes."""
    return (
        bool(verdict.force_error or verdict.energy_error)
        and mixture.engine.budget.allows_dynamics
        and not any(part.name == "csp" or part.is_custom for part in mixture.settings.parts)
        and bool(_changes(verdict, mixture.settings))
    )


def trial_radius(mixture: Mixture) -> float:
    """Return how much of the frame a trial needs, in Å, for the cut not to reach the place."""
    widest = mixture.settings.r_hi + WIDER[-1]
    return 2 * widest + BEYOND + force_reach(mixture.engine.precise)


def tried(verdict: Verdict, mixture: Mixture, frame: Structure, place: int) -> Verdict:
    """Return the verdict with the first remedy that helps, if one does. It needs no other rank."""
    radius = mixture.settings.r_hi + WIDER[-1] + BEYOND
    measured = max(verdict.force_error, abs(verdict.energy_error))

    def outcome(keys: dict[str, float]) -> tuple[float, int]:
        trial = Mixture.free(mixture.engine, frame, replace_keys(mixture.settings, **keys))
        trial = replace(trial, models=mixture.models.without_pool(), seams=mixture.seams)
        return _error_near(verdict, trial.with_offsets(mixture.offsets), place, radius)

    try:
        before, fast = (measured, 0) if verdict.cause == Cause.HELD else outcome({})
        for keys in _changes(verdict, mixture.settings) if before > HELPS * measured else ():
            after, still_fast = outcome(keys)
            if after < HELPS * min(before, measured) and still_fast >= STAYS_FAST * fast:
                return verdict._replace(remedy=_remedy(verdict, keys, after))
    except InputError:  # the cut or the change is beyond a model
        pass
    return verdict


def _changes(verdict: Verdict, settings: Switching) -> list[dict[str, float]]:
    """Return the keys of [switching] to try. No atom is held in a trial."""
    if verdict.cause == Cause.HELD:
        return [{}]
    if verdict.cause == Cause.SEAM and settings.aggregate != "mean":  # a wider mean sees less
        radii = (round(settings.r_hi + more, 1) for more in WIDER)
        return [{"r_hi": r_hi} for r_hi in radii if r_hi <= LARGEST_RADIUS]
    if verdict.cause == Cause.BLIND and settings.g_lo and settings.g_hi:
        steps = ((f"{a * settings.g_lo:.2g}", f"{b * settings.g_hi:.2g}") for a, b in KEENER)
        trials = ({"g_lo": float(g_lo), "g_hi": float(g_hi)} for g_lo, g_hi in steps)
        return [keys for keys in trials if keys["g_lo"] < keys["g_hi"]]
    return []


def _error_near(verdict: Verdict, mixture: Mixture, place: int, radius: float) -> tuple[float, int]:
    """Return the verdict's kind of error around an atom, and the count of fast atoms."""
    frame = mixture.structure
    step, placed = (
        evaluate(mixture, frame.positions, frame.cell),
        mixture.place(frame.positions, frame.cell),
    )
    comparison = Comparison(step, placed, 1.0)
    near = comparison.around(placed.atoms == place, radius)
    slots, fast = (
        np.flatnonzero(near),
        evenly(np.flatnonzero((comparison.switch == 1) & ~near), SAMPLE),
    )
    compared = comparison.compare(comparison.within_reach(near) | comparison.marked(fast))
    if verdict.force_error:
        errors = step.result.forces[placed.atoms[slots]] - compared.forces_on(slots)
        return float(np.linalg.norm(errors, axis=1).max()), step.counts.fast
    usual = np.zeros(len(frame.elements))  # a defect's energy counts from the ordinary crystal
    for a in np.unique(placed.species[fast]):
        usual[a] = np.median(compared.errors[fast[placed.species[fast] == a]])
    return abs(
        float(np.sum(compared.errors[slots] - usual[placed.species[slots]]))
    ), step.counts.fast


def _remedy(verdict: Verdict, keys: dict[str, float], error: float) -> str:
    left = f"{error:.2f} eV/Å" if verdict.force_error else f"{error:.3f} eV"
    if not keys:
        return f"Let them switch: in a trial on this frame, that left an error of {left}."
    lines = " and ".join(f"{key} = {value:g}" for key, value in keys.items())
    return (
        f"Under [switching], set {lines}: in a trial on this frame, that left an error of {left}. "
        "It makes more atoms precise."
    )
