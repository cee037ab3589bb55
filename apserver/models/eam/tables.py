"""An EAM file's tables as cubics, laid out so that one pair needs one cache line."""

import math
from typing import NamedTuple

import numpy as np

from apserver.models.eam.spec import EamFile
from apserver.models.hermite import hermite_cubics
from apserver.runtime.arrays import WHOLE_IN_SINGLE, Floats, aligned_copy

ROW = 8  # floats in a row of `radial`
PAIR = 4  # where the cubic of r φ starts in it


class EamTables(NamedTuple):
    radial: Floats  # (a, b, points, 8) cubics of ρ_{b→a} and r φ_ab; the last row is zero
    embedding: Floats  # (a, points - 1, 4) cubics of F_a
    per_distance: float  # steps in one Å
    per_density: float
    density_max: float
    density_quantum: float  # densities are summed in exact multiples of this
    cutoff: float  # Å


def build_tables(file: EamFile, chosen: list[int], is_single: bool = False) -> EamTables:
    """Keep the chosen elements of a file, in that order. Only `radial` can be in float32."""
    bonds = np.ix_(chosen, chosen)
    radial = np.concatenate([_cubics(file.density[bonds]), _cubics(file.pair[bonds])], axis=-1)
    radial = np.pad(radial, [(0, 0), (0, 0), (0, 1), (0, 0)])
    return EamTables(
        aligned_copy(radial, is_single and radial.size // ROW < WHOLE_IN_SINGLE),
        aligned_copy(_cubics(file.embedding[chosen])),
        1 / file.distance_step,
        1 / file.density_step,
        file.density_max,
        2.0 ** (math.ceil(math.log2(file.density_max)) - 52),
        file.cutoff,
    )


def _cubics(tables: Floats) -> Floats:
    """Turn (..., points) into (..., points - 1, 4), with LAMMPS's finite-difference slopes."""
    y = np.moveaxis(tables, -1, 0)
    slopes = np.gradient(y, axis=0)  # one-sided at the ends, central beside them
    slopes[2:-2] = (y[:-4] - y[4:] + 8 * (y[3:-1] - y[1:-3])) / 12
    return np.moveaxis(hermite_cubics(y, slopes), (0, 1), (-2, -1))
