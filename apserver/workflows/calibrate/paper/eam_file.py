"""Write a fitted EAM as an eam/fs file, with a repulsive core below the sampled distances."""

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from apserver.runtime.arrays import Floats
from apserver.workflows.calibrate.crystal import CubicCrystal
from apserver.workflows.calibrate.paper.eam_fit import FittedEam, embedding_terms

DISTANCES = 2001  # points; the table stays in the cache, and its cubics are good to 1e-6 eV/Å
DENSITIES, DENSITY_MAX = 5001, 10.0
CORE_DECAY = 2.5, 6.0  # 1/Å; the range of screening that metals show
LEAST_PUSH = 0.5  # eV/Å, where the core starts
SATURATION = 0.4  # Å over which ρ levels off within the core


def eam_text(fit: FittedEam, crystal: CubicCrystal, constant: float, source: str) -> str:
    """`source` is one line that says what it was fitted to."""
    elements, cutoff = crystal.elements, fit.pair_knots.cutoff
    r, rho = np.linspace(0, cutoff, DISTANCES), np.linspace(0, DENSITY_MAX, DENSITIES)
    lines = [
        "UNITS: metal COMMENT: written by apserver calibrate, for pair_style eam/fs",
        source,
        f"A surrogate for {crystal.lattice.name} bulk only; it is not fitted to defects.",
        f"{len(elements)} {' '.join(elements)}",
        f"{DENSITIES} {float(rho[1])!r} {DISTANCES} {float(r[1])!r} {float(cutoff)!r}",
    ]
    for b, element in enumerate(elements):
        number = atomic_numbers[element]
        lines.append(f"{number} {atomic_masses[number]} {constant:.6f} {crystal.lattice.name}")
        lines += _rows(embedding_terms(rho, 0) @ fit.embedding[b])
        for a in range(len(elements)):  # the file is ordered by the source of the density
            lines += _rows(_density(fit, a, b, r))
    for a in range(len(elements)):
        for b in range(a + 1):
            lines += _rows(_r_times_pair(fit, a, b, r))
    return "\n".join(lines) + "\n"


def _rows(values: Floats) -> list[str]:
    words = [f"{value + 0.0:.16e}" for value in values]
    return [" ".join(words[start : start + 5]) for start in range(0, len(words), 5)]


def _density(fit: FittedEam, a: int, b: int, r: Floats) -> Floats:
    start, own = fit.shortest[a, b], fit.density[a, b]
    value, slope = (fit.density_knots.evaluate(own, np.array([start]), k)[0] for k in (0, 1))
    length = SATURATION if slope <= 0 else min(SATURATION, value / slope + 1e-12)  # ρ stays ≥ 0
    core = value + slope * length * np.expm1(np.minimum(r - start, 0) / length)
    return np.where(r < start, core, fit.density_knots.evaluate(own, r))


def _r_times_pair(fit: FittedEam, a: int, b: int, r: Floats) -> Floats:
    """Below the samples, φ goes on as C + Z exp(-α r) / r, with its slope and curvature."""
    start, own = fit.shortest[a, b], fit.pair[a, b]
    value, slope, curvature = (
        fit.pair_knots.evaluate(own, np.array([start]), k)[0] for k in range(3)
    )
    depth = np.maximum(start - r, 0)
    # A soft wall gets a stiffer one on top, which starts without slope or curvature.
    stiffening = 20 * max(LEAST_PUSH + slope, 0.0) * depth**3 * start
    decay = np.clip(curvature / max(-slope, 1e-9) - 1 / start, *CORE_DECAY)
    height = -slope / (decay + 1 / start)
    if height > 0:
        core = (value - height) * r + height * start * np.exp(decay * depth)
    else:
        core = (value - slope * depth * np.exp(-depth / SATURATION)) * r
    return np.where(r < start, core + stiffening, r * fit.pair_knots.evaluate(own, r))
