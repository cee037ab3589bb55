"""Judge what was measured by the tolerances, and say what is wrong and where."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from apserver.accuracy.findings import Findings, Probes
from apserver.accuracy.look import BulkErrors, Look, Spot, StressError
from apserver.accuracy.remedies import Cause, Verdict
from apserver.accuracy.tolerances import Tolerances
from apserver.formats.structure import Structure
from apserver.method.mixture import Mixture
from apserver.runtime.arrays import Floats

SIGNIFICANT = 5.0  # times the noise
STRESS_SHARE, ENERGY_SHARE = 0.05, 0.05  # of the quantity itself
NEAR_SEAM = 2.0  # times the bulk's tolerance, where no atom is far from a seam
LOCAL = 3.0  # a few atoms' stress depends on how each model shares energy among them
SMALL_DEFECT = 0.3  # of the tolerance for energy: the least that is worth a word
AT_REST = 0.03  # eV/Å, rms
RELAXED = 0.3  # eV/Å; a defect with a larger force is on its way, and its energy of less use
LOADED = 0.015  # strain
FAULT = math.inf  # the ratio of a fault that has no size
FAST = 0.5  # λ above which a defect counts as missed
LARGE_GAP = 0.03  # eV
NEGLIGIBLE = 10.0  # meV/Å
LARGE_MISMATCH = 0.002  # of the lattice constant
LARGE_STRAIN = 0.03  # more than heat expands a metal
LARGE_DERIVATIVE_ERROR = 1e-4  # eV/Å, or eV an atom
LARGE_SEAM = 2.0  # times the error of the fast atoms
LARGE_ERROR = 0.15  # of the forces themselves
LEAST_SPEED_UP = 1.2
LEAST_STRAIN = 0.02  # that a set-up should hold


def judge_look(look: Look, tolerances: Tolerances) -> list[Verdict]:
    """Return every comparison, the worst first."""
    bulk = look.bulk
    cause = Cause.BULK if _cause(bulk) == Cause.BLIND else _cause(bulk)
    where, margin = (
        ("in ordinary crystal", 1) if bulk.least_switch == 1 else ("near the seam", NEAR_SEAM)
    )
    found = [
        Verdict(
            bulk.error / (margin * tolerances.bulk_force),
            cause,
            f"the forces {where} are off by {1e3 * bulk.error:.0f} meV/Å, "
            f"where they are {1e3 * bulk.force:.0f}",
            bulk.atom,
        ),
        Verdict(
            stress_ratio(look.stress, tolerances),
            cause,
            f"the stress of the whole system is off by {_of(look.stress)}",
            bulk.atom,
        ),
    ]
    is_bulk_off = max(each.ratio for each in found) > 1
    for spot in look.spots:
        own = (
            cause
            if is_bulk_off and _cause(spot) == Cause.BLIND and not spot.is_defect
            else _cause(spot)
        )
        found += [
            Verdict(ratio, own, what, spot.atom) for ratio, what in _at(spot, look, tolerances)
        ]
    return sorted(found, reverse=True)


def _at(spot: Spot, look: Look, tolerances: Tolerances) -> Iterator[tuple[float, str]]:
    is_unseen = spot.is_defect and spot.least_switch == 1
    limit = tolerances.force
    if max(spot.force - spot.force_error, look.bulk.force) < AT_REST:
        limit = min(limit, tolerances.force_at_rest)
    elif is_unseen:
        limit = min(limit, tolerances.force_at_rest + SIGNIFICANT * look.bulk.error)
    yield spot.force_error / limit, f"a force is off by {spot.force_error:.2f} eV/Å"

    if is_unseen:
        limit = tolerances.energy + SIGNIFICANT * look.gap_scatter
        yield abs(spot.gap) / limit, f"the energy of an atom is off by {spot.gap:+.3f} eV"

    least = tolerances.energy * (SMALL_DEFECT if spot.is_contained else 1)
    is_relaxed = spot.is_contained and spot.largest_force < RELAXED
    size = min(abs(spot.energy), tolerances.energy / ENERGY_SHARE) if is_relaxed else spot.energy
    yield (
        energy_ratio(spot.energy_error, size, spot.energy_noise, least),
        f"the energy of a defect is off by {spot.energy_error:+.3f} eV",
    )
    yield (
        stress_ratio(spot.stress, tolerances, LOCAL),
        f"the local stress is off by {_of(spot.stress)}",
    )


def _cause(spot: Spot | BulkErrors) -> Cause:
    return Cause.HELD if spot.is_held else Cause.BLIND if spot.least_switch == 1 else Cause.SEAM


def stress_ratio(stress: StressError, tolerances: Tolerances, margin: float = 1.0) -> float:
    allowed = margin * max(tolerances.stress, STRESS_SHARE * stress.size)
    return stress.error / (allowed + SIGNIFICANT * stress.noise)


def energy_ratio(error: float, size: float, noise: float, least: float) -> float:
    """All are in eV. `least` is allowed, however small the energy itself."""
    return abs(error) / (max(least, ENERGY_SHARE * abs(size)) + SIGNIFICANT * noise)


def _of(stress: StressError) -> str:
    return f"{stress.error:.1f} GPa, where it is {stress.size:.1f}"


def located(verdict: Verdict, mixture: Mixture, frame: Structure, place: int) -> Verdict:
    """Add where and why. The frame may hold only some atoms, of which `place` is the verdict's."""
    x, y, z = frame.positions[place]
    element = frame.elements[frame.species[place]]
    return verdict._replace(
        problem=f"{verdict.problem}, which is {verdict.ratio:.1f} times the tolerance. This is at "
        f"atom {verdict.atom} ({element}, counted from 0), at ({x:.1f}, {y:.1f}, {z:.1f}) Å. "
        f"{_reason(verdict.cause, mixture, frame)}"
    )


