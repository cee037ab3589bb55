"""Judge a calibrated set-up, loaded as a user would load it, on frames that were not fitted."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.placement import in_atom_order
from apserver.geometry.sums import SCALAR
from apserver.method.adaptive import AdaptivePotential
from apserver.method.gap import measure_gaps
from apserver.models import contract
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team
from apserver.setup.advice import Advice
from apserver.setup.loading import Setup
from apserver.workflows.bulk.crystal import cleaved, repeated, strained
from apserver.workflows.bulk.dynamics import UnstableError
from apserver.workflows.bulk.elasticity import elastic_constants, relaxed_scale
from apserver.workflows.calibrate.job import Bulk, Outcome, hot_temperature
from apserver.workflows.calibrate.plots import Plotted, plot
from apserver.workflows.calibrate.report import Model, Report
from apserver.workflows.calibrate.request import Request
from apserver.workflows.check.accuracy import root_mean_square
from apserver.workflows.check.findings import Findings
from apserver.workflows.check.frames import FrameJudge
from apserver.workflows.check.run import add_probes, check, heated

# A larger structure is checked as it is, not heated. A precise atom counts 20 times.
MOST_HEATED = 300_000
SLAB_BULK = 15.0  # Å of the test slab that no surface reaches


def validate(setup: Setup, request: Request, outcome: Outcome, plots: Path) -> Report:
    temperature, bulk, engine = request.temperature, outcome.bulk, setup.engine
    sites, elements = bulk.sites, bulk.sites.elements
    probes = _probes(outcome, engine.precise, engine.team)
    fast_forces, precise_forces = (_unseen_forces(probe, bulk) for probe in probes)
    gaps = np.hstack([_gaps(setup, frame) for frame in bulk.unseen[::2]])

    thickness = 2 * (setup.config.switching.r_hi + engine.precise.bond_cutoff / 2) + SLAB_BULK
    slab = cleaved(repeated(sites, (1, 1, int(np.ceil(thickness / sites.cell[2, 2])))))
    advice = Advice.on(setup.adaptive, is_fresh=True)
    seams = (True, False) if setup.inputs.seam else (True,)
    adaptives = [_simulate(setup, slab, with_seam) for with_seam in seams]
    of_slab = [Findings() for _ in seams]
    if is_costly := engine.precise.is_costly:
        frames = [_as_warm_as(slab, bulk)]
    else:
        frames = heated(adaptives[0], temperature, request.seed)
    compared = [
        FrameJudge(setup, adaptive, findings, advice).measure(frames, bulk.neighbours)
        for adaptive, findings in zip(adaptives, of_slab, strict=True)
    ]
    given = precise_forces, fast_forces, gaps[-len(seams) :], slab.positions[:, 2]
    plot(Plotted(engine.fast, setup.config.switching, *given, list(filter(None, compared))), plots)

    own = [setup.adaptive.structure] if is_costly else _own_frames(setup.adaptive, request)
    of_structure = check(setup, own, Findings(), advice)
    if request.runs_probes:
        add_probes(setup, of_structure, advice, outcome.cells)
    of_structure.warnings += outcome.warnings
    precise = _at_rest(probes[1], bulk)
    assert precise is not None
    return Report(
        temperature=temperature,
        seed=request.seed,
        lattice=bulk.name,
        elements=list(elements),
        solutes=[each for each in setup.adaptive.structure.elements if each not in elements],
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
    )


def bulk_force_error(outcome: Outcome, precise: contract.Model, team: Team) -> float:
    """In eV/Å. It sets the tolerances, here as in a run."""
    ours, right = (_unseen_forces(probe, outcome.bulk) for probe in _probes(outcome, precise, team))
    return root_mean_square(ours - right)


def _probes(outcome: Outcome, precise: contract.Model, team: Team) -> tuple[Probe, Probe]:
    elements = outcome.bulk.sites.elements
    return Probe(outcome.model, elements, team), outcome.precise or Probe(precise, elements, team)


def _as_warm_as(slab: Structure, bulk: Bulk) -> Structure:
    """Give each of its blocks the displacements of one thermal frame, which needs no dynamics."""
    moves = bulk.unseen[-1].positions - bulk.sites.positions
    return replace(slab, positions=slab.positions + np.resize(moves, slab.positions.shape))


def _unseen_forces(probe: Probe, bulk: Bulk) -> Floats:
    return np.concatenate([probe(frame).forces for frame in bulk.unseen])


def _simulate(setup: Setup, structure: Structure, with_seam: bool) -> AdaptivePotential:
    adaptive = setup.unheld(structure, with_seam)
    if not with_seam:
        adaptive.offsets = -measure_gaps(adaptive)
    return adaptive


def _gaps(setup: Setup, structure: Structure) -> Floats:
    """Return (2, atoms): the gap less its mean by species, and the gap with G and the offset."""
    adaptive = _simulate(setup, structure, with_seam=True)
    placed = adaptive.place(structure.positions, structure.cell)
    mixed = 0.5 * (placed.atoms >= 0)
    energies = adaptive.energies(placed, mixed, mixed, has_seam=True)
    gaps = in_atom_order(placed, (energies.fast[:, SCALAR] - energies.precise[:, SCALAR]).ravel())
    species = structure.species
    means = np.bincount(species, gaps) / np.maximum(np.bincount(species), 1)
    rest = adaptive.offsets[species]
    if len(energies.seam):
        rest += in_atom_order(placed, energies.seam[0])
    return np.array([gaps - means[species], gaps + rest])


def _own_frames(adaptive: AdaptivePotential, request: Request) -> list[Structure]:
    counts = adaptive.counts
    if sum(counts) + 20 * (counts.mixed + counts.precise) <= MOST_HEATED:
        with suppress(UnstableError):  # a structure that is far from relaxed
            return heated(adaptive, request.temperature, request.seed)
    return [adaptive.structure]


def _at_rest(probe: Probe, bulk: Bulk) -> Model | None:
    cell = bulk.relaxed
    if (scale := relaxed_scale(probe, cell)) is None:
        return None
    constants = elastic_constants(probe, strained(cell, (scale - 1) * np.eye(3)))
    return Model(scale * bulk.constant, *constants)
