"""An EAM's tables, in eV and Å: as any layout of file gives them, and as cubics for the kernels.

The cubics are laid out so that one pair needs one cache line.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apserver.models.splines import hermite_cubics
from apserver.runtime.arrays import WHOLE_IN_SINGLE, Floats, aligned_copy

ROW = 8  # floats in a row of `radial`
PAIR = 4  # where the cubic of r φ starts in it


@dataclass(frozen=True)
class EamFile:
    """The tables of E_i = F_a(Σ_j ρ_{b→a}(r)) + ½ Σ_j φ_ab(r). They start at 0."""

    elements: tuple[str, ...]
    embedding: Floats  # (a, points) F, eV
    density: Floats  # (a, b, points) what a neighbour b gives to a centre a
    pair: Floats  # (a, b, points) r φ, eV Å
    density_step: float
    distance_step: float  # Å
    density_max: float  # F goes on as a straight line beyond it
    cutoff: float  # Å
    path: Path = Path()
    text: str = ""
    other_paths: tuple[Path, ...] = ()  # the further funcfl files of an alloy
    masses: tuple[float, ...] = ()  # amu, of each element


class EamTables(NamedTuple):
    """An EAM's tables as cubics, for the kernels."""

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
