"""The fit of the fast model, from its size to its worst cases."""

import numpy as np
from ase import units
from msgspec.structs import replace as replace_keys

from apserver.geometry.deformations import strained
from apserver.models.splines import Knots
from apserver.parallel.probe import Probe
from apserver.workflows.bulk.jump import JUMP_ATOMS, Jump
from apserver.workflows.bulk.phonons import PhononCell
from apserver.workflows.calibrate.job import CalibrationJob
from apserver.workflows.calibrate.report import HeldFast
from apserver.workflows.calibrate.triplets.boundaries import Boundaries
from apserver.workflows.calibrate.triplets.design import ModelForm
from apserver.workflows.calibrate.triplets.faint_vacancy import add_vacancy_energy, is_faint
from apserver.workflows.calibrate.triplets.force_constants import ROOM, ForceConstants
from apserver.workflows.calibrate.triplets.frames import Frames
from apserver.workflows.calibrate.triplets.frozen_gaps import FrozenGaps
from apserver.workflows.calibrate.triplets.least_squares import Labelled, LeastSquares
from apserver.workflows.calibrate.triplets.own_frames import OwnFrame
from apserver.workflows.calibrate.triplets.reach import LONGEST_CUTOFF, choose_reach, wider_radii
from apserver.workflows.calibrate.triplets.seam_entropy import seam_entropy
from apserver.workflows.calibrate.triplets.sizes import Sites, can_see_farther, choose_form
from apserver.workflows.calibrate.triplets.surface_frames import SurfaceFrames
from apserver.workflows.calibrate.triplets.surface_probes import (
    are_defects_off,
    mend_surface_defects,
)
from apserver.workflows.calibrate.triplets.training import Trainer

MEAN_GAP = 1e3  # eV/Å of force error that a mean gap of 3kT in the warm crystal is worth
FAINT_RADII = 3  # that are tried with a faint vacancy, whose errors would ask for ever more


def fit_fast_model(
    job: CalibrationJob,
    trainer: Trainer,
    precise: Probe,
    own: list[OwnFrame],
    pair_cutoff: float,
    random: np.random.Generator,
    sees_far: bool = False,
) -> HeldFast | None:
    """`pair_cutoff` and the trainer's radius are the least. It is left with what was fitted.

    `sees_far` gives the triplets their longest cutoff.
    """
    say, sources, cores = job.say, trainer.sources, job.team.size
    frames = sources[0]
    say("choosing the size of the fast model", 0.2)
    cells = [PhononCell.of(each.cells, job.budget) for each in sources if each.cells.is_phase]
    constants = [ForceConstants(cell, precise) for cell in cells if cell]
    thermal = trainer.thermal_samples()
    some = [sample for own in thermal for sample in own[: len(own) // (len(sources) + 1)]]
    frozen = [FrozenGaps(each, precise) for each in sources if each.has_random_sites]
    form = choose_form(sources, some, constants, frozen, pair_cutoff, cores, say, sees_far)

    def first_fit(form: ModelForm, thermal: list[list[Labelled]]) -> LeastSquares:
        problem = LeastSquares(form, [each.sites for each in sources], cores)
        emphasis = MEAN_GAP / (3 * units.kB * max(frames.temperature, ROOM))
        for samples in thermal:  # each phase by itself, or their balance would shift
            gap = trainer.add(problem, samples)
            problem.add_thermal_mean(emphasis, gap, -units.kB * frames.temperature)
        trainer.add(problem, trainer.other_samples() + trainer.own_samples(own))
        for each in constants:
            each.add_to(problem)
        for gaps in frozen:
            gaps.add_to(problem)
        return problem

    say("fitting it to heat, phonons, strain, slip and point defects", 0.25)
    faint = None
    if not job.budget.allows_dynamics:
        problem = first_fit(form, thermal)
    else:
        problem, least = first_fit(_lengthened(job, form, frames), thermal), trainer.switching.r_hi
        say("choosing the radius and the cutoff, by a vacancy's jump", 0.4)
        sites = strained(frames.cells.block(JUMP_ATOMS, random), frames.swelling * np.eye(3))
        jump = Jump(sites, precise, frames.nearest)
        radii = [least] if job.request.radius else wider_radii(least, frames.spacing)
        if is_faint(trainer, jump):
            say("  heat hides a vacancy, so the fast model will be fitted to its energy")
            radii, faint = radii[:FAINT_RADII], jump
        reach = choose_reach(trainer, problem, jump, radii, form.knots.intervals, say)
        problem = problem.shortened(reach.intervals)
        if reach.radius != least:  # other atoms are fast now
            say(f"fitting it for the radius of {reach.radius:g} Å", 0.45)
            trainer.switching = replace_keys(trainer.switching, r_hi=reach.radius)
            problem = first_fit(problem.form, trainer.thermal_samples())
        trainer.add(problem, trainer.jump_samples(jump))
        if cells[0]:
            fitted = trainer.fitted(problem)
            mixed = trainer.mixed(jump.frames[1], fitted)
            fast = Probe(fitted.engine.fast, frames.cells.elements, job.team)
            found, problem.entropy = seam_entropy(jump, mixed, fast, precise, random)
            say(f"  the seam of a vacancy has a false entropy of {found:.2f} k")
            if problem.entropy:
                say(f"  to offset that, a fast atom gets {problem.entropy:.4f} k")
    trainer.fit(problem)
    boundaries = None
    if own and job.budget.allows_dynamics:
        boundaries = Boundaries(trainer, own[0], precise, random.spawn(1)[0])
    if boundaries and boundaries.pieces:
        say("making it safe at the structure's own defects, in case they are held fast", 0.5)
        boundaries.make_safe(problem)
    for done in range(rounds := job.budget.refits):
        say(
            f"fitting it again with its worst cases, round {done + 1} of {rounds}",
            0.55 + 0.1 * done,
        )
        trainer.add(problem, trainer.worst_samples())
        if faint:
            add_vacancy_energy(trainer, problem, faint)
        trainer.fit(problem)
    surfaces = [each for each in sources if isinstance(each, SurfaceFrames)]
    may_grow = not sees_far and can_see_farther(problem.form, Sites.of(sources))
    if may_grow and are_defects_off(trainer, surfaces, precise):
        say("the defects of a surface are off, so the triplets will reach farther")
        return fit_fast_model(job, trainer, precise, own, pair_cutoff, random, sees_far=True)
    mend_surface_defects(trainer, problem, surfaces, precise)
    return boundaries.held_fast() if boundaries and boundaries.pieces else None


def _lengthened(job: CalibrationJob, form: ModelForm, frames: Frames) -> ModelForm:
    """Return it with the longest cutoff that is worth a trial, on the same knots."""
    if job.request.cutoff:
        return form
    longest = min(job.precise.reach, LONGEST_CUTOFF * frames.spacing)
    if frames.cells.elements != job.structure.elements:  # the pairs must not reach a solute
        return form
    intervals = max(int(longest / form.knots.step), form.knots.intervals)
    return form._replace(knots=Knots(0.0, intervals * form.knots.step, intervals))
