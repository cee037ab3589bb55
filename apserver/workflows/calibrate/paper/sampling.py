"""The frames that the fits learn from, and those that they are judged on."""

from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.deformations import cleaved, strained
from apserver.parallel.probe import Answer, Probe
from apserver.runtime.arrays import Floats
from apserver.workflows.bulk.dynamics import thermal_frames
from apserver.workflows.bulk.elasticity import small_strains
from apserver.workflows.calibrate.crystal import CubicCrystal
from apserver.workflows.calibrate.job import hot_temperature

STRAINED_RUNS = 8  # for one element; twice as many for an alloy
GUIDED_RUNS = 5
FRAMES_A_RUN = 3  # one less with a guide
SHEAR = 0.008  # standard deviation of each strain component
EXPANSION = 1.5e-5  # per K, about that of copper; it only centres the sampled volumes
LOADS = (
    0.03 * np.eye(3),
    -0.03 * np.eye(3),
    np.diag([-0.02, -0.02, 0.06]),
    np.diag([0.015, 0.015, -0.06]),
    0.04 * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]),
    -0.02 * np.ones((3, 3)),
)


class Sample(NamedTuple):
    """A frame with the precise model's answer."""

    structure: Structure
    precise: Answer


class Samples(NamedTuple):
    """The frames of the paper's calibration, by kind."""

    relaxed: Structure
    thermal: list[Sample]  # under small strains
    hot: list[Sample]
    surface: list[Sample]
    loaded: list[Sample]  # on the sites, under the strains near an indenter or a crack
    resting: list[Sample]  # on the sites: relaxed, then stretched and sheared both ways
    unseen: list[Sample]  # thermal too; never fitted


def thermal_constant(relaxed: float, temperature: float) -> float:
    return relaxed * (1 + EXPANSION * temperature)


def sample_bulk(
    precise: Probe,
    crystal: CubicCrystal,
    relaxed: Structure,
    temperature: float,
    random: np.random.Generator,
    on_run: Callable[[int, int], None],
    guide: Probe | None = None,
) -> Samples:
    """`relaxed` is a cell at the precise model's own lattice constant.

    A `guide` makes it cheap: the runs are fewer, and it drives those of the sound crystal.
    """
    resting = crystal.constant_of(relaxed)
    usual = resting, thermal_constant(resting, temperature), crystal.constant
    low, high = 0.993 * min(usual), 1.007 * max(usual)
    count, hot = STRAINED_RUNS * min(len(crystal.elements), 2), hot_temperature(temperature)
    count, hot_count = (GUIDED_RUNS, 2) if guide else (count, count // 4)

    def sheared(constant: float) -> Structure:
        strain = random.normal(0, SHEAR, (3, 3))
        strain = 0.5 * (strain + strain.T) - np.trace(strain) / 3 * np.eye(3)
        return strained(crystal.cells.cubes(constant, random), strain)

    plan = {
        "thermal": [(sheared(each), temperature) for each in np.linspace(low, high, count)],
        "hot": [(sheared(each), hot) for each in np.linspace(0.99 * low, 1.01 * high, hot_count)],
        "surface": [(cleaved(crystal.cells.cubes(usual[1], random)), temperature)],
        "unseen": [(crystal.cells.cubes(each, random), temperature) for each in usual[1:]],
    }
    runs = [(kind, *run) for kind, own in plan.items() for run in own]
    found: dict[str, list[Sample]] = {kind: [] for kind in plan}
    for done, (kind, start, heat) in enumerate(runs, 1):
        model = guide if guide and kind in ("thermal", "unseen") else precise
        frames = thermal_frames(partial(_forces, model), start, heat, random)
        taken = islice(frames, FRAMES_A_RUN - bool(guide))
        found[kind] += [Sample(frame, precise(frame)) for frame in taken]
        on_run(done, len(runs))
    strains = [sign * strain for strain in small_strains()[::3] for sign in (1, -1)]
    small = crystal.cells.cubes(resting, random, (1, 1, 1)) if crystal.cells.is_ordered else relaxed
    for kind, own in (("resting", [np.zeros((3, 3)), *strains]), ("loaded", list(LOADS))):
        cells = [strained(small, strain) for strain in own]
        found[kind] = [Sample(cell, precise(cell)) for cell in cells]
    return Samples(relaxed, **found)


def _forces(model: Probe, frame: Structure) -> Floats:
    return model(frame).forces
