"""Judge what was measured by the tolerances, and say what is wrong and where."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from apserver.accuracy.findings import Findings, Probes
from apserver.accuracy.look import BulkErrors, Look, Spot, StressError
from apserver.accuracy.remedies import Cause, Verdict
from apserver.accuracy.tolerances import LARGE_ERROR, Tolerances
from apserver.formats.structure import Structure
from apserver.method.gap import gaps_of
from apserver.method.mixture import Mixture
from apserver.method.step import Step
from apserver.runtime.arrays import Floats

SIGNIFICANT = 5.0  # times the noise
STRESS_SHARE, ENERGY_SHARE = 0.05, 0.05  # of the quantity itself
NEAR_SEAM = 2.0  # times the bulk's tolerance, where no atom is far from a seam
LOCAL = 3.0  # a few atoms' stress depends on how each model shares energy among them
SMALL_DEFECT = 0.3  # of the tolerance for energy: the least that is worth a word
AT_REST = 0.03  # eV/Å, rms
RELAXED = 0.3  # eV/Å; a defect with a larger force is on its way, and its energy of less use
POINT_DEFECT = (
    12.0  # eV; a defect with more is an interface or a cluster, and is judged by its share
)
FAULT = math.inf  # the ratio of a fault that has no size
FAST = 0.5  # λ above which a defect counts as missed
LARGE_GAP = 0.03  # eV
MIXED_SAMPLE = 256  # atoms on which another offset is tried
NEGLIGIBLE = 10.0  # meV/Å
LARGE_MISMATCH = 0.002  # of the lattice constant
LARGE_STRAIN = 0.03  # more than heat expands a metal
LARGE_DERIVATIVE_ERROR = 1e-4  # eV/Å, or eV an atom
LARGE_SEAM = 2.0  # times the error of the fast atoms
FEWEST_SEAM = 20  # atoms; fewer are lone ones that heat has picked for their large forces
LEAST_SPEED_UP = 1.2
LARGE_PHONON_ERROR = 0.05  # of the highest frequency
LARGE_MELTING_SHIFT = 0.01  # of the temperature
LEAST_STRAIN = 0.02  # that a set-up should hold


def judge_look(look: Look, tolerances: Tolerances) -> list[Verdict]:
    """Return every comparison, the worst first."""
    bulk = look.bulk
    cause = Cause.BULK if _cause(bulk) == Cause.BLIND else _cause(bulk)
    where, margin = (
        ("in ordinary crystal", 1) if bulk.least_switch == 1 else ("near the seam", NEAR_SEAM)
    )
    of_forces = (
        f"the forces {where} are off by {1e3 * bulk.error:.0f} meV/Å, where they are "
        f"{1e3 * bulk.force:.0f} meV/Å"
    )
    of_stress = f"the stress of the whole system is off by {described(look.stress)}"
    found = [
        Verdict(bulk.error / (margin * tolerances.bulk_force), cause, of_forces, bulk.atom),
        Verdict(stress_ratio(look.stress, tolerances), cause, of_stress, bulk.atom),
    ]
    is_bulk_off = max(each.ratio for each in found) > 1
    for spot in look.spots:
        is_of_bulk = is_bulk_off and _cause(spot) == Cause.BLIND and not spot.is_defect
        found += _at(spot, cause if is_of_bulk else _cause(spot), look, tolerances)
    return sorted((each._replace(bulk_force=bulk.force) for each in found), reverse=True)


def _at(spot: Spot, cause: Cause, look: Look, tolerances: Tolerances) -> Iterator[Verdict]:
    is_unseen = spot.is_defect and spot.least_switch == 1
    limit = tolerances.force
    if max(spot.force - spot.force_error, look.bulk.force) < AT_REST:
        limit = min(limit, tolerances.force_at_rest)
    elif is_unseen:
        limit = min(limit, tolerances.force_at_rest + SIGNIFICANT * look.bulk.error)
    problem = (
        f"a force is off by {spot.force_error:.2f} eV/Å, where those around it are "
        f"{3**0.5 * spot.force:.2f} eV/Å"
    )
    yield Verdict(spot.force_error / limit, cause, problem, spot.atom, force_error=spot.force_error)

    if is_unseen:  # in a warm crystal, one atom may stand out where the sum is lost in noise
        problem = (
            f"the energy of an atom is off by {spot.gap:+.3f} eV, where it is "
            f"{spot.atom_energy:+.3f} eV from that of the crystal's"
        )
        ratio = energy_ratio(spot.gap, spot.atom_energy, look.gap_scatter, tolerances.energy)
        yield Verdict(ratio, cause, problem, spot.atom)

    least = tolerances.energy * (SMALL_DEFECT if spot.is_contained else 1)
    is_point = (
        spot.is_contained and spot.largest_force < RELAXED and abs(spot.energy) < POINT_DEFECT
    )
    size = min(abs(spot.energy), tolerances.energy / ENERGY_SHARE) if is_point else spot.energy
    problem = (
        f"the energy of {'a defect' if spot.is_contained else 'a part of a large defect'} is off "
        f"by {spot.energy_error:+.3f} eV, where it is {spot.energy:.3f} eV"
    )
    ratio = energy_ratio(spot.energy_error, size, spot.energy_noise, least)
    yield Verdict(ratio, cause, problem, spot.atom, energy_error=spot.energy_error)

    problem = f"the local stress is off by {described(spot.stress)}"
    yield Verdict(stress_ratio(spot.stress, tolerances, LOCAL), cause, problem, spot.atom)


def _cause(spot: Spot | BulkErrors) -> Cause:
    return Cause.HELD if spot.is_held else Cause.BLIND if spot.least_switch == 1 else Cause.SEAM


def stress_ratio(stress: StressError, tolerances: Tolerances, margin: float = 1.0) -> float:
    allowed = margin * max(tolerances.stress, STRESS_SHARE * stress.size)
    return stress.error / (allowed + SIGNIFICANT * stress.noise)


def energy_ratio(error: float, size: float, noise: float, least: float) -> float:
    """All are in eV. `least` is allowed, however small the energy itself."""
    return abs(error) / (max(least, ENERGY_SHARE * abs(size)) + SIGNIFICANT * noise)


def described(stress: StressError) -> str:
    return f"{stress.error:.1f} GPa, where it is {stress.size:.1f} GPa"


def located(verdict: Verdict, frame: Structure, place: int) -> Verdict:
    """Add where and why. The frame may hold only some atoms, of which `place` is the verdict's."""
    x, y, z = frame.positions[place]
    element = frame.elements[frame.species[place]]
    return verdict._replace(
        problem=f"{verdict.problem}. This is at atom {verdict.atom} ({element}, counted from 0), "
        f"at ({x:.1f}, {y:.1f}, {z:.1f}) Å. {_reason(verdict.cause)}"
    )


