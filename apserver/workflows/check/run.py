"""Whether to trust a set-up, before a long run."""

import logging
import math
from collections import defaultdict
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
from apserver.runtime.arrays import Floats
from apserver.setup.defects import missed_defects, slow_bulk
from apserver.setup.likeness import Likeness
from apserver.setup.loading import Setup
from apserver.setup.startup import gap_warnings
from apserver.workflows.bench import time_all_precise, time_steps
from apserver.workflows.bulk.crystal import Crystal
from apserver.workflows.bulk.dynamics import thermal_frames
from apserver.workflows.bulk.elasticity import relaxed_scale
from apserver.workflows.check.accuracy import (
    Comparison,
    compare,
    derivative_errors,
    root_mean_square,
)
from apserver.workflows.check.findings import Findings, ForceError, Lattices
from apserver_clients.ase import mismatch

HEATED_FRAMES = 2
TIMING_SECONDS = 1.0
LARGE_MISMATCH = 0.002  # of the lattice constant
LARGE_STRAIN = 0.03  # more than heat expands a metal
LARGE_DERIVATIVE_ERROR = 1e-4  # eV/Å, or eV an atom
LARGE_SEAM = 2.0  # times the error of the fast atoms
LARGE_ERROR = 0.15  # of the forces themselves
NEGLIGIBLE = 10.0  # meV/Å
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


def check(setup: Setup, frames: Iterable[Structure], findings: Findings) -> Findings:
    adaptive = setup.adaptive
    bulk = find_bulk(adaptive.structure)
    findings.warnings += setup.inputs.warnings
    neighbours = bulk.lattice.neighbours if bulk else adaptive.settings.neighbours
    measure_frames(adaptive, frames, neighbours, findings)

    gaps, elements = measure_gaps(adaptive), adaptive.structure.elements
    findings.energy_gaps = {
        element: float(gaps[k] + adaptive.offsets[k])
        for k, element in enumerate(elements)
        if not adaptive.coverage.absent[k]
    }
    findings.warnings += gap_warnings(adaptive, gaps, setup.inputs)
    findings.lattice = bulk and _lattices(setup, bulk)

    timed = time_steps(setup, seconds=TIMING_SECONDS).seconds
    findings.precise_share = adaptive.counts.precise_share
    findings.speed_up = time_all_precise(setup, seconds=TIMING_SECONDS).seconds / timed
    findings.warnings += _judge(setup, findings)
    return findings


def measure_frames(
    adaptive: AdaptivePotential, frames: Iterable[Structure], neighbours: int, findings: Findings
) -> Comparison | None:
    """Add the force errors and what is wrong with λ to the findings. Return the last frame's."""
    totals: dict[str, Floats] = defaultdict(lambda: np.zeros(3))  # atoms, Σ error², largest
    said: dict[object, str] = {}
    comparison, squares = None, 0.0
    for frame in frames:
        comparison = compare(adaptive, frame, neighbours)
        squares += root_mean_square(comparison.precise_forces) ** 2
        findings.is_at_rest &= bool(1e3 * np.median(np.abs(comparison.precise_forces)) < NEGLIGIBLE)
        for name, members in comparison.groups.items():
            if len(errors := 1e3 * comparison.errors[members]):
                totals[name][:2] += len(errors), np.sum(errors**2)
                totals[name][2] = max(totals[name][2], np.abs(errors).max())
        for judge in (missed_defects, slow_bulk) if neighbours else ():
            if judge not in said and (warning := judge(adaptive, comparison.census)):
                said[judge] = warning
        if not findings.frames:
            of_force, of_virial = derivative_errors(adaptive, frame, comparison.result)
            findings.force_derivative_error, findings.virial_derivative_error = of_force, of_virial
        findings.frames += 1
    findings.precise_force = 1e3 * (squares / max(findings.frames, 1)) ** 0.5
    findings.force_errors = {
        name: ForceError(atoms / findings.frames, (square / (3 * atoms)) ** 0.5, largest)
        for name, (atoms, square, largest) in ((name, own.tolist()) for name, own in totals.items())
    }
    findings.warnings += said.values()
    return comparison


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


def _judge(setup: Setup, findings: Findings) -> Iterator[str]:
    fast, seam = (findings.force_errors.get(name) for name in ("fast", "seam"))
    if (
        fast
        and not findings.is_at_rest
        and fast.rms > max(LARGE_ERROR * findings.precise_force, NEGLIGIBLE)
    ):
        yield (
            f"the fast atoms' forces are off by {fast.rms / findings.precise_force:.0%}. "
            "Fit the fast model to this ACE with apserver calibrate."
        )
    bearable = min(LARGE_SEAM * fast.rms, LARGE_ERROR * findings.precise_force) if fast else 0.0
    if fast and seam and seam.rms > max(bearable, fast.rms, 2 * NEGLIGIBLE):
        remedy = "Fit a seam term with apserver calibrate; --fast keeps your EAM."
        if setup.inputs.seam:
            remedy = "Move d_hi further from d_lo, or run apserver calibrate at this temperature."
        elif setup.engine.fast.kind == "triplets":
            remedy = "A larger r_hi moves the seam away from the defects."
        yield (
            f"the seam has a force error of {seam.rms:.0f} meV/Å, and the fast atoms "
            f"{fast.rms:.0f}. {remedy}"
        )
    own, wanted = (findings.lattice.fast, findings.lattice.precise) if findings.lattice else (0, 0)
    if wanted and abs((own or 0) / wanted - 1) > LARGE_MISMATCH:
        yield (
            "the two models' lattice constants differ, which strains the precise regions. "
            "Fit the fast model to this ACE with apserver calibrate."
        )
    if (
        wanted
        and findings.lattice
        and abs(strain := findings.lattice.structure / wanted - 1) > LARGE_STRAIN
    ):
        yield (
            f"the structure's lattice constant is {strain:+.1%} from the ACE's {wanted:.3f} Å. "
            "Unless that load is meant, scale the structure and calibrate again."
        )
    if mode := setup.config.switching.nonconservative:
        yield (
            f'switching.nonconservative = "{mode}" does not conserve energy. Remove it for a real '
            "run."
        )
    elif (
        max(findings.force_derivative_error or 0, findings.virial_derivative_error or 0)
        > LARGE_DERIVATIVE_ERROR
    ):
        yield (
            "the forces are not the slope of the energy, so NVE will drift. Look for an EAM table "
            "that does not end smoothly at its cutoff, or a descriptor of your own that has a kink."
        )
    adaptive = setup.adaptive
    if (findings.speed_up or math.inf) < LEAST_SPEED_UP and adaptive.fixed.any():
        yield (
            f"a step takes {1 / (findings.speed_up or 1):.1f} times as long as with all-ACE. "
            "Unless the run is to be larger, use all-ACE with --only precise. Or fit a cheaper "
            "EAM with apserver calibrate --fast-model eam --cutoff, at 1.5 (fcc) or 1.55 (bcc) "
            "lattice constants."
        )
