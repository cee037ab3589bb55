"""Studies of the forces in a warm structure."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from limits import Figure, Result
from subject import Model, Subject

from apserver.accuracy.frames import root_mean_square
from apserver.formats.structure import Structure
from apserver.method.step import step_at
from apserver.parallel.probe import Probe
from apserver.workflows.bulk.defects import without
from apserver.workflows.bulk.dynamics import thermal_frames

PUSHES = np.arange(1, 46) * 0.02  # Å


def _run(subject: Subject, start: Structure, model: Model, frames: int) -> list[Structure]:
    run = thermal_frames(lambda f: model(f).forces, start, subject.kelvin, subject.random)
    return list(islice(run, frames))


def _largest_error(frame: Structure, mixed: Model, precise: Model) -> float:
    return float(np.linalg.norm(mixed(frame).forces - precise(frame).forces, axis=1).max())


def warm(subject: Subject) -> Iterator[Result]:
    """The structure that was calibrated on is run with its set-up."""
    mixture, engine = subject.system.mixture, subject.system.setup.engine
    start, precise = mixture.structure, Probe(engine.precise, mixture.elements, engine.team)
    frames = _run(subject, start, subject.models_for(start)[0], 12)[4::2]
    steps = [step_at(mixture, frame) for frame in frames]
    forces = 1e3 * np.array([precise(frame).forces for frame in frames])
    errors = 1e3 * np.array([step.result.forces for step in steps]) - forces
    yield Figure.FORCE.found(root_mean_square(errors), scale=root_mean_square(forces))
    yield Figure.SHARE.found(100 * np.mean([step.counts.precise_share for step in steps]))


def push(subject: Subject) -> Iterator[Result]:
    """A defect is born, as each of five atoms is pushed off its site in some direction."""
    models = subject.models_for(block := subject.block(700))
    (frame,) = _run(subject, block, models[0], 1)
    for atom in subject.random.choice(len(block.species), 5, replace=False):
        way = np.zeros_like(frame.positions)
        way[atom] = subject.random.normal(size=3)
        for length in PUSHES / np.linalg.norm(way):
            pushed = replace(frame, positions=frame.positions + length * way)
            yield Figure.PUSH.found(_largest_error(pushed, *models))


def warm_vacancy(subject: Subject) -> Iterator[Result]:
    models = subject.models_for(start := without(subject.block(1000), 0))
    for frame in _run(subject, start, models[0], 30):
        yield Figure.WARM_VACANCY.found(_largest_error(frame, *models))
