"""Whether to trust a set-up, before a long run."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from apserver.accuracy.atom_order import AtomOrder
from apserver.accuracy.findings import Findings
from apserver.accuracy.frames import FrameJudge, derivative_noise
from apserver.accuracy.remedies import Advice
from apserver.accuracy.verdicts import faults, judge_findings, judge_gaps, judge_probes
from apserver.errors import InputError
from apserver.formats.structure import Structure, read_frames
from apserver.geometry.placement import check_positions
from apserver.method.gap import measure_gaps
from apserver.method.mixture import Mixture
from apserver.method.step import step_at
from apserver.parallel.probe import Probe
from apserver.setup.request import check_atom_count
from apserver.setup.system import System
from apserver.workflows.bench import cost_of_run, time_all_precise, time_steps
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.dynamics import thermal_frames
from apserver.workflows.check.crystal import bulk_at_rest, lattices_of, shell_of_defects
from apserver.workflows.check.error_bars import convergence, free_energy
from apserver.workflows.check.probes import run_probes
from apserver_clients.ase import mismatch

HEATED_FRAMES = 2
TIMING_SECONDS = 1.0


@contextmanager
def without_running_warnings() -> Iterator[None]:
    """The findings say it all, once."""
    logs = [logging.getLogger(name) for name in ("apserver.setup", "apserver.accuracy")]
    levels = [log.level for log in logs]
    for log in logs:
        log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)


def heated(mixture: Mixture, temperature: float, seed: int = 0) -> list[Structure]:
    """Return frames from a short run of the simulation itself."""
    frames = thermal_frames(
        lambda frame: step_at(mixture, frame).result.forces,
        mixture.structure,
        temperature,
        np.random.default_rng(seed),
    )
    return list(islice(frames, HEATED_FRAMES))


def frames_in(system: System, path: Path, warnings: list[str]) -> Iterator[Structure]:
    """Yield the frames that fit the structure, and warn of those that do not.

    With a set-up that needs no reference, a frame may have any atoms in any order.
    """
    structure, order, misfits = system.structure, AtomOrder(system.mixture, has_elements=True), []
    for number, atoms in enumerate(read_frames(path, system.setup.config.types)):
        cell = atoms.cell[:] if atoms.cell.rank else structure.cell
        frame = Structure.of(atoms.numbers, atoms.positions, cell, structure.periodic)
        try:
            if system.needs_reference or not len(atoms):
                check_atom_count(len(atoms), structure)
            check_positions(frame.positions)
            if not system.needs_reference:
                system.setup.engine.evaluators_for(frame.elements)
        except InputError as error:
            raise InputError(f"{path}, frame {number}: {error}") from None
        if problem := _misfit(system, order, atoms, frame):
            misfits.append(f"{path}, frame {number}: {problem}")
        else:
            yield frame
    if misfits:
        warnings.append(
            f"{misfits[0]} {len(misfits)} frame(s) like it are left out, and the rest are numbered "
            "without them."
        )


def _misfit(system: System, order: AtomOrder, atoms: Any, frame: Structure) -> str | None:
    if problem := mismatch(atoms, system.structure.numbers):
        advice = ", so the atom order does not fit. Sort the atoms as `structure` has them."
        return problem + advice if system.needs_reference else None
    try:
        return order.problem(system.mixture, frame.positions, frame.cell)
    except InputError as error:
        return f"the units do not fit, or {error}"


def check(
    system: System, frames: Iterable[Structure], findings: Findings, advice: Advice
) -> Findings:
    mixture, inputs, budget = system.mixture, system.setup.inputs, system.setup.engine.budget
    findings.warnings += inputs.warnings
    findings.precise_model = inputs.precise.kind
    if len(system.structure.species) > budget.whole_atoms:
        findings.left_out = (
            f"With a network, frames of over {budget.whole_atoms} atoms are not compared."
        )
    else:
        neighbours = shell_of_defects(mixture)
        judge = FrameJudge(inputs.tolerances, findings, advice)
        judge.measure(((system.mixture_of(each), each) for each in frames), neighbours)
    step = step_at(mixture, system.structure, descriptor=True)
    gaps = measure_gaps(mixture, step.result.descriptor)
    findings.energy_gaps = {
        element: float(gaps[k] + mixture.offsets[k])
        for k, element in enumerate(mixture.elements)
        if not mixture.models.coverage.absent[k]
    }
    if budget.allows_dynamics and (resting := bulk_at_rest(mixture)):
        findings.lattice = lattices_of(mixture, resting)
    timed = time_steps(mixture, seconds=TIMING_SECONDS).seconds
    findings.cost = cost_of_run(system, timed)
    findings.precise_share = system.run.counts.precise_share
    alone = time_all_precise(system, seconds=TIMING_SECONDS)
    findings.speed_up, findings.is_speed_up_estimated = alone.seconds / timed, alone.is_estimate
    noise = derivative_noise(mixture.engine)
    verdicts = (
        *judge_gaps(step, mixture.offsets, gaps, inputs.has_auto_offset, advice.is_default),
        *judge_findings(findings, mixture, noise),
    )
    findings.warnings += map(advice.on, faults(verdicts))
    return findings


def add_error_bars(system: System, path: Path, kelvin: float | None, findings: Findings) -> None:
    """With a temperature the frames are those of a run, and otherwise those of a static study."""
    if findings.left_out:
        return
    if kelvin is not None:
        findings.free_energy = free_energy(system, frames_in(system, path, []), kelvin)
    elif system.setup.engine.budget.allows_dynamics:
        findings.convergence = convergence(system, frames_in(system, path, []))


def add_probes(
    system: System,
    findings: Findings,
    advice: Advice,
    kelvin: float | None,
    crystals: Sequence[Cells] = (),
    precise: Probe | None = None,
) -> None:
    """`crystals` are the phases at rest, and `precise` a probe of them, if the caller has them."""
    if system.mixture.is_all_fixed:
        return
    if not crystals and (bulk := bulk_at_rest(system.mixture)):
        crystals = [bulk.cells]
    if kelvin is None and advice.calibration:
        kelvin = advice.calibration.temperature
    for cells in crystals:
        if probes := run_probes(system, cells, kelvin, precise):
            probes.phase = cells.title if len(crystals) > 1 else ""
            verdicts = judge_probes(probes, system.setup.inputs.tolerances, advice.is_default)
            place = f"in {probes.phase}, " if probes.phase else ""
            findings.warnings += (place + advice.on(each) for each in faults(verdicts))
            if findings.probes:
                findings.other_probes.append(probes)
            else:
                findings.probes = probes
