"""The lattice constant and the cubic elastic constants of a model, at rest on the sites."""

from typing import NamedTuple

import numpy as np
from ase import units
from scipy.optimize import brentq

from apserver.formats.structure import Structure
from apserver.geometry.deformations import strained
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Floats

STRAIN = 0.003
FARTHEST = 0.12  # of a lattice constant, from where the search starts


class Elasticity(NamedTuple):
    """The cubic elastic constants, in GPa. An alloy's are of one cell, with no relaxation."""

    c11: float
    c12: float
    c44: float


def stress(probe: Probe, structure: Structure) -> Floats:
    return np.asarray(-probe(structure).virial / abs(np.linalg.det(structure.cell)))


def relaxed_scale(probe: Probe, crystal: Structure) -> float | None:
    """Return the nearest factor on the cell at which the pressure vanishes, if there is one."""

    def tension(strain: float) -> float:
        return float(np.trace(stress(probe, strained(crystal, strain * np.eye(3)))))

    step, near = (-0.01 if tension(0.0) > 0 else 0.01), 0.0
    while abs(near) < FARTHEST:
        if tension(near + step) * step > 0:
            return 1 + float(brentq(tension, near, near + step, xtol=1e-9))
        near += step
    return None


def small_strains() -> list[Floats]:
    """Return a stretch along each axis, then a shear about each."""
    unit = np.eye(3)
    stretches = [np.outer(axis, axis) for axis in unit]
    shears = [np.outer(unit[k - 1], unit[k - 2]) for k in range(3)]
    return [STRAIN * each for each in stretches + [0.5 * (each + each.T) for each in shears]]


def elastic_constants(probe: Probe, crystal: Structure) -> Elasticity:
    slopes = [
        (stress(probe, strained(crystal, strain)) - stress(probe, strained(crystal, -strain)))
        / (2 * STRAIN * units.GPa)
        for strain in small_strains()
    ]
    c11 = sum(slopes[k][k, k] for k in range(3)) / 3
    c12 = (sum(np.trace(slopes[k]) for k in range(3)) / 3 - c11) / 2
    c44 = sum(slopes[3 + k][k - 1, k - 2] for k in range(3)) / 3
    return Elasticity(float(c11), float(c12), float(c44))
