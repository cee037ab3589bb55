"""Judge a calibrated set-up, loaded as a user would load it, on frames that were not fitted."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from apserver.accuracy.findings import Findings
from apserver.accuracy.frames import FrameJudge, root_mean_square
from apserver.accuracy.tolerances import Calibration
from apserver.formats.structure import Structure
from apserver.geometry.deformations import cleaved, repeated, strained
from apserver.geometry.placement import in_atom_order
from apserver.method.gap import measure_gaps
from apserver.method.mixing import NO_SEAM, find_energies, weighted_gaps
from apserver.method.mixture import Mixture
from apserver.models.contract import Model
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Floats
from apserver.runtime.clock import Clock
from apserver.runtime.team import Team
from apserver.setup.mismatches import THRESHOLDS, kind_of
from apserver.setup.system import System
from apserver.workflows.bulk.dynamics import UnstableError
from apserver.workflows.bulk.elasticity import elastic_constants, relaxed_scale
from apserver.workflows.calibrate.job import CalibrationJob, FittedBulk, Outcome, hot_temperature
from apserver.workflows.calibrate.plots import Plotted, plot
from apserver.workflows.calibrate.report import Report, RestingCrystal
from apserver.workflows.calibrate.request import CalibrationRequest
from apserver.workflows.check.run import add_probes, check, heated

# A larger structure is checked as it is, not heated. A precise atom counts 20 times.
MOST_HEATED = 300_000
SLAB_BULK = 15.0  # Å of the test slab that no surface reaches


def validate(system: System, request: CalibrationRequest, outcome: Outcome, plots: Path) -> Report:
    setup = system.setup
    temperature, bulk, engine = request.temperature, outcome.bulk, setup.engine
    sites, elements = bulk.sites, bulk.sites.elements
    probes = _probes(outcome, engine.precise, engine.team)
    fast_forces, precise_forces = (_unseen_forces(probe, bulk) for probe in probes)
    gaps = np.hstack([_gaps(system, frame) for frame in bulk.unseen[::2]])

    thickness = 2 * (setup.config.switching.r_hi + engine.precise.bond_cutoff / 2) + SLAB_BULK
    slab = cleaved(repeated(sites, (1, 1, int(np.ceil(thickness / sites.cell[2, 2])))))
    advice = setup.inputs.advice._replace(is_fresh=True)
    seams = (True, False) if setup.inputs.seam else (True,)
    mixtures = [_simulate(system, slab, with_seam) for with_seam in seams]
    of_slab = [Findings() for _ in seams]
    if engine.budget.allows_dynamics:
        frames = heated(mixtures[0], temperature, request.seed)
    else:
        frames = [_as_warm_as(slab, bulk)]
    compared = [
        FrameJudge(setup.inputs.tolerances, findings, advice).measure(
            ((mixture, frame) for frame in frames), bulk.neighbours
        )
        for mixture, findings in zip(mixtures, of_slab, strict=True)
    ]
    plotted = Plotted(
        engine.fast,
        setup.config.switching,
        precise_forces,
        fast_forces,
        gaps[-len(seams) :],
        slab.positions[:, 2],
        list(filter(None, compared)),
    )
    plot(plotted, plots)

    of_structure = check(system, _own_frames(system, request), Findings(), advice)
    if request.runs_probes:
        precise_probe = probes[1] if outcome.crystals else None
        add_probes(system, of_structure, advice, temperature, outcome.crystals, precise_probe)
    of_structure.warnings += outcome.warnings
    precise = _at_rest(probes[1], bulk)
    assert precise is not None
    return Report(
        temperature=temperature,
        seed=request.seed,
        lattice=bulk.name,
        elements=list(elements),
        solutes=[each for each in system.structure.elements if each not in elements],
        fast=_at_rest(probes[0], bulk),
        precise=precise,
        stable_at=hot_temperature(temperature),
        is_stable=outcome.is_stable,
        bulk_force=1e3 * root_mean_square(precise_forces),
        bulk_force_error=1e3 * root_mean_square(fast_forces - precise_forces),
        gap_scatter=1e3 * root_mean_square(gaps[0]),
        gap_scatter_with_seam=1e3 * root_mean_square(gaps[1]),
        slab=of_slab[0],
        slab_without_seam=of_slab[-1],
        structure=of_structure,
        fast_model=engine.fast.kind,
        has_seam=setup.inputs.seam is not None,
        switching=kind_of(switching := setup.config.switching),
        parameters=outcome.crystals[0].motif.parameters
        if outcome.crystals
        else {"a": bulk.constant},
        phases=dict(outcome.shares),
        surfaces=dict(outcome.surfaces),
        held_fast=outcome.held_fast,
        thresholds={key: value for key in THRESHOLDS if (value := getattr(switching, key))},
    )


def calibration_of(job: CalibrationJob, outcome: Outcome) -> Calibration:
    """Return what sets the tolerances and the remedies, here as in a run."""
    probes = _probes(outcome, job.precise, job.team)
    ours, right = (_unseen_forces(probe, outcome.bulk) for probe in probes)
    error, force = 1e3 * root_mean_square(ours - right), 1e3 * root_mean_square(right)
    return Calibration("apserver calibration", error, force, job.request.temperature)


def _probes(outcome: Outcome, precise: Model, team: Team) -> tuple[Probe, Probe]:
    elements = outcome.bulk.sites.elements
    return Probe(outcome.model, elements, team), outcome.precise or Probe(precise, elements, team)


def _as_warm_as(slab: Structure, bulk: FittedBulk) -> Structure:
    """Give each of its blocks the displacements of one thermal frame, which needs no dynamics."""
    moves = bulk.unseen[0].positions - bulk.sites.positions  # later ones may be of another phase
    return replace(slab, positions=slab.positions + np.resize(moves, slab.positions.shape))


def _unseen_forces(probe: Probe, bulk: FittedBulk) -> Floats:
    return np.concatenate([probe(frame).forces for frame in bulk.unseen])


def _simulate(system: System, structure: Structure, with_seam: bool) -> Mixture:
    mixture = system.trial_mixture(structure, with_seam)
    return mixture if with_seam else mixture.with_offsets(-measure_gaps(mixture))


def _gaps(system: System, structure: Structure) -> Floats:
    """Return (2, atoms): the gap less its mean by species, and the gap with G and the offset."""
    mixture, species = system.trial_mixture(structure), structure.species
    placed = mixture.place(structure.positions, structure.cell)
    half = 0.5 * (placed.atoms >= 0)  # as mixed atoms, which have a G
    energies = find_energies(mixture, placed, half, half, Clock())
    bare, whole = (
        in_atom_order(placed, weighted_gaps(placed, each, 2 * half, mixture.team))
        for each in (energies._replace(seam=NO_SEAM), energies)
    )
    means = np.bincount(species, bare) / np.maximum(np.bincount(species), 1)
    return np.array([bare - means[species], whole])


def _own_frames(system: System, request: CalibrationRequest) -> list[Structure]:
    counts, budget = system.run.counts, system.setup.engine.budget
    if budget.allows_dynamics and sum(counts) + 20 * (counts.mixed + counts.precise) <= MOST_HEATED:
        with suppress(UnstableError):  # a structure that is far from relaxed
            return heated(system.mixture, request.temperature, request.seed)
    return [system.structure]


def _at_rest(probe: Probe, bulk: FittedBulk) -> RestingCrystal | None:
    cell = bulk.relaxed
    if (scale := relaxed_scale(probe, cell)) is None:
        return None
    constants = elastic_constants(probe, strained(cell, (scale - 1) * np.eye(3)))
    return RestingCrystal(scale * bulk.constant, *constants)
