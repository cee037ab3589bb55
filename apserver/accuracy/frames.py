"""Whole frames beside the precise model, and beside finite differences of their own energy."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from ase import units

from apserver.accuracy.census import Census, find_defects, judge_switching
from apserver.accuracy.comparison import Comparison
from apserver.accuracy.findings import Deviation, Findings, ForceError
from apserver.accuracy.invariants import Invariants
from apserver.accuracy.look import StressError, look_at
from apserver.accuracy.remedies import Advice, Cause, Verdict
from apserver.accuracy.search import frame_around
from apserver.accuracy.survey import Survey
from apserver.accuracy.tolerances import Tolerances
from apserver.accuracy.trials import can_try, trial_radius, tried
from apserver.accuracy.verdicts import (
    NEGLIGIBLE,
    energy_ratio,
    faults,
    judge_look,
    located,
    stress_ratio,
)
from apserver.formats.structure import Structure
from apserver.geometry.placement import in_atom_order
from apserver.method.mixing import not_finite
from apserver.method.mixture import Mixture
from apserver.method.result import Result
from apserver.method.step import Step, step_at, take_step
from apserver.parallel.engine import Engine
from apserver.runtime.arrays import Flags, Floats
from apserver.switching.aggregates.halo_sum import within

SEAM_REACH = 2.5  # Å from a mixed atom
COMPANY = 1.5  # atomic spacings
STEP, ROUGH_STEP = 1e-4, 2e-2  # Å; the second is for a model in single precision
# eV times the rounding: four standard deviations of the hundred energies that one push changes,
# each of which is off by some 60 roundings in an ACE.
ROUNDINGS = 2400


class WholeFrame(NamedTuple):
    """A frame's result, and that of the precise model alone. The arrays follow the atoms' order."""

    result: Result
    precise: Result
    groups: dict[str, Flags]

    @property
    def errors(self) -> Floats:
        return self.result.forces - self.precise.forces


class FrameJudge:
    """A judge of whole frames, which adds figures and warnings to the findings.

    Of each kind of warning it keeps the worst.
    """

    def __init__(self, tolerances: Tolerances, findings: Findings, advice: Advice) -> None:
        self._tolerances, self._findings, self._advice = tolerances, findings, advice
        self._totals: dict[str, Floats] = defaultdict(lambda: np.zeros(3))  # atoms, Σ error², most
        self._worst: dict[object, Verdict] = {}
        self._first: WholeFrame | None = None
        self._surveys: dict[tuple[str, ...], Survey] = {}  # by elements

    def measure(
        self, frames: Iterable[tuple[Mixture, Structure]], neighbours: int
    ) -> WholeFrame | None:
        """Return the last. `neighbours` is the shell by which defects are found, or 0 for none."""
        findings, whole, squares = self._findings, None, 0.0
        for mixture, frame in frames:
            whole = self._measure(mixture, frame, neighbours)
            squares += root_mean_square(whole.precise.forces) ** 2
            findings.frames += 1
        findings.precise_force = 1e3 * (squares / max(findings.frames, 1)) ** 0.5
        for name, own in self._totals.items():
            atoms, square, largest = own.tolist()
            rms = (square / (3 * atoms)) ** 0.5
            findings.force_errors[name] = ForceError(atoms / findings.frames, rms, largest)
        findings.warnings += map(self._advice.on, faults(self._worst.values()))
        return whole

    def _survey_for(self, mixture: Mixture) -> Survey:
        if (elements := mixture.elements) not in self._surveys:
            placed = mixture.place(mixture.structure.positions, mixture.structure.cell)
            invariants = Invariants(placed, len(elements), mixture.team)
            self._surveys[elements] = Survey(invariants, len(elements))
        return self._surveys[elements]

    def _measure(self, mixture: Mixture, frame: Structure, neighbours: int) -> WholeFrame:
        findings, spacing = self._findings, self._survey_for(mixture).invariants.spacing
        step, placed = (
            step_at(mixture, frame, descriptor=True),
            mixture.place(frame.positions, frame.cell),
        )
        comparison = Comparison(step, placed, spacing)
        is_ample = comparison.budget.allows_dynamics
        if is_ample and step.result.switching.any():  # otherwise the frames are small anyway
            self._look_at(comparison, frame)
        defects = np.zeros(len(placed.atoms), np.bool_)
        if neighbours:
            defects = find_defects(mixture, placed, frame, neighbours)
            # A defect disturbs several neighbours. An atom that is strange by itself is only hot.
            defects &= within(placed, defects, COMPANY * spacing, mixture.team, least=2)
        whole = _whole(comparison, defects)
        self._add_forces(whole)
        self._add_stress(frame, whole, spacing)
        for verdict in judge_switching(step, placed, defects) if neighbours else ():
            self._worst.setdefault((Census, verdict.cause), verdict)
        if self._first is not None:
            self._add_energy(self._first, whole)
            return whole
        self._first = whole
        if is_ample or not self._advice.is_fresh:
            findings.force_derivative_error, findings.virial_derivative_error = _derivative_errors(
                mixture, step
            )
        return whole

    def _add_forces(self, whole: WholeFrame) -> None:
        typical = 1e3 * np.median(np.abs(whole.precise.forces))
        self._findings.is_at_rest &= bool(typical < NEGLIGIBLE)
        for name, members in whole.groups.items():
            if len(errors := 1e3 * whole.errors[members]):
                own = self._totals[name]
                own += len(errors), np.sum(errors**2), 0
                own[2] = max(own[2], np.abs(errors).max())

    def _add_stress(self, frame: Structure, whole: WholeFrame, spacing: float) -> None:
        """Vacuum does not count as volume."""
        volume = len(frame.species) * spacing**3
        if frame.periodic.all() and (of_cell := abs(np.linalg.det(frame.cell))) < 1.3 * volume:
            volume = of_cell
        right = whole.precise.virial
        error, size = (
            float(np.abs(each).max() / volume / units.GPa)
            for each in (whole.result.virial - right, right)
        )
        ratio = stress_ratio(StressError(error, size, 0.0), self._tolerances)
        problem = f"the stress is off by {error:.1f} GPa, where it is {size:.1f} GPa."
        if self._keep("stress", Verdict(ratio, Cause.BULK, problem)):
            self._findings.stress = Deviation(self._findings.frames, error, size)

    def _add_energy(self, first: WholeFrame, now: WholeFrame) -> None:
        """Heat gives every atom a small error, whose sum is noise."""
        share = len(now.result.forces) / len(first.result.forces)  # as many mean atoms
        size = now.precise.energy - share * first.precise.energy
        error = now.result.energy - share * first.result.energy - size
        noise = 0.0
        for each in first, now:
            errors = each.result.atom_energies - each.precise.atom_energies
            if len(errors := errors[each.result.switching == 1]):
                noise += len(errors) * (1.5 * np.median(np.abs(errors - np.median(errors)))) ** 2
        ratio = energy_ratio(error, size, noise**0.5, self._tolerances.energy)
        text = f"the energy above frame 0 is off by {error:+.3f} eV, where it is {size:.3f} eV."
        if self._keep("energy", Verdict(ratio, Cause.SEAM, text)):
            self._findings.energy_difference = Deviation(self._findings.frames, error, size)

    def _look_at(self, comparison: Comparison, frame: Structure) -> None:
        """A look finds what is wrong in one small place, which the totals would hide."""
        mixture = comparison.mixture
        kinds = mixture.descriptors.kinds_at(comparison.placed).numbers
        candidates = self._survey_for(mixture).candidates(
            comparison.placed, comparison.switch, kinds
        )
        look = look_at(
            comparison, candidates, self._tolerances.bulk_force, np.random.default_rng(0)
        )
        # The whole system's stress is compared exactly.
        worst = judge_look(look._replace(stress=StressError(0, 0, 0)), self._tolerances)[0]
        if worst.ratio > 1 and self._is_worst(worst.cause, worst) and can_try(worst, mixture):
            part, centre = frame_around(comparison.step, worst.atom, trial_radius(mixture))
            worst = tried(worst, mixture, part, centre)
        self._keep(worst.cause, located(worst, frame, worst.atom))

    def _is_worst(self, kind: str, verdict: Verdict) -> bool:
        return kind not in self._worst or verdict.ratio > self._worst[kind].ratio

    def _keep(self, kind: str, verdict: Verdict) -> bool:
        if not self._is_worst(kind, verdict):
            return False
        problem = f"in frame {self._findings.frames}, {verdict.problem}"
        self._worst[kind] = verdict._replace(problem=problem)
        return True


def _whole(comparison: Comparison, defects: Flags) -> WholeFrame:
    placed, switch = comparison.placed, comparison.result.switching
    found = comparison.compare(comparison.is_atom)
    forces = in_atom_order(placed, found.forces_on(np.arange(len(placed.atoms))))
    energies, none = in_atom_order(placed, found.energies), np.empty(0)
    if not np.isfinite(forces.sum() + found.virial.sum()):
        raise not_finite(comparison.mixture, placed)
    precise = Result(float(energies.sum()), forces, found.virial, energies, 0 * switch, none)
    mixed = (comparison.switch > 0) & (comparison.switch < 1)
    seam = within(placed, mixed, SEAM_REACH, comparison.mixture.team)
    groups = {
        "fast": switch == 1,
        "mixed": (switch > 0) & (switch < 1),
        "precise": switch == 0,
        "seam": in_atom_order(placed, seam * 1.0) > 0,
        "defect": in_atom_order(placed, defects * 1.0) > 0,
    }
    return WholeFrame(comparison.result, precise, groups)


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def derivative_noise(engine: Engine) -> float:
    """Return what rounding alone may give the errors against finite differences."""
    return ROUNDINGS * _rounding(engine) / _step_for(engine)


def _rounding(engine: Engine) -> float:
    return max(engine.fast.rounding, engine.precise.rounding)


def _step_for(engine: Engine) -> float:
    return ROUGH_STEP if _rounding(engine) > 1e-12 else STEP


def _derivative_errors(mixture: Mixture, step: Step) -> tuple[float, float]:
    """Return how far a force (eV/Å) and the virial (eV an atom) are from finite differences.

    The push moves the most mixed atoms, a fast and a precise one at once.
    """
    random, result, switch = np.random.default_rng(0), step.result, step.result.switching
    chosen = [*np.argsort(np.abs(switch - 0.5))[:4], switch.argmin(), switch.argmax()]
    push, strain = np.zeros_like(step.positions), random.normal(0, 0.03, (3, 3))
    push[chosen] = random.normal(size=(len(chosen), 3))
    push /= np.linalg.norm(push)
    h = _step_for(mixture.engine)

    def slope(moves: Floats, of_cell: Floats) -> float:
        def energies(size: float) -> Floats:
            positions, cell = step.positions + size * moves, step.cell + size * of_cell
            return take_step(mixture, positions, cell).result.atom_energies

        near, far = energies(h) - energies(-h), energies(2 * h) - energies(-2 * h)
        return float(np.sum(8 * near - far) / (12 * h))

    of_force = slope(push, np.zeros((3, 3))) + np.sum(push * result.forces)
    of_virial = slope(step.positions @ strain, step.cell @ strain) + np.sum(strain * result.virial)
    return abs(float(of_force)), abs(float(of_virial / np.linalg.norm(strain))) / len(push)
