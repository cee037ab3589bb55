"""Judge a calibrated set-up, loaded as a user would load it, on frames that were not fitted."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.placement import in_atom_order
from apserver.geometry.sums import SCALAR
from apserver.method.adaptive import AdaptivePotential
from apserver.method.gap import measure_gaps
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Floats
from apserver.setup.loading import Setup
from apserver.switching.fixed import FREE
from apserver.workflows.bulk.crystal import cleaved, repeated, strained
from apserver.workflows.bulk.dynamics import UnstableError
from apserver.workflows.bulk.elasticity import elastic_constants, relaxed_scale
from apserver.workflows.calibrate.fitting import Fit
from apserver.workflows.calibrate.plots import Plotted, plot
from apserver.workflows.calibrate.report import Model, Report
from apserver.workflows.calibrate.request import Request
from apserver.workflows.calibrate.sampling import hot_temperature
from apserver.workflows.check.accuracy import root_mean_square
from apserver.workflows.check.findings import Findings
from apserver.workflows.check.run import check, heated, measure_frames

# A larger structure is checked as it is, not heated. A precise atom counts 20 times.
MOST_HEATED = 300_000
SLAB_BULK = 15.0  # Å of the test slab that no surface reaches


def validate(setup: Setup, request: Request, fit: Fit, solutes: list[str], plots: Path) -> Report:
    temperature, unseen, lattice = request.temperature, fit.samples.unseen, fit.crystal.lattice
    precise_forces = np.concatenate([sample.precise.forces for sample in unseen])
    fast_forces = np.concatenate([fit.fast(sample.structure).forces for sample in unseen])
    gaps = np.hstack([_gaps(setup, sample.structure) for sample in unseen[::2]])

    thickness = 2 * (setup.config.switching.r_hi + setup.engine.precise.reach / 2) + SLAB_BULK
    slab = cleaved(repeated(fit.sites, (1, 1, int(np.ceil(thickness / fit.sites.cell[2, 2])))))
    adaptives = [_simulate(setup, slab, with_seam) for with_seam in (True, False)]
    frames, of_slab = heated(adaptives[0], temperature, request.seed), (Findings(), Findings())
    with_seam, without = (
        measure_frames(adaptive, frames, lattice.neighbours, findings)
        for adaptive, findings in zip(adaptives, of_slab, strict=True)
    )
    assert with_seam and without
    given = precise_forces, fast_forces, gaps, slab.positions[:, 2], with_seam, without
    plot(Plotted(setup.engine.fast, setup.config.switching, *given), plots)

    of_structure = check(setup, _own_frames(setup.adaptive, request), Findings())
    of_structure.warnings += fit.warnings
    precise = _at_rest(fit.precise, fit)
    assert precise is not None
    return Report(
        temperature=temperature,
        seed=request.seed,
        lattice=lattice.name,
        elements=list(fit.crystal.elements),
        solutes=solutes,
        fast=_at_rest(fit.fast, fit),
        precise=precise,
        stable_at=hot_temperature(temperature),
        is_stable=fit.is_stable,
        bulk_force=1e3 * root_mean_square(precise_forces),
        bulk_force_error=1e3 * root_mean_square(fast_forces - precise_forces),
        gap_scatter=1e3 * root_mean_square(gaps[0]),
        gap_scatter_with_seam=1e3 * root_mean_square(gaps[1]),
        slab=of_slab[0],
        slab_without_seam=of_slab[1],
        structure=of_structure,
    )


def _simulate(setup: Setup, structure: Structure, with_seam: bool) -> AdaptivePotential:
    free, seam = np.full(len(structure.species), FREE), setup.inputs.seam if with_seam else None
    adaptive = AdaptivePotential(setup.engine, structure, setup.config.switching, free, seam)
    by_element = dict(zip(setup.adaptive.structure.elements, setup.adaptive.offsets, strict=True))
    offsets = np.array([by_element[element] for element in structure.elements])
    adaptive.offsets = offsets if with_seam else -measure_gaps(adaptive)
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
    rest = in_atom_order(placed, energies.seam[0]) + adaptive.offsets[species]
    return np.array([gaps - means[species], gaps + rest])


def _own_frames(adaptive: AdaptivePotential, request: Request) -> list[Structure]:
    counts = adaptive.counts
    if sum(counts) + 20 * (counts.mixed + counts.precise) <= MOST_HEATED:
        with suppress(UnstableError):  # a structure that is far from relaxed
            return heated(adaptive, request.temperature, request.seed)
    return [adaptive.structure]


def _at_rest(probe: Probe, fit: Fit) -> Model | None:
    cell = fit.samples.relaxed
    if (scale := relaxed_scale(probe, cell)) is None:
        return None
    constants = elastic_constants(probe, strained(cell, (scale - 1) * np.eye(3)))
    return Model(float(scale * cell.cell[0, 0] / fit.crystal.cells[0]), *constants)
