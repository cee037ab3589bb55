"""The seam file: JSON with the splines of G_i = Σ_m Σ_j (h_j^m - h_i^m) c_m(r_ij).

h_i^m = h⁰_a^m + Σ_k b_ab^m(r_ik), for an atom i of species a and neighbours k of species b.
In a rectified file that sum is y, and h = y³ / (1 + y²) where y is positive, and otherwise 0.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from apserver.formats.stored import StoredFormat
from apserver.formats.text import read_text
from apserver.models.splines import Knots
from apserver.runtime.arrays import Floats

FORMAT = StoredFormat("apserver seam", 2, "fast.seam")
CHANNELS = 2  # values of m
LARGEST_CUTOFF = 20.0  # Å


@dataclass(frozen=True)
class SeamFile:
    """The splines of a seam term."""

    elements: tuple[str, ...]
    knots: Knots
    levels: Floats  # (m, a) h⁰
    sources: Floats  # (m, a, b, intervals) b
    couplings: Floats  # (m, a, b, intervals) c, symmetric in a and b
    fitted_to: dict[str, str]  # digests of the "fast" and the "precise" potential
    text: str = ""
    is_rectified: bool = False


class _StoredSeam(msgspec.Struct, omit_defaults=True):
    """The keys of a seam file."""

    elements: list[str]
    fitted_to: dict[str, str]
    start: float
    cutoff: float
    h0: list[list[float]]
    b: list[list[list[list[float]]]]
    c: list[list[list[list[float]]]]
    rectified: bool = False  # version 1 has no such key


def seam_text(file: SeamFile) -> str:
    h0, b, c = (array.tolist() for array in (file.levels, file.sources, file.couplings))
    start, cutoff = float(file.knots.start), float(file.knots.cutoff)
    stored = _StoredSeam(
        list(file.elements), file.fitted_to, start, cutoff, h0, b, c, file.is_rectified
    )
    return (FORMAT if file.is_rectified else FORMAT._replace(version=1)).text(stored)


def read_seam(path: Path) -> SeamFile:
    text = read_text(path)
    return FORMAT.parse(path, text, _StoredSeam, lambda stored: _checked(stored, text))


def _checked(stored: _StoredSeam, text: str) -> SeamFile:
    if not -math.inf < stored.start < stored.cutoff <= LARGEST_CUTOFF or stored.cutoff <= 0:
        raise ValueError(f"its range is {stored.start} to {stored.cutoff} Å")
    levels, sources, couplings = (np.array(rows) for rows in (stored.h0, stored.b, stored.c))
    count, intervals = len(stored.elements), sources.shape[-1]
    shape = CHANNELS, count, count, intervals
    if (levels.shape, sources.shape, couplings.shape) != (shape[:2], shape, shape) or not intervals:
        raise ValueError(f"its tables do not fit {CHANNELS} channels and {count} element(s)")
    if (couplings != couplings.swapaxes(1, 2)).any():  # G would not sum to zero
        raise ValueError("c is not symmetric in the elements")
    knots = Knots(stored.start, stored.cutoff, intervals)
    tables = knots, levels, sources, couplings
    return SeamFile(tuple(stored.elements), *tables, stored.fitted_to, text, stored.rectified)
