"""From an atom's densities to its energy. Each function returns a value and its derivative."""

import math

import numpy as np

from apserver.models.ace.tables import Embeddings
from apserver.runtime.arrays import Floats
from apserver.runtime.jit import inner
from apserver.runtime.simd.lanes import lanes_of


@inner
def smooth_step(x: float, end: float, width: float) -> tuple[float, float]:
    """1 up to end - width, 0 from end, and a quintic between."""
    if x <= end - width:
        return 1.0, 0.0
    if x >= end:
        return 0.0, 0.0
    u = (x - end + width) / width
    return 1 - u**3 * (10 - 15 * u + 6 * u * u), -30 * (u * (1 - u)) ** 2 / width


@inner
def _power(v: float, m: float) -> float:
    """The usual exponents need no logarithm."""
    return v if m == 1.0 else math.sqrt(v) if m == 0.5 else v * v if m == 2.0 else math.pow(v, m)


@inner
def _finnis_sinclair(v: float, m: float) -> tuple[float, float]:
    """v^m for v = |ρ|, blended into a straight line below 1e-6."""
    power, cube = _power(v, m), (1e6 * v) ** 3
    if cube > 30:
        return power, m * power / v
    steepness = math.pow(1e6, 1 - m)
    if v <= 1e-10:
        return steepness * v, steepness
    blend = math.exp(-cube)
    value = (1 - blend) * power + blend * steepness * v
    slope = (1 - blend) * m * power / v + blend * steepness
    return value, slope - 3 * cube / v * blend * (steepness * v - power)


@inner
def _shifted_scaled(v: float, m: float) -> tuple[float, float]:
    """(v + x₀e^-v)^m - y₀e^-v, with x₀ = m^(1/(1-m)) and y₀ = x₀^m = x₀/m."""
    if abs(m - 1) < 1e-10:
        return v, 1.0
    shift = _power(m, 1 / (1 - m)) * math.exp(-v)
    power = _power(v + shift, m)
    return power - shift / m, m * power / (v + shift) * (1 - shift) + shift / m


@inner
def embed(embeddings: Embeddings, species: int, densities: Floats, lane: int) -> float:
    """Return Σ_p w_p F(ρ_p) in eV for one lane, and replace each ρ_p with the slope."""
    energy = 0.0
    for p in range(embeddings.terms.shape[1]):
        weight, exponent = embeddings.terms[species, p, 0], embeddings.terms[species, p, 1]
        rho = np.float64(densities[p * lanes_of(densities) + lane])
        if embeddings.shifted[species]:
            value, slope = _shifted_scaled(abs(rho), exponent)
        else:
            value, slope = _finnis_sinclair(abs(rho), exponent)
        energy += weight * (value if rho >= 0 else -value)
        densities[p * lanes_of(densities) + lane] = weight * slope
    return energy