def _reason(cause: Cause, mixture: Mixture, frame: Structure) -> str:
    if cause == Cause.HELD:
        return "Atoms there are held fast by [[switching.fixed]]."
    if cause == Cause.BLIND:
        return "The descriptor does not see this defect, so its atoms stay fast."
    cells = [mixture.periodicity.following(each) for each in (mixture.reference.cell, frame.cell)]
    strains = np.linalg.svd(np.linalg.solve(*cells), compute_uv=False) - 1
    strain = strains[np.abs(strains).argmax()]
    load = f" The cell is strained by {strain:+.1%}." if abs(strain) > LOADED else ""
    if cause == Cause.SEAM:
        return f"The two models disagree where one hands over to the other.{load}"
    state = "strain" if load else "heat, strain or phase"
    return (
        f"The fast model was not fitted to this {state}, and the descriptor leaves it fast.{load}"
    )


def judge_gaps(mixture: Mixture, gaps: Floats) -> Iterator[Verdict]:
    """`gaps` are by species, without offsets. Elements meant to be precise are left out."""
    rows = mixture.elements, gaps, gaps + mixture.offsets, mixture.models.coverage.absent
    for element, gap, left, is_absent in zip(*rows, strict=True):
        if not (mixture.is_all_fixed or is_absent or element in mixture.settings.symbols):
            problem = (
                f"the energy gap of {left:+.3f} eV for {element} gives false forces on mixed atoms."
            )
            yield Verdict(abs(left) / LARGE_GAP, Cause.GAP, problem, values=(-gap,))


def judge_findings(
    findings: Findings, mixture: Mixture, derivative_noise: float
) -> Iterator[Verdict]:
    """Judge a check's totals over its frames, its lattice constants and its speed."""
    fast, seam = (findings.force_errors.get(name) for name in ("fast", "seam"))
    large = LARGE_ERROR * findings.precise_force
    if fast and not findings.is_at_rest:
        problem = f"the fast atoms' forces are off by {fast.rms / findings.precise_force:.0%}."
        yield Verdict(fast.rms / max(large, NEGLIGIBLE), Cause.BULK, problem)
    if fast and seam:
        allowed = max(min(LARGE_SEAM * fast.rms, large), fast.rms, 2 * NEGLIGIBLE)
        problem = (
            f"the seam has a force error of {seam.rms:.0f} meV/Å, and the fast atoms "
            f"{fast.rms:.0f}."
        )
        yield Verdict(seam.rms / allowed, Cause.SEAM, problem)
    if (lattice := findings.lattice) and (wanted := lattice.precise):
        problem = "the two models' lattice constants differ, which strains the precise regions."
        yield Verdict(abs((lattice.fast or 0) / wanted - 1) / LARGE_MISMATCH, Cause.BULK, problem)
        strain = lattice.structure / wanted - 1
        problem = (
            f"the structure's lattice constant is {strain:+.1%} "
            f"from the {findings.precise_model}'s {wanted:.3f} Å."
        )
        yield Verdict(abs(strain) / LARGE_STRAIN, Cause.STRAINED, problem)
    if mode := mixture.settings.nonconservative:
        problem = f'switching.nonconservative = "{mode}" does not conserve energy.'
        yield Verdict(FAULT, Cause.NONCONSERVATIVE, problem)
    else:
        error = max(findings.force_derivative_error or 0, findings.virial_derivative_error or 0)
        problem = "the forces are not the slope of the energy, so NVE will drift."
        yield Verdict(error / max(LARGE_DERIVATIVE_ERROR, derivative_noise), Cause.KINKED, problem)
    if findings.speed_up and mixture.fixed.any():
        problem = (
            f"a step takes {1 / findings.speed_up:.1f} times as long as with the precise model "
            "alone."
        )
        yield Verdict(LEAST_SPEED_UP / findings.speed_up, Cause.NO_GAIN, problem)


def judge_probes(probes: Probes, tolerances: Tolerances, is_default: bool) -> Iterator[Verdict]:
    for each in probes.vacancies:
        name, energies = (
            f"a vacancy of {each.element}",
            f"{each.energy:.3f} eV, and the precise model {each.precise:.3f}",
        )
        ratio = abs(each.energy - each.precise) / tolerances.energy
        if each.least_switch <= FAST:
            yield Verdict(ratio, Cause.SEAM, f"{name} is off: it has {energies}.")
        elif is_default and ratio <= 1:
            problem = (
                f"{name} stays fast, since the descriptor cannot tell it from the warm crystal. "
                f"The set-up gives it {energies}."
            )
            yield Verdict(FAULT, Cause.WARM_VACANCY, problem)
        else:
            yield Verdict(FAULT, Cause.BLIND, f"{name} stays fast: it has {energies}.")
    slip = probes.slip
    problem = (
        f"slip on the easiest plane is off by up to {slip.error:.0f} mJ/m², of {slip.barrier:.0f}, "
        "so dislocations and faults will be too."
    )
    yield Verdict(energy_ratio(slip.error, slip.barrier, 0.0, 1e-9), Cause.BLIND, problem)
    name, least = min(probes.strains.items(), key=lambda each: each[1])
    problem = f"in {name}, the stress is right only up to a strain of {least:.1%}."
    yield Verdict(LEAST_STRAIN / max(least, 1e-9), Cause.BULK, problem)


def faults(verdicts: Iterable[Verdict]) -> list[Verdict]:
    return [verdict for verdict in verdicts if verdict.ratio > 1]
