"""A first fast model, fitted to a few frames, that runs the dynamics for a costly precise one."""

from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from ase import units

from apserver.formats.structure import Structure
from apserver.geometry.bonds import find_bonds
from apserver.geometry.deformations import strained
from apserver.models.triplets.file import triplets_text
from apserver.models.triplets.model import TripletsModel
from apserver.parallel.probe import Probe
from apserver.runtime.team import Team
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.defects import without
from apserver.workflows.bulk.dynamics import UnstableError, thermal_frames
from apserver.workflows.calibrate.job import hot_temperature
from apserver.workflows.calibrate.triplets.least_squares import Emphasis, Labelled, LeastSquares
from apserver.workflows.calibrate.triplets.sizes import PAIR_CUTOFF, SIZES, Sites, form_of

ATOMS = 100
# Displacements, in those of independent oscillators at the hot temperature, each with a swelling.
SHAKES = (0.4, 0.0), (0.7, -0.015), (0.7, 0.03), (1.0, 0.015), (1.3, 0.0)
TRIAL, LARGEST = 0.01, 0.08  # nearest distances: the displacement that finds the stiffness, and any
EMPHASIS = Emphasis(1.0, 0.5, 3.0, 0.3, 0.0)


def fit_guide(
    cells: Cells, precise: Probe, kelvin: float, team: Team, random: np.random.Generator
) -> Probe:
    """Fit to rattled crystal, and then again with frames of that model's own dynamics."""
    sites, spacing = cells.block(ATOMS, random), cells.motif.spacing
    nearest = float(find_bonds(sites, 2 * spacing).lengths.min())
    form = form_of(SIZES[0], Sites(sites, spacing, nearest), PAIR_CUTOFF * spacing)
    problem, shortest = LeastSquares(form, [sites], team.size), nearest

    def shaken(size: float, swelling: float = 0.0) -> Structure:
        own = cells.block(ATOMS, random)
        moved = replace(own, positions=own.positions + random.normal(0, size, own.positions.shape))
        return strained(moved, swelling * np.eye(3) + random.normal(0, abs(swelling) / 3, (3, 3)))

    def fitted(frames: list[Structure]) -> Probe:
        nonlocal shortest
        problem.add([_labelled(frame, precise) for frame in frames])
        shortest = min(find_bonds(f, nearest).lengths.min(initial=shortest) for f in frames)
        solution = problem.solve(np.full((len(cells.elements),) * 2, shortest))
        model = TripletsModel([Path("guide")], [triplets_text(form.model(solution, ""))])
        return Probe(model, cells.elements, team)

    moves = random.normal(0, TRIAL * nearest, sites.positions.shape)
    forces = (
        precise(replace(sites, positions=sites.positions + moves)).forces - precise(sites).forces
    )
    stiffness = max(-np.sum(forces * moves) / np.sum(moves**2), 1e-3)
    size = min(np.sqrt(units.kB * hot_temperature(kelvin) / stiffness), LARGEST * nearest)
    frames = [shaken(share * size, swelling) for share, swelling in SHAKES]
    guide = fitted([sites, *frames, without(shaken(0.7 * size), 0)])
    frames = []
    for temperature in kelvin, hot_temperature(kelvin):
        try:
            frames += islice(
                thermal_frames(lambda f: guide(f).forces, sites, temperature, random), 2
            )
        except UnstableError:  # rattling it more shows the fit what it fell into
            frames += [shaken(1.6 * size) for _ in range(2)]
    return fitted(frames)


def _labelled(frame: Structure, precise: Probe) -> Labelled:
    ones = np.ones(len(frame.species))
    return Labelled(frame, ones, ones, 0 * ones, precise(frame), EMPHASIS)
