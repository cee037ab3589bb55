"""Compare whole frames with the precise model: forces, stress and differences of energy."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from ase import units

from apserver.formats.structure import Structure
from apserver.method.adaptive import AdaptivePotential
from apserver.runtime.arrays import Floats
from apserver.setup.advice import Advice
from apserver.setup.audit.comparison import Step
from apserver.setup.audit.invariants import Invariants
from apserver.setup.audit.look import look_at
from apserver.setup.audit.ordinary import Stress
from apserver.setup.audit.survey import Survey
from apserver.setup.audit.verdict import (
    ENERGY_SHARE,
    SIGNIFICANT,
    STRESS_SHARE,
    describe,
    excesses,
    remedy_for,
)
from apserver.setup.defects import missed_defects, slow_bulk
from apserver.setup.loading import Setup
from apserver.workflows.check.accuracy import (
    Comparison,
    compare,
    derivative_errors,
    root_mean_square,
)
from apserver.workflows.check.findings import Deviation, Findings, ForceError

NEGLIGIBLE = 10.0  # meV/Å


class FrameJudge:
    """It adds figures and warnings to the findings. Of each kind of warning it keeps the worst."""

    def __init__(
        self, setup: Setup, adaptive: AdaptivePotential, findings: Findings, advice: Advice
    ) -> None:
        self._adaptive, self._findings, self._advice = adaptive, findings, advice
        self._tolerances = setup.inputs.tolerances
        self._totals: dict[str, Floats] = defaultdict(lambda: np.zeros(3))  # atoms, Σ error², most
        self._worst: dict[object, tuple[float, str]] = {}
        self._first: Comparison | None = None
        placed = adaptive.place(adaptive.structure.positions, adaptive.structure.cell)
        count = len(adaptive.structure.elements)
        self._survey = Survey(Invariants(placed, count, adaptive.team), count)

    def measure(self, frames: Iterable[Structure], neighbours: int) -> Comparison | None:
        """Return the last frame's comparison."""
        adaptive, findings = self._adaptive, self._findings
        comparison, squares, is_costly = None, 0.0, adaptive.engine.precise.is_costly
        for frame in frames:
            if not is_costly:  # its frames are small, and a look would take several more steps
                self._look_at(frame)
            comparison = compare(adaptive, frame, neighbours)
            squares += root_mean_square(comparison.precise.forces) ** 2
            self._add_forces(comparison)
            self._add_stress(frame, comparison)
            for judge in (missed_defects, slow_bulk) if neighbours else ():
                if judge not in self._worst and (
                    text := judge(adaptive, comparison.census, self._advice)
                ):
                    self._worst[judge] = np.inf, text
            if self._first is None:
                self._first = comparison
                if not (is_costly and self._advice.is_fresh):
                    errors = derivative_errors(adaptive, frame, comparison.result)
                    findings.force_derivative_error, findings.virial_derivative_error = errors
            else:
                self._add_energy(self._first, comparison)
            findings.frames += 1
        findings.precise_force = 1e3 * (squares / max(findings.frames, 1)) ** 0.5
        for name, own in self._totals.items():
            atoms, square, largest = own.tolist()
            rms = (square / (3 * atoms)) ** 0.5
            findings.force_errors[name] = ForceError(atoms / findings.frames, rms, largest)
        findings.warnings += [text for ratio, text in self._worst.values() if ratio > 1]
        return comparison

    def _add_forces(self, comparison: Comparison) -> None:
        typical = 1e3 * np.median(np.abs(comparison.precise.forces))
        self._findings.is_at_rest &= bool(typical < NEGLIGIBLE)
        for name, members in comparison.groups.items():
            if len(errors := 1e3 * comparison.errors[members]):
                own = self._totals[name]
                own += len(errors), np.sum(errors**2), 0
                own[2] = max(own[2], np.abs(errors).max())

    def _add_stress(self, frame: Structure, comparison: Comparison) -> None:
        """Vacuum does not count as volume."""
        volume = len(frame.species) * self._survey.invariants.spacing**3
        if frame.periodic.all() and (whole := abs(np.linalg.det(frame.cell))) < 1.3 * volume:
            volume = whole
        right = comparison.precise.virial
        error, size = (
            float(np.abs(each).max() / volume / units.GPa)
            for each in (comparison.result.virial - right, right)
        )
        ratio = error / max(self._tolerances.stress, STRESS_SHARE * size)
        if self._keep(
            "stress", ratio, f"the stress is off by {error:.1f} GPa, where it is {size:.1f}."
        ):
            self._findings.stress = Deviation(self._findings.frames, error, size)

    def _add_energy(self, first: Comparison, now: Comparison) -> None:
        """Heat gives every atom a small error, whose sum is noise."""
        size = now.precise.energy - first.precise.energy
        error = now.result.energy - first.result.energy - size
        noise = 0.0
        for each in first, now:
            errors = each.result.atom_energies - each.precise.atom_energies
            if len(errors := errors[each.result.switching == 1]):
                noise += len(errors) * (1.5 * np.median(np.abs(errors - np.median(errors)))) ** 2
        allowed = max(self._tolerances.energy, ENERGY_SHARE * abs(size)) + SIGNIFICANT * noise**0.5
        text = f"the energy above frame 0 is off by {error:+.3f} eV, where it is {size:.3f}."
        if self._keep("energy", abs(error) / allowed, text):
            self._findings.energy_difference = Deviation(self._findings.frames, error, size)

    def _look_at(self, frame: Structure) -> None:
        """The audit finds what is wrong in one small place, which the totals would hide."""
        adaptive = self._adaptive
        result = adaptive.compute(frame.positions, frame.cell)
        if not result.switching.any():
            return
        placed = adaptive.place(frame.positions, frame.cell)
        step = Step(adaptive, placed, result, self._survey.invariants.spacing)
        candidates = self._survey.candidates(placed, step.switch)
        look = look_at(step, candidates, self._tolerances.bulk_force, np.random.default_rng(0))
        # The whole system's stress is compared exactly.
        worst = excesses(look._replace(stress=Stress(0, 0, 0)), self._tolerances)[0]
        self._keep(worst.cause, worst.ratio, describe(worst, adaptive, frame, worst.atom))

    def _keep(self, kind: str, ratio: float, text: str) -> bool:
        if kind in self._worst and ratio <= self._worst[kind][0]:
            return False
        remedy = remedy_for(kind, self._advice)
        self._worst[kind] = ratio, f"in frame {self._findings.frames}, {text} {remedy}"
        return True
