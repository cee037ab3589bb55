"""Studies of a crystal under load: large strains, its strength, and a screw dislocation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from ase import units
from ase.build import bulk, make_supercell
from limits import Figure, Result
from subject import Model, Subject

from apserver.formats.structure import Structure
from apserver.geometry.deformations import strained
from apserver.runtime.arrays import Flags, Floats
from apserver.workflows.bulk.dynamics import thermal_frames
from apserver.workflows.check.probes import LOADS, SHEET_LOADS

STRAIN_A_STEP, MOST_STRAIN, SMOOTHED = 3e-4, 0.35, 20  # the last in steps
RADIUS, FREE_RADIUS = 46.0, 33.0  # Å, of the cylinder around a screw
STRESSES = np.arange(1, 60) / 10  # GPa


def _stress(frame: Structure, virial: Floats) -> Floats:
    return -virial / abs(np.linalg.det(frame.cell)) / units.GPa


def strain(subject: Subject) -> Iterator[Result]:
    """The loads are those of `check`, and each is followed to its end."""
    models = subject.models_for(subject.unit)
    for way, most in (SHEET_LOADS if subject.cells.motif.is_sheet else LOADS).values():
        frames = [strained(subject.unit, each * way) for each in np.linspace(0, most, 61)]
        ours, precise = ([_stress(f, model(f).virial) for f in frames] for model in models)
        error = np.abs(np.subtract(ours, precise)).max()
        yield Figure.STRESS.found(error, scale=np.abs(precise).max())


def strength(subject: Subject) -> Iterator[Result]:
    """The warm crystal is stretched along z, at a fixed cross-section, until it yields."""
    if not subject.cells.motif.is_sheet:
        block = subject.block(500)
        peaks = (_peak_stress(block, model, subject.kelvin) for model in subject.models_for(block))
        yield Figure.STRENGTH.found(*peaks)


def _peak_stress(block: Structure, model: Model, kelvin: float) -> float:
    stresses: list[float] = []

    def forces_of(frame: Structure) -> Floats:
        """The dynamics runs in the coordinates of the unstrained cell."""
        stretch = np.diag([0, 0, STRAIN_A_STEP * len(stresses)])
        found = model(frame := strained(frame, stretch))
        stresses.append(_stress(frame, found.virial)[2, 2])
        return found.forces @ (np.eye(3) + stretch)

    peak = -np.inf
    for _ in thermal_frames(forces_of, block, kelvin, np.random.default_rng(0), stride=1):
        peak = max(peak, latest := np.mean(stresses[-SMOOTHED:]))
        has_yielded = latest < 0.9 * peak and peak > 1
        if has_yielded or STRAIN_A_STEP * len(stresses) > MOST_STRAIN:
            break
    return peak


def screw(subject: Subject) -> Iterator[Result]:
    """A ½[111] screw in a bcc element is sheared on {110}, until it leaves its place."""
    if not (subject.is_element and subject.cells.motif.name == "bcc"):
        return
    constant, elastic = subject.cells.motif.parameters["a"], subject.report["precise"]
    element = subject.unit.elements[subject.unit.species[0]]
    cell = make_supercell(bulk(element, "bcc", constant), [[1, 1, -2], [-1, 1, 0], [1, 1, 1]])
    cell.set_cell(cell.cell.lengths(), scale_atoms=True)
    atoms = cell * (14, 22, 1)
    atoms.pbc, (width, depth, burgers) = (False, False, True), cell.cell.lengths()
    atoms.positions -= [(7 + 1 / 6) * width, (11 + 1 / 6) * depth, 0]  # between three columns
    perfect = subject.frame_of(atoms[np.hypot(*atoms.positions.T[:2]) < RADIUS])
    x, y, _ = perfect.positions.T
    twist = np.outer(burgers / (2 * np.pi) * np.arctan2(y, x), [0, 0, 1])
    cores = [replace(perfect, positions=perfect.positions + sign * twist) for sign in (1, -1)]
    is_held = np.hypot(x, y) > FREE_RADIUS
    easy = min(cores, key=lambda core: subject.precise(core).energies[~is_held].sum())
    shear = np.outer(3 * y / (elastic["c11"] - elastic["c12"] + elastic["c44"]), [0, 0, 1])
    yield Figure.PEIERLS.found(
        *(_moving_stress(subject, m, easy, shear, is_held) for m in subject.models_for(easy))
    )


def _moving_stress(
    subject: Subject, model: Model, core: Structure, shear: Floats, is_held: Flags
) -> float:
    """`shear` (atoms, 3) is the elastic displacement under 1 GPa."""
    held = np.flatnonzero(is_held)
    frame = core = subject.at_rest(core, model, held)
    for stress, step in zip(STRESSES, np.diff(STRESSES, prepend=0), strict=True):
        frame = subject.at_rest(
            replace(frame, positions=frame.positions + step * shear), model, held
        )
        if np.abs(frame.positions - core.positions - stress * shear).max() > core.cell[2, 2] / 4:
            return stress
    return np.nan
