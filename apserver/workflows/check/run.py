"""Whether to trust a set-up, before a long run."""

import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure, read_frames
from apserver.geometry.crystals import Bulk, find_bulk
from apserver.geometry.placement import check_positions
from apserver.method.adaptive import AdaptivePotential
from apserver.method.gap import measure_gaps
from apserver.parallel.probe import Probe
from apserver.setup.advice import Advice
from apserver.setup.likeness import Likeness
from apserver.setup.loading import Setup
from apserver.setup.startup import gap_warnings
from apserver.workflows.bench import MOST_COSTLY, time_all_precise, time_steps
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.crystal import Crystal
from apserver.workflows.bulk.dynamics import thermal_frames
from apserver.workflows.bulk.elasticity import relaxed_scale
from apserver.workflows.check.accuracy import derivative_noise
from apserver.workflows.check.findings import Findings, Lattices
from apserver.workflows.check.frames import NEGLIGIBLE, FrameJudge
from apserver.workflows.check.probes import probe_warnings, run_probes
from apserver_clients.ase import mismatch

HEATED_FRAMES = 2
TIMING_SECONDS = 1.0
LARGE_MISMATCH = 0.002  # of the lattice constant
LARGE_STRAIN = 0.03  # more than heat expands a metal
LARGE_DERIVATIVE_ERROR = 1e-4  # eV/Å, or eV an atom
LARGE_SEAM = 2.0  # times the error of the fast atoms
LARGE_ERROR = 0.15  # of the forces themselves
LEAST_SPEED_UP = 1.2


@contextmanager
def without_running_warnings() -> Iterator[None]:
    """The findings say it all, once."""
    logs = [logging.getLogger(name) for name in ("apserver.setup",)]
    levels = [log.level for log in logs]
    for log in logs:
        log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)


def heated(adaptive: AdaptivePotential, temperature: float, seed: int = 0) -> list[Structure]:
    """Return frames from a short run of the simulation itself."""
    frames = thermal_frames(
        lambda frame: adaptive.compute(frame.positions, frame.cell).forces,
        adaptive.structure,
        temperature,
        np.random.default_rng(seed),
    )
    return list(islice(frames, HEATED_FRAMES))


def frames_in(setup: Setup, path: Path, warnings: list[str]) -> Iterator[Structure]:
    """Yield the frames that fit the structure, and warn of those that do not."""
    structure, likeness = setup.adaptive.structure, Likeness(setup.adaptive)
    misfits = []
    for number, atoms in enumerate(read_frames(path, setup.config.types)):
        cell = atoms.cell[:] if atoms.cell.rank else structure.cell
        frame = replace(
            structure,
            positions=np.array(atoms.positions, order="C"),
            cell=np.array(cell, order="C"),
        )
        try:
            setup.adaptive.check_atom_count(len(atoms))
            check_positions(frame.positions)
        except InputError as error:
            raise InputError(f"{path}, frame {number}: {error}") from None
        try:
            if problem := mismatch(atoms, structure.numbers):
                problem += (
                    ", so the atom order does not fit. Sort the atoms as `structure` has them."
                )
            problem = problem or likeness.problem(frame.positions, frame.cell)
        except InputError as error:
            problem = f"the units do not fit, or {error}"
        if problem:
            misfits.append(f"{path}, frame {number}: {problem}")
        else:
            yield frame
    if misfits:
        warnings.append(f"{misfits[0]} {len(misfits)} frame(s) like it are left out.")


def check(
    setup: Setup, frames: Iterable[Structure], findings: Findings, advice: Advice
) -> Findings:
    adaptive = setup.adaptive
    bulk = find_bulk(adaptive.structure)
    findings.warnings += setup.inputs.warnings
    neighbours = bulk.lattice.neighbours if bulk else adaptive.settings.neighbours
    is_costly, findings.precise_model = setup.engine.precise.is_costly, setup.engine.precise.kind
    if is_costly and len(adaptive.structure.species) > MOST_COSTLY:
        findings.left_out = f"With a network, frames of over {MOST_COSTLY} atoms are not compared."
    else:
        FrameJudge(setup, adaptive, findings, advice).measure(frames, neighbours)

    gaps, elements = measure_gaps(adaptive), adaptive.structure.elements
    findings.energy_gaps = {
        element: float(gaps[k] + adaptive.offsets[k])
        for k, element in enumerate(elements)
        if not adaptive.coverage.absent[k]
    }
    findings.warnings += gap_warnings(adaptive, gaps, setup.inputs)
    findings.lattice = None if is_costly else bulk and _lattices(setup, bulk)

    timed = time_steps(setup, seconds=TIMING_SECONDS).seconds
    findings.precise_share = adaptive.counts.precise_share
    alone = time_all_precise(setup, seconds=TIMING_SECONDS)
    findings.speed_up, findings.is_speed_up_estimated = alone.seconds / timed, alone.is_estimate
    findings.warnings += _judge(setup, findings, advice)
    return findings