def _reason(cause: Cause) -> str:
    """Say what λ is there. Why the fast model is off, a look cannot know."""
    if cause == Cause.HELD:
        return "Atoms there are held fast by [[switching.fixed]]."
    if cause == Cause.BLIND:
        return "The descriptor does not see this defect, so its atoms stay fast."
    if cause == Cause.SEAM:
        return "There one model hands over to the other."
    return "The atoms there are fast."


def judge_gaps(
    step: Step, offsets: Floats, gaps: Floats, is_auto: bool, is_default: bool
) -> Iterator[Verdict]:
    """Judge the offsets by the structure's step, and the gaps (species,) that it has without them.

    A gap says something of the offset only if it is that of bulk, whose atoms are fast.
    """
    mixture, ranks, species = step.mixture, step.mixture.ranks, step.mixture.structure.species
    is_fast = (step.result.switching == 1) & (mixture.fixed < 0)
    has_bulk = ranks.total(1.0 * np.bincount(species[is_fast], minlength=len(gaps))) > 0
    if is_auto and not has_bulk.any() and np.abs(offsets).max() > LARGE_GAP:
        problem = (
            f'energy_offset = "auto" comes to {offsets[np.abs(offsets).argmax()]:+.3f} eV, but was '
            "measured on a structure that has no fast atom, and so no bulk."
        )
        remedy = "Set energy_offset = 0.0, as the fast model was fitted." * is_default
        if not mixture.is_all_fixed:
            yield Verdict(FAULT, Cause.SETTING, problem, remedy=remedy)
    is_off = has_bulk & (np.abs(gaps + offsets) > LARGE_GAP)
    if not is_off.any():
        return
    names = np.array(mixture.elements)
    sizes = ", ".join(
        f"{gap:+.3f} eV for {name}"
        for name, gap in zip(names[is_off], (gaps + offsets)[is_off], strict=True)
    )
    problem = f"the energy gap of {sizes} gives false forces on mixed atoms."
    # The triplets are fitted to need no offset, so a gap that they leave is no constant.
    better, remedy = np.where(is_off, 0.0 if is_default else -gaps, offsets), ""
    if np.abs(gaps + better)[is_off].max() < LARGE_GAP and _suits_mixed_atoms(
        step, offsets, better
    ):
        table = ", ".join(f"{name} = {each:.4f}" for name, each in zip(names, better, strict=True))
        remedy = f"Under [fast], set energy_offset = {{ {table} }}."
    yield Verdict(FAULT, Cause.SETTING, problem, remedy=remedy)


