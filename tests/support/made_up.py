"""Potentials that are made up for the tests."""

import json
import re

import numpy as np

from apserver.models.ace.radial import radial_functions
from apserver.models.ace.reader import read_ace
from support.yace import BASIS, write_yace

# Gupta's form: A, ξ, p, q and r₀. The unlike pair binds a little more than the mean.
GUPTA = {
    (0, 0): (0.11, 1.3, 9.0, 2.4, 2.75),
    (0, 1): (0.10, 1.35, 9.5, 2.4, 2.6),
    (1, 1): (0.09, 1.3, 10.5, 2.4, 2.5),
}


def write_seam(path, elements, cutoff=5.0, is_rectified=False):
    """Random splines, large enough that a wrong term would show."""
    random, count = np.random.default_rng(0), len(elements)
    couplings = random.normal(0, 0.3, (2, count, count, 7))
    stored = {
        "format": "apserver seam",
        "version": 1,
        "elements": elements,
        "fitted_to": {},
        "start": 2.2,
        "cutoff": cutoff,
        "h0": random.normal(0, 0.1, (2, count)).tolist(),
        "b": random.normal(0, 0.05, (2, count, count, 7)).tolist(),
        "c": (couplings + couplings.swapaxes(1, 2)).tolist(),
    }
    if is_rectified:  # y is then of either sign, and up to about 1
        stored |= {"version": 2, "rectified": True, "b": (4 * np.array(stored["b"])).tolist()}
    path.write_text(json.dumps(stored))
    return stored


def write_alloy_ace(path):
    """An Al-Ni ACE that holds fcc: Gupta's form in its two densities, and weak angular terms."""
    file = read_ace(write_yace(path, rcut=5.0, prehc=2000.0, lambdahc=2.5))
    r = np.linspace(2.0, 4.9, 200)
    basis = radial_functions(file, 0, 0, r + 0j, (2, 2))[0].real.reshape(len(r), BASIS)
    fade = 0.5 + 0.5 * np.cos(np.pi * np.clip((r - 3.0) / 2, 0, 1))

    def coefficients(match):
        line = match[0]
        if "rank: 1," not in line:
            return re.sub(r"-?\d+\.\d+(e-\d+)?", lambda c: f"{0.01 * float(c[0]):.9f}", line)
        a, b, n = (int(re.search(rf"{key}: \[?(\d)", line)[1]) for key in ("mu0", "mus", "ns"))
        size, hopping, p, q, r0 = GUPTA[min(a, b), max(a, b)]
        wanted = 2 * size * np.exp(-p * (r / r0 - 1)), -(hopping**2) * np.exp(-2 * q * (r / r0 - 1))
        found = np.linalg.lstsq(basis, np.transpose(wanted * fade))[0][n - 1]
        return re.sub(r"ctildes: \[.*]", f"ctildes: {found.tolist()}", line)

    path.write_text(re.sub(r".*ctildes.*", coefficients, path.read_text()))
    return path