def add_probes(
    setup: Setup, findings: Findings, advice: Advice, cells: Cells | None = None
) -> None:
    if (setup.adaptive.fixed < 0).any() and (probes := run_probes(setup, cells)):
        findings.probes = probes
        findings.warnings += probe_warnings(setup, probes, advice)


def _lattices(setup: Setup, bulk: Bulk) -> Lattices | None:
    structure, engine = setup.adaptive.structure, setup.engine
    present = np.unique(structure.species[bulk.atoms])
    elements = tuple(
        structure.elements[k] for k in present if not setup.adaptive.coverage.absent[k]
    )
    if not elements:
        return None
    cell = Crystal(structure, bulk, elements).sample(bulk.constant, np.random.default_rng(0))
    probes = (
        Probe(engine.fast, elements, engine.team),
        Probe(engine.precise, elements, engine.team),
    )
    fast, precise = (
        scale and scale * bulk.constant
        for scale in (relaxed_scale(probe, cell) for probe in probes)
    )
    return Lattices(bulk.lattice.name, bulk.constant, fast, precise)


def _judge(setup: Setup, findings: Findings, advice: Advice) -> Iterator[str]:
    fast, seam = (findings.force_errors.get(name) for name in ("fast", "seam"))
    if (
        fast
        and not findings.is_at_rest
        and fast.rms > max(LARGE_ERROR * findings.precise_force, NEGLIGIBLE)
    ):
        yield (
            f"the fast atoms' forces are off by {fast.rms / findings.precise_force:.0%}. "
            f"{advice.refit()}"
        )
    bearable = min(LARGE_SEAM * fast.rms, LARGE_ERROR * findings.precise_force) if fast else 0.0
    if fast and seam and seam.rms > max(bearable, fast.rms, 2 * NEGLIGIBLE):
        yield (
            f"the seam has a force error of {seam.rms:.0f} meV/Å, and the fast atoms "
            f"{fast.rms:.0f}. {advice.refit()}"
        )
    own, wanted = (findings.lattice.fast, findings.lattice.precise) if findings.lattice else (0, 0)
    if wanted and abs((own or 0) / wanted - 1) > LARGE_MISMATCH:
        yield (
            "the two models' lattice constants differ, which strains the precise regions. "
            f"{advice.refit()}"
        )
    if (
        wanted
        and findings.lattice
        and abs(strain := findings.lattice.structure / wanted - 1) > LARGE_STRAIN
    ):
        yield (
            f"the structure's lattice constant is {strain:+.1%} from the "
            f"{findings.precise_model}'s {wanted:.3f} Å. "
            "Unless that load is meant, scale the structure to that."
        )
    if mode := setup.config.switching.nonconservative:
        yield (
            f'switching.nonconservative = "{mode}" does not conserve energy. Remove it for a real '
            "run."
        )
    elif max(findings.force_derivative_error or 0, findings.virial_derivative_error or 0) > max(
        LARGE_DERIVATIVE_ERROR, derivative_noise(setup.engine)
    ):
        yield (
            "the forces are not the slope of the energy, so NVE will drift. Look for an EAM table "
            "that does not end smoothly at its cutoff, or a descriptor of your own that has a kink."
        )
    adaptive = setup.adaptive
    if (findings.speed_up or math.inf) < LEAST_SPEED_UP and adaptive.fixed.any():
        yield (
            f"a step takes {1 / (findings.speed_up or 1):.1f} times as long as with the precise "
            "model alone. Unless the run is to be larger, use --only precise."
        )
