"""The probes that a learnt surface must pass, or it stays precise."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from apserver.accuracy.frames import root_mean_square
from apserver.accuracy.tolerances import LARGE_ERROR
from apserver.formats.structure import Structure
from apserver.geometry.deformations import strained
from apserver.method.step import step_at
from apserver.parallel.probe import Probe
from apserver.runtime.team import Team
from apserver.switching.descriptors.novelty_file import novelty_of
from apserver.workflows.bulk.defects import relaxed, without
from apserver.workflows.calibrate.triplets.layers import g_of
from apserver.workflows.calibrate.triplets.surface_frames import SurfaceFrames
from apserver.workflows.calibrate.triplets.training import Trainer

OF_ENERGY, OF_CRACK = 0.01, 0.05  # the errors that are allowed, as shares of the work of cleavage
OF_DEFECTS = {"a step": 0.06}  # eV
OF_POINT_DEFECT = 0.03
PROBED_ATOMS = 1400  # of a slab; it is wider than the one that was fitted
OPENINGS = np.linspace(0.2, 2.6, 13)  # atomic spacings
MOSTLY_FAST = 0.9  # the mean λ of the warm slab
SEEN = 1.9  # g, from which one atom makes its neighbours precise


def surface_faults(
    trainer: Trainer, surface: SurfaceFrames, precise: Probe, team: Team
) -> Iterator[str]:
    """Say what is wrong with it, in the trainer's latest model."""

    def error(frame: Structure, is_relaxed: bool = False) -> float:
        ours = step_at(trainer.mixed(frame), frame).result.energy
        ours = trainer.least_energy(frame) if is_relaxed else ours
        return ours - float(precise(frame).energies.sum())

    cells, swelling = surface.cells, surface.swelling * np.eye(3)
    whole, slab = (strained(each, swelling) for each in (cells.closed(cells.cut, 0), cells.slab))
    work = precise(slab).energies.sum() - precise(whole).energies.sum()
    if abs(share := (error(slab) - error(whole)) / work) > OF_ENERGY:
        yield f"its energy is off by {share:.1%}"
    cracks = (cells.closed(cells.cut, each * surface.spacing) for each in OPENINGS)
    share = max(abs(error(strained(each, swelling)) - error(whole)) for each in cracks) / work
    if share > OF_CRACK:
        yield f"the energy of a narrow crack is off by {share:.0%} of the work of cleavage"
    defects = surface.relaxed_defects(PROBED_ATOMS)
    of_flat = error(defects["flat"], True)
    for name, frame in defects.items():
        if abs(off := error(frame, True) - of_flat) > OF_DEFECTS.get(name, OF_POINT_DEFECT):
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