def _suits_mixed_atoms(step: Step, offsets: Floats, other: Floats) -> bool:
    """Say if other offsets leave smaller gaps on the mixed atoms, where gaps become forces."""
    mixture, ranks, switch = step.mixture, step.mixture.ranks, step.result.switching
    atoms = ranks.evenly(
        np.flatnonzero((switch > 0.05) & (switch < 0.95) & (mixture.fixed < 0)), MIXED_SAMPLE
    )
    labels, species = (
        ranks.joined(mixture.atoms.labels[atoms]),
        ranks.joined(mixture.structure.species[atoms]),
    )
    if not len(labels) or not mixture.engine.budget.allows_scatter:
        return True
    gaps = gaps_of(mixture, labels)
    return bool(np.sum((gaps + other[species]) ** 2) < np.sum((gaps + offsets[species]) ** 2))


def judge_findings(
    findings: Findings, mixture: Mixture, derivative_noise: float
) -> Iterator[Verdict]:
    """Judge a check's totals over its frames, its lattice constants and its speed."""
    fast, seam = (findings.force_errors.get(name) for name in ("fast", "seam"))
    force, large = findings.precise_force, LARGE_ERROR * findings.precise_force
    if fast and not findings.is_at_rest:
        problem = (
            f"the fast atoms' forces are off by {fast.rms:.0f} meV/Å, where the forces are "
            f"{force:.0f} meV/Å."
        )
        yield Verdict(
            fast.rms / max(large, NEGLIGIBLE), Cause.BULK, problem, bulk_force=force / 1e3
        )
    if fast and seam and seam.atoms >= FEWEST_SEAM:
        allowed = max(min(LARGE_SEAM * fast.rms, large), fast.rms, 2 * NEGLIGIBLE)
        problem = (
            f"the seam has a force error of {seam.rms:.0f} meV/Å, and the fast atoms "
            f"{fast.rms:.0f} meV/Å, where the forces are {force:.0f} meV/Å."
        )
        yield Verdict(seam.rms / allowed, Cause.SEAM, problem, bulk_force=force / 1e3)
    if (lattice := findings.lattice) and (wanted := lattice.precise):
        own = f"{lattice.fast:.3f} Å" if lattice.fast else "none"
        problem = (
            "the two models' lattice constants differ, which strains the precise regions: the fast "
            f"one has {own}, and the precise one {wanted:.3f} Å."
        )
        yield Verdict(abs((lattice.fast or 0) / wanted - 1) / LARGE_MISMATCH, Cause.BULK, problem)
        strain = lattice.structure / wanted - 1
        problem = (
            f"the structure's lattice constant is {strain:+.1%} from the "
            f"{findings.precise_model}'s {wanted:.3f} Å."
        )
        remedy = "Unless that load is meant, scale the structure to that."
        yield Verdict(abs(strain) / LARGE_STRAIN, Cause.SETTING, problem, remedy=remedy)
    if mode := mixture.settings.nonconservative:
        problem = f'switching.nonconservative = "{mode}" does not conserve energy.'
        yield Verdict(FAULT, Cause.SETTING, problem, remedy="Remove it for a real run.")
    elif findings.force_derivative_error is not None:
        errors = findings.force_derivative_error, findings.virial_derivative_error or 0.0
        problem = (
            "the forces are not the slope of the energy, so NVE will drift. Against finite "
            f"differences, a force is off by {errors[0]:.1e} eV/Å, and the virial by "
            f"{errors[1]:.1e} eV an atom."
        )
        yield Verdict(
            max(errors) / max(LARGE_DERIVATIVE_ERROR, derivative_noise), Cause.SETTING, problem
        )
    if findings.speed_up and mixture.fixed.any():
        problem = (
            f"a step takes {1 / findings.speed_up:.1f} times as long as with the precise model"
        )
        if 1 / findings.speed_up - findings.precise_share < 1 / LEAST_SPEED_UP:
            problem += f" alone, since {findings.precise_share:.0%} of the atoms need that model."
            remedy = "Unless the run is to be larger, use --only precise."
        else:
            problem += " alone, which is so cheap that even the bulk gains little."
            remedy = "Use --only precise."
        yield Verdict(LEAST_SPEED_UP / findings.speed_up, Cause.NO_GAIN, problem, remedy=remedy)


