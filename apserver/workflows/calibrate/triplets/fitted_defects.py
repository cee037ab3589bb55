"""Defects whose energy no radius mends, so that the fast model is fitted to it.

One is a vacancy that the descriptor can hardly tell from a hot crystal, and so leaves partly fast.
Its barrier at rest is not fitted: heat makes the saddle a stronger source, and such a fit raises
the error of the real rate. The others are those of a fast surface, which their seam runs along.
"""

import numpy as np

from apserver.formats.structure import Structure
from apserver.method.step import step_at
from apserver.workflows.bulk.jump import Jump
from apserver.workflows.bulk.vacancies import Vacancies
from apserver.workflows.calibrate.triplets.least_squares import LeastSquares
from apserver.workflows.calibrate.triplets.surface_frames import SurfaceFrames
from apserver.workflows.calibrate.triplets.training import Trainer

EMPHASIS = 200.0  # 1/Å, of its energy


def is_faint(trainer: Trainer, jump: Jump) -> bool:
    vacancy = jump.frames[1]
    switch = step_at(trainer.mixed(vacancy), vacancy).result.switching
    is_learnt = any(isinstance(each.cells, Vacancies) for each in trainer.sources)
    return bool(trainer.sources[0].cells.is_ordered and switch.min() > 0 and not is_learnt)


def add_vacancy_energy(trainer: Trainer, problem: LeastSquares, jump: Jump) -> None:
    relaxed = jump.energies(trainer.mixed).vacancy
    _add_energy(trainer, problem, jump.frames[:2], jump.share, relaxed)


def add_surface_defects(trainer: Trainer, problem: LeastSquares, surface: SurfaceFrames) -> None:
    flat, *defects = surface.defects.values()
    of_flat = trainer.least_energy(flat)
    for frame in defects:
        _add_energy(trainer, problem, [flat, frame], 1.0, trainer.least_energy(frame) - of_flat)


def _add_energy(
    trainer: Trainer, problem: LeastSquares, frames: list[Structure], share: float, relaxed: float
) -> None:
    """Fit the second frame's energy above a share of the first's.

    The trainer's latest model has `relaxed` for it. What that gains from the errors is offset.
    """
    weights = np.array([-share, 1.0])
    row = weights @ [problem.gap_row(trainer.labelled("defect", each)) for each in frames]
    unrelaxed = weights @ [step_at(trainer.mixed(each), each).result.energy for each in frames]
    row[-1] += unrelaxed - relaxed
    problem.add_rows(EMPHASIS * row[None])
