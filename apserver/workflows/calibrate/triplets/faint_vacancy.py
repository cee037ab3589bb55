"""A vacancy that the descriptor can hardly tell from a hot crystal, and so leaves partly fast.

No radius mends its energy, so the fast model is fitted to that. Its barrier at rest is not fitted:
heat makes the saddle a stronger source, and such a fit raises the error of the real rate.
"""

import numpy as np

from apserver.method.step import step_at
from apserver.workflows.bulk.jump import Jump
from apserver.workflows.bulk.vacancies import Vacancies
from apserver.workflows.calibrate.triplets.least_squares import LeastSquares
from apserver.workflows.calibrate.triplets.training import Trainer

EMPHASIS = 200.0  # 1/Å, of its energy


def is_faint(trainer: Trainer, jump: Jump) -> bool:
    vacancy = jump.frames[1]
    switch = step_at(trainer.mixed(vacancy), vacancy).result.switching
    is_learnt = any(isinstance(each.cells, Vacancies) for each in trainer.sources)
    return bool(trainer.sources[0].cells.is_ordered and switch.min() > 0 and not is_learnt)


def add_vacancy_energy(trainer: Trainer, problem: LeastSquares, jump: Jump) -> None:
    """The trainer's latest model says what a relaxation gains from the errors, which is offset."""
    frames, weights = jump.frames[:2], np.array([-jump.share, 1.0])
    row = weights @ [problem.gap_row(trainer.labelled("defect", each)) for each in frames]
    unrelaxed = weights @ [step_at(trainer.mixed(each), each).result.energy for each in frames]
    row[-1] += unrelaxed - jump.energies(trainer.mixed).vacancy
    problem.add_rows(EMPHASIS * row[None])
