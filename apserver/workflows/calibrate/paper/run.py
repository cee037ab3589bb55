"""The paper's calibration, step by step."""

from itertools import islice
from pathlib import Path

import numpy as np

from apserver.geometry.deformations import repeated
from apserver.parallel.engine import Engine
from apserver.switching.settings import Part, Switching
from apserver.workflows.bulk.dynamics import thermal_frames
from apserver.workflows.calibrate import output
from apserver.workflows.calibrate.crystal import cubic_crystal_of
from apserver.workflows.calibrate.job import CalibrationJob, FittedBulk, Outcome
from apserver.workflows.calibrate.paper.fitting import Fit, Fitter
from apserver.workflows.calibrate.paper.thresholds import Chooser, Evidence
from apserver.workflows.calibrate.request import CalibrationRequest

THERMAL_FRAMES = 30  # of some 2,000 atoms, for the thresholds


def calibrate_paper(job: CalibrationJob) -> Outcome:
    request, structure, own = job.request, job.structure, job.own
    crystal = cubic_crystal_of(job)
    solutes = [element for element in structure.elements if element not in crystal.elements]
    job.say_bulk(crystal.lattice.name, crystal.elements, {"a": crystal.constant})
    fit = Fitter(job, crystal).fit()

    job.say("choosing the thresholds", 0.8)
    engine = Engine(fit.model, job.precise, job.team)
    switching = Chooser(engine, request, structure, _evidence(fit, request), solutes).choose()
    _bring_along(switching, job.draft)
    name = output.copy_in(own.path, job.draft) if own else output.EAM
    keys: dict[str, object] = {"file": name, "energy_offset": fit.offsets, "seam": output.SEAM}
    relaxed, unseen = fit.samples.relaxed, [sample.structure for sample in fit.samples.unseen]
    constant = crystal.constant_of(relaxed)
    bulk = FittedBulk(
        crystal.lattice.name, crystal.lattice.neighbours, constant, relaxed, fit.sites, unseen
    )
    return Outcome(bulk, fit.model, keys, switching, fit.is_stable, fit.warnings)


def _evidence(fit: Fit, request: CalibrationRequest) -> Evidence:
    """The bulk will move under the fast model, so that is what the thresholds must clear."""
    sites, random = repeated(fit.sites, (2, 2, 2)), np.random.default_rng([request.seed, 1])
    frames = thermal_frames(
        lambda frame: fit.fast(frame).forces, sites, request.temperature, random
    )
    constant = fit.crystal.constant_of(fit.sites)
    return Evidence(fit.crystal.lattice, constant, sites, list(islice(frames, THERMAL_FRAMES)))


def _bring_along(switching: Switching, draft: Path) -> None:
    """Copy the files of the user's own descriptors into the folder."""
    parts: list[str | Part] = []
    for part in switching.parts:
        if part.is_custom:
            path, _, name = part.name.rpartition(":")
            part.name = f"{output.copy_in(Path(path), draft)}:{name}"
        parts.append(part)
    switching.descriptor = parts
