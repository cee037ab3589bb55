"""The probes that a learnt surface must pass, or it stays precise."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from apserver.accuracy.frames import root_mean_square
from apserver.accuracy.tolerances import LARGE_ERROR
from apserver.formats.structure import Structure
from apserver.geometry.deformations import strained
from apserver.method.step import step_at
from apserver.parallel.probe import Probe
from apserver.runtime.team import Team
from apserver.switching.descriptors.novelty_file import novelty_of
from apserver.workflows.bulk.defects import answer_of, relaxed, without
from apserver.workflows.calibrate.triplets.layers import g_of
from apserver.workflows.calibrate.triplets.least_squares import LeastSquares
from apserver.workflows.calibrate.triplets.surface_frames import SurfaceFrames
from apserver.workflows.calibrate.triplets.training import Trainer

OF_ENERGY, OF_CRACK = 0.01, 0.05  # the errors that are allowed, as shares of the work of cleavage
OF_POINT_DEFECT, OF_STEP = 0.03, 0.002  # eV, and eV for each Å of its length
PROBED_ATOMS = 1400  # of a slab; it is wider than the one that was fitted
ROUNDS, GOOD = 6, 0.6  # more fits, until the defects are within this share of what is allowed
OPENINGS = np.linspace(0.2, 2.6, 13)  # atomic spacings
MOSTLY_FAST = 0.9  # the mean λ of the warm slab
SEEN = 1.9  # g, from which one atom makes its neighbours precise


def mend_surface_defects(
    trainer: Trainer, problem: LeastSquares, surfaces: list[SurfaceFrames], precise: Probe
) -> None:
    """Fit again to those that are still off. Their seam runs along the surface, and relaxes it."""
    for _ in range(ROUNDS):
        if not (frames := _off_by(GOOD, trainer, surfaces, precise)):
            return
        trainer.add(problem, [trainer.relaxed_sample("defect", frame) for frame in frames])
        trainer.fit(problem)


def are_defects_off(trainer: Trainer, surfaces: list[SurfaceFrames], precise: Probe) -> bool:
    """Say if any is too far off to be mended: each such fit costs the bulk's forces something."""
    return bool(_off_by(1.0, trainer, surfaces, precise))


def _off_by(
    share: float, trainer: Trainer, surfaces: list[SurfaceFrames], precise: Probe
) -> list[Structure]:
    """Return the fitted defects whose error is over this share of what is allowed."""
    return [
        each.defects[name]
        for each in surfaces
        for name, off in _errors(trainer, each.defects, precise, each.nearest).items()
        if abs(off) > share * _allowed(name, each.defects[name])
    ]


def _allowed(name: str, frame: Structure) -> float:
    """A slab has its steps in pairs, along a."""
    if name == "a step":
        return 2 * OF_STEP * float(np.linalg.norm(frame.cell[0]))
    return OF_POINT_DEFECT


def _errors(
    trainer: Trainer, defects: dict[str, Structure], precise: Probe, nearest: float
) -> dict[str, float]:
    """Return that of each one's energy above the flat slab, once the mix has relaxed both."""
    errors = {}
    for name, frame in defects.items():
        mixed = partial(answer_of, trainer.mixed(frame))
        ours = mixed(relaxed(frame, mixed, nearest))
        errors[name] = float(ours.energies.sum() - precise(frame).energies.sum())
    return {name: each - errors["flat"] for name, each in errors.items()}


def surface_faults(
    trainer: Trainer, surface: SurfaceFrames, precise: Probe, team: Team
) -> Iterator[str]:
    """Say what is wrong with it, in the trainer's latest model."""

    def error(frame: Structure) -> float:
        ours = step_at(trainer.mixed(frame), frame).result.energy
        return ours - float(precise(frame).energies.sum())

    cells, swelling = surface.cells, surface.swelling * np.eye(3)
    whole, slab = (strained(each, swelling) for each in (cells.closed(cells.cut, 0), cells.slab))
    work = precise(slab).energies.sum() - precise(whole).energies.sum()
    of_whole = error(whole)
    if abs(share := (error(slab) - of_whole) / work) > OF_ENERGY:
        yield f"its energy is off by {share:.1%}"
    cracks = (cells.closed(cells.cut, each * surface.spacing) for each in OPENINGS)
    share = max(abs(error(strained(each, swelling)) - of_whole) for each in cracks) / work
    if share > OF_CRACK:
        yield f"the energy of a narrow crack is off by {share:.0%} of the work of cleavage"
    defects = surface.relaxed_defects(PROBED_ATOMS)
    for name, off in _errors(trainer, defects, precise, surface.nearest).items():
        if abs(off) > _allowed(name, defects[name]):
            yield f"{name} is off by {off:+.3f} eV"
    for name in "an adatom", "a step":
        frame = defects[name]
        if step_at(trainer.mixed(frame), frame).result.switching.min() > 0:
            yield f"{name} is not seen"
    file, sites = novelty_of(trainer.switching.parts[0]), surface.host.sites
    for atom in np.unique(sites.species, return_index=True)[1]:
        frame = relaxed(without(sites, atom), precise, surface.nearest)
        now, before = (g_of(each, frame, team).max() for each in (file, replace(file, layers=None)))
        if now < 0.9 * min(before, SEEN):
            yield "it would hide a vacancy in the bulk"
    steps = [step_at(trainer.mixed(frame), frame) for frame in surface.unseen()[::4]]
    right = np.array([precise(replace(surface.sites, positions=s.positions)).forces for s in steps])
    off = root_mean_square(np.array([each.result.forces for each in steps]) - right)
    if off > LARGE_ERROR * root_mean_square(right):
        yield f"its forces are off by {1e3 * off:.0f} meV/Å"
    if np.mean([each.result.switching for each in steps]) < MOSTLY_FAST:
        yield f"it does not stay orderly at {surface.temperature:g} K"
