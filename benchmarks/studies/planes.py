"""Studies of a stacking fault and of a surface."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
from limits import Figure, Result
from scipy.optimize import minimize_scalar
from subject import Crystal, Model, Subject

from apserver.formats.structure import Structure
from apserver.runtime.arrays import Floats
from apserver.workflows.bulk.defects import easy_slips
from apserver.workflows.bulk.surfaces import FAMILIES, Surface, terminations
from apserver.workflows.check.probes import MJ_PER_M2

THICKNESS = 50.0  # Å, which leaves fast atoms between two precise zones
SLIPS = np.linspace(0, 1.8, 37)  # times the slip of `check`


def per_area(energies: Floats, frame: Structure) -> Floats:
    """Return mJ/m², for a defect in the plane of a and b."""
    return energies * MJ_PER_M2 / np.linalg.norm(np.cross(*frame.cell[:2]))


def find_fault(crystal: Crystal, model: Model) -> tuple[Structure, float] | None:
    """Return the first minimum along the easiest slip, and the barrier before it in mJ/m²."""
    cells = crystal.cells.slip_cells(THICKNESS, crystal.random)[:2]
    start, *_, end = easy_slips(cells, model, crystal.nearest)[0]

    def slipped(amount: float) -> Structure:
        return replace(start, cell=start.cell + amount * (end.cell - start.cell))

    def energy(amount: float) -> float:
        return float(per_area(model(slipped(amount)).energies.sum() - perfect, start))

    perfect = model(start).energies.sum()
    curve = np.array([energy(each) for each in SLIPS])
    for k in np.flatnonzero(np.diff(np.sign(np.diff(curve))) > 0)[:1]:
        least = minimize_scalar(energy, bounds=SLIPS[[k, k + 2]], options={"xatol": 1e-4})
        if abs(least.fun) > 0.01:  # and not the crystal again
            return slipped(least.x), curve[: k + 1].max()
    return None


def fault(subject: Subject) -> Iterator[Result]:
    if subject.is_ordered_solid and (found := find_fault(subject, subject.precise)):
        frame, barrier = found
        yield Figure.FAULT.found(*per_area(subject.formation(frame), frame), scale=barrier)


def find_surface(crystal: Crystal, model: Model, learnt: Collection[str] = ()) -> Surface:
    """Return one with a title that is learnt, or else the densest, in its cheapest termination."""
    cells = crystal.cells
    planes = (terminations(cells, each) for each in cells.slip_matrices(THICKNESS, FAMILIES))
    cuts = max(planes, key=lambda each: each[0].title in learnt)
    return min(cuts, key=lambda each: model(each.cut).energies.sum())


def surface(subject: Subject) -> Iterator[Result]:
    if subject.is_ordered_solid:
        chosen = find_surface(subject, subject.precise, subject.report["surfaces"])
        yield Figure.SURFACE.found(*per_area(subject.formation(chosen.cut), chosen.cut) / 2)
        chosen.slab = subject.at_rest(chosen.cut, subject.precise)
        frames = chosen.defects(1500)
        flat, adatom = (subject.formation(frames[each]) for each in ("flat", "an adatom"))
        yield Figure.ADATOM.found(*adatom - flat)
