"""The default calibration, step by step."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from apserver.accuracy.findings import parameters_as_text
from apserver.errors import InputError
from apserver.geometry.crystals import CUBIC, find_bulk
from apserver.geometry.deformations import upright
from apserver.method.seam.file import seam_text
from apserver.models.contract import Model, digest_of
from apserver.models.triplets.file import triplets_text
from apserver.models.triplets.model import TripletsModel
from apserver.parallel.engine import Engine
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import evenly
from apserver.switching.descriptors.novelty_file import novelty_text
from apserver.switching.settings import NOVELTY_STEP, PEAK_RANGE, PartWithSource, Switching
from apserver.workflows.calibrate import output
from apserver.workflows.calibrate.crystal import Phase, cubic_crystal_of, phases_of
from apserver.workflows.calibrate.job import CalibrationJob, FittedBulk, Outcome, hot_temperature
from apserver.workflows.calibrate.paper.fitting import Fitter
from apserver.workflows.calibrate.paper.seam_fit import fit_seam
from apserver.workflows.calibrate.triplets.disorder import with_disorder
from apserver.workflows.calibrate.triplets.fitting import fit_fast_model
from apserver.workflows.calibrate.triplets.frames import Frames
from apserver.workflows.calibrate.triplets.labels import FOLDER, Labels
from apserver.workflows.calibrate.triplets.layers import with_layers
from apserver.workflows.calibrate.triplets.novelty import learn_novelty
from apserver.workflows.calibrate.triplets.outlook import say_outlook
from apserver.workflows.calibrate.triplets.own_frames import fitted_parts, own_frames
from apserver.workflows.calibrate.triplets.phases import sample_phases, sample_surfaces
from apserver.workflows.calibrate.triplets.sizes import (
    INNER,
    PAIR_CUTOFF,
    SIZES,
    Sites,
    near_cutoff,
)
from apserver.workflows.calibrate.triplets.surface_frames import SurfaceFrames
from apserver.workflows.calibrate.triplets.surface_probes import surface_faults
from apserver.workflows.calibrate.triplets.training import Trainer

# With a network, one mixed atom costs seconds. From here heat makes over ten times fewer of them,
# and yet the compact core of a screw, whose g may be as low as 1.45, is precise.
HIGH_STEP = 1.2, 1.7
RADII = 2.8, 3.3  # atomic spacings; between them, r_hi is the precise model's reach
NETWORK_RADIUS = 4.2  # the second of those, for a model that passes messages
FAST_MELT = 0.01  # the mean λ of a melt that draws a warning
LEAST_CUTOFF = 1.5  # atomic spacings
SEAM_CUTOFF, SEAM_FRAMES = 2.38, 6  # atomic spacings; for one element, and twice that for more
# About how many atoms a costly model labels: for an element, for each of the user's frames, and
# besides for an ordered and for a random alloy.
LABELS, OWN_LABELS, ALLOY_LABELS = 53_000, 1500, (25_000, 60_000)


def calibrate_triplets(job: CalibrationJob, refused: Mapping[str, str] = {}) -> Outcome:
    """`refused` has the surfaces that have failed their probes, each with the reason."""
    request, given = job.request, own_frames(job)
    phases = phases_of(job, [each.structure for each in given[1:]])
    cells, elements = phases[0].cells, phases[0].cells.elements
    _say_phases(job, phases)
    if request.cutoff and request.cutoff < (least := LEAST_CUTOFF * cells.motif.spacing):
        raise InputError(
            f"--cutoff is {request.cutoff:g}, within the nearest shell. Give {least:.1f} Å or more."
        )
    own = fitted_parts(job, given, elements)
    probe, random = _labeller(job, phases, len(own)), np.random.default_rng(request.seed)
    sources, unseen, shares = sample_phases(job, phases, probe, random)
    frames, resting = sources[0], sources[0].cells
    is_sampled = np.any([each.cells.is_present for each in sources], axis=0)
    if not is_sampled.all():  # an element's only phase was not learnt
        kept = np.array(elements)[is_sampled]
        precise = [each for each in job.structure.elements if each not in kept]
        return calibrate_triplets(job._replace(request=request._replace(species=precise)))
    surfaces = sample_surfaces(job, sources, refused, probe, random)
    sources += surfaces

    pair_cutoff = request.cutoff or min(PAIR_CUTOFF * Sites.of(sources).spacing, job.precise.reach)
    switching, warnings = _with_melt(job, sources, _switching(job, sources, pair_cutoff))
    if job.budget.allows_dynamics:
        say_outlook(job, sources, switching, pair_cutoff)
    trainer = Trainer(sources, job.precise, probe, switching, job.team)
    held_fast = fit_fast_model(job, trainer, probe, own, pair_cutoff, random)
    if failed := _failed(job, trainer, surfaces, probe):
        return calibrate_triplets(job, {**refused, **failed})
    path, switching = job.draft / output.TRIPLETS, trainer.switching
    novelty = (job.draft / output.NOVELTY).read_text("utf-8")
    fitted_to = {"precise": job.precise.digest, "novelty": digest_of(novelty)}
    file = replace(trainer.latest.file, source=job.source, fitted_to=fitted_to)
    model = TripletsModel([path], [triplets_text(file)])
    path.write_text(model.text, "utf-8")

    if not (is_stable := trainer.is_stable_alone()):
        warnings.append(
            f"the fast model by itself does not hold the crystal at "
            f"{hot_temperature(request.temperature):g} K. That is safe while such atoms turn "
            "precise, so do not hold hot atoms fast with --only fast or [[switching.fixed]]."
        )
    if request.adds_eam and job.budget.allows_dynamics and _is_plain(phases):
        _add_eam(job, elements, trainer.fast_probe() if is_stable else None)
    cubic = CUBIC.get(resting.motif.name)
    neighbours, constant = cubic.neighbours if cubic else 0, float(resting.motif.cell[0, 0])
    sites = frames.sites
    if resting.motif.is_sheet:  # so that its test slab is a ribbon
        sites, *unseen = map(upright, [sites, *unseen])
    bulk = FittedBulk(
        resting.motif.name, neighbours, constant, resting.smallest(random), sites, unseen
    )
    keys: dict[str, object] = {
        "file": output.TRIPLETS,
        "energy_offset": dict.fromkeys(elements, 0.0),
    }
    if job.precise.is_network:
        keys["seam"] = _add_seam(job, sources, model, probe, random)
    if seam := trainer.latest.seam:
        seam = replace(seam, fitted_to={"fast": model.digest, "precise": job.precise.digest})
        (job.draft / output.SURFACE_SEAM).write_text(seam_text(seam), "utf-8")
        keys["seam"] = output.SURFACE_SEAM
    crystals = [each.cells for each in sources if each.cells.is_phase]
    outcome = Outcome(bulk, model, keys, switching, is_stable, warnings, crystals, probe, shares)
    tried = {each.cells.title: "" for each in surfaces} | dict(refused)
    return outcome._replace(surfaces=tried, held_fast=held_fast)


def _failed(
    job: CalibrationJob, trainer: Trainer, surfaces: list[SurfaceFrames], precise: Probe
) -> dict[str, str]:
    """Return the rarest surface that fails its probes, with why. The others may pass without it."""
    for surface in surfaces[::-1]:
        job.say(f"probing {surface.cells.title}")
        if fault := next(surface_faults(trainer, surface, precise, job.team), ""):
            job.say(f"  {fault}, so it stays precise; starting again without it")
            return {surface.cells.title: fault}
    return {}


def _is_plain(phases: list[Phase]) -> bool:
    return len(phases) == 1 and not phases[0].interstitials


def _say_phases(job: CalibrationJob, phases: list[Phase]) -> None:
    first = phases[0].cells
    if _is_plain(phases):
        job.say_bulk(
            "a sheet of " * first.motif.is_sheet + first.motif.name,
            first.elements,
            first.motif.parameters,
        )
        return
    for cells, share, _ in phases:
        where = f"{share:.0%} of the structure" if share >= 0.005 else "a further phase"
        job.say(f"{where} is {cells.title}, with {parameters_as_text(cells.motif.parameters, 3)}")
    for solute in phases[0].interstitials:
        job.say(f"{solute.share:.1%} of the structure is interstitial {solute.element}")
    if solutes := [each for each in job.structure.elements if each not in first.elements]:
        job.say(f"{', '.join(solutes)} will be precise and is not fitted")


def _labeller(job: CalibrationJob, phases: list[Phase], own_frames: int) -> Probe:
    cells = phases[0].cells
    if job.budget.allows_dynamics:
        return Probe(job.precise, cells.elements, job.team)
    labels = Labels(job.precise, cells.elements, job.team, job.request.folder / FOLDER, job.show)
    labels.expected = OWN_LABELS * own_frames
    for each in phases:
        labels.expected += (
            LABELS + (len(cells.elements) > 1) * ALLOY_LABELS[not each.cells.is_ordered]
        )
    return labels


def _switching(job: CalibrationJob, sources: list[Frames], fast_reach: float) -> Switching:
    """Learn the descriptor and write its file."""
    sites, path = Sites.of(sources), job.draft / output.NOVELTY
    inner, cutoff = INNER * sites.nearest, near_cutoff(SIZES[0], sites)
    surfaces = [each for each in sources if isinstance(each, SurfaceFrames)]
    file = learn_novelty([f.to_learn() for f in sources if f not in surfaces], inner, cutoff)
    if surfaces:
        file = with_layers(file, surfaces, job.precise.reach, job.team)
    text = novelty_text(file)
    path.write_text(text, "utf-8")
    radius = job.request.radius or np.clip(job.precise.reach, *np.multiply(RADII, sites.spacing))
    if job.precise.is_network and not job.request.radius:
        radius = np.clip(job.precise.reach, radius, NETWORK_RADIUS * sites.spacing)
    if sites.perfect.elements != job.structure.elements:  # the fast model must not reach a solute
        radius = max(radius, (fast_reach + 0.2) / np.sqrt(1 - PEAK_RANGE[1]))
    part = PartWithSource("novelty", path=str(path), source=text)
    switching = Switching(*PEAK_RANGE, round(float(radius), 1), 0.0, [part], aggregate="peak")
    switching.g_lo, switching.g_hi = NOVELTY_STEP if job.budget.allows_scatter else HIGH_STEP
    switching.novelty = output.NOVELTY
    return switching


def _with_melt(
    job: CalibrationJob, sources: list[Frames], switching: Switching
) -> tuple[Switching, list[str]]:
    """See to it that a melt is precise. Also return a warning if that cannot be shown."""
    job.say("melting it, to see that a melt is precise", 0.15)
    if not (melt := [frame for each in sources for frame in each.melt()]):
        job.say("  the model does not hold the heat that melts it, so a melt is not tried")
        return switching, []
    engine = Engine(job.precise, job.precise, job.team)
    thermal = [frame for each in sources for frame in each.thermal]
    switching, share = with_disorder(switching, thermal, melt, Sites.of(sources).spacing, engine)
    if switching.disorder:
        job.say("  single atoms of it look like those of the crystal, so crowds of them will count")
    problem = (
        f"a melt is {share:.0%} fast, since the descriptor can hardly tell it from the crystal at "
        f"{job.request.temperature:g} K."
    )
    return switching, [problem] if share > FAST_MELT else []


def _add_seam(
    job: CalibrationJob,
    sources: list[Frames],
    model: Model,
    precise: Probe,
    random: np.random.Generator,
) -> str:
    """A network shares energy among atoms in ways that no short-ranged model can follow alone.

    Only thermal frames serve. In others the made-up λ is 1 where the fast model is far off.
    """
    job.say("fitting the seam term")
    elements = sources[0].cells.elements
    count = SEAM_FRAMES * min(len(elements), 2)
    thermal = [f.thermal[k] for f in sources for k in evenly(np.arange(len(f.thermal)), count)]
    fast, cutoff = Probe(model, elements, job.team), SEAM_CUTOFF * Sites.of(sources).spacing
    digests = {"fast": model.digest, "precise": job.precise.digest}
    seam = fit_seam(
        thermal, [], fast, precise, round(cutoff, 2), digests, random, with_offsets=False
    )
    (job.draft / output.SEAM).write_text(seam_text(seam.file), "utf-8")
    return output.SEAM


def _add_eam(job: CalibrationJob, elements: tuple[str, ...], guide: Probe | None) -> None:
    """For fcc and bcc the folder also holds an EAM, with which plain LAMMPS can prepare a run."""
    if find_bulk(job.structure, CUBIC.get(job.request.lattice or "")):
        job.say("adding an EAM for plain LAMMPS, which the set-up does not use", 0.7)
        try:
            crystal = cubic_crystal_of(job, elements)
            Fitter(job._replace(say=lambda *_: None), crystal, guide).fit()
        except InputError:
            (job.draft / output.EAM).unlink(missing_ok=True)
            job.say("  no EAM holds this crystal, so none is written")