def judge_probes(probes: Probes, tolerances: Tolerances, is_default: bool) -> Iterator[Verdict]:
    for each in probes.vacancies:
        name, energies = (
            f"a vacancy of {each.element}",
            f"{each.energy:.3f} eV, and the precise model {each.precise:.3f} eV",
        )
        ratio = abs(each.energy - each.precise) / tolerances.energy
        if each.least_switch <= FAST or each.is_learnt:
            yield Verdict(ratio, Cause.SEAM, f"{name} is off: it has {energies}.")
        elif is_default and ratio <= 1:
            problem = (
                f"{name} stays fast, since the descriptor cannot tell it from the warm crystal. "
                f"The set-up gives it {energies}."
            )
            yield Verdict(FAULT, Cause.BLIND, problem)
        else:
            yield Verdict(FAULT, Cause.BLIND, f"{name} stays fast: it has {energies}.")
    if jump := probes.barrier:
        problem = (
            f"the barrier of a vacancy's jump is {jump.energy:.3f} eV, and that of the precise "
            f"model {jump.precise:.3f} eV."
        )
        yield Verdict(abs(jump.energy - jump.precise) / tolerances.energy, Cause.SEAM, problem)
    if phonons := probes.phonons:
        problem = (
            f"the phonons are off by up to {phonons.error:.2f} THz, where the highest has "
            f"{phonons.highest:.2f} THz."
        )
        yield Verdict(phonons.error / phonons.highest / LARGE_PHONON_ERROR, Cause.BULK, problem)
    if melting := probes.melting:
        problem = f"the melting point is off by {melting.shift:+.0f} ± {melting.uncertainty:.0f} K."
        surely = abs(melting.shift) - melting.uncertainty
        yield Verdict(surely / melting.temperature / LARGE_MELTING_SHIFT, Cause.BULK, problem)
    if slip := probes.slip:
        problem = (
            f"slip on the easiest plane is off by up to {slip.error:.0f} mJ/m², where its barrier "
            f"is {slip.barrier:.0f} mJ/m²."
        )
        yield Verdict(energy_ratio(slip.error, slip.barrier, 0.0, 1e-9), Cause.BLIND, problem)
    name, least = min(probes.strains.items(), key=lambda each: each[1])
    problem = f"in {name}, the stress is right only up to a strain of {least:.1%}."
    yield Verdict(LEAST_STRAIN / max(least, 1e-9), Cause.BULK, problem)


def faults(verdicts: Iterable[Verdict]) -> list[Verdict]:
    return [verdict for verdict in verdicts if verdict.ratio > 1]
