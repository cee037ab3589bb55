"""The gap between the two models' energy zeros, which ∇λ turns into a false force."""

import numpy as np

from apserver.adaptive import Simulation
from apserver.arrays import Floats
from apserver.geometry.frame import in_atom_order
from apserver.geometry.sums import SCALAR

SAMPLE = 2048  # atoms of each element; the gap scatters by about 0.1 eV from atom to atom


def measure_gaps(simulation: Simulation) -> Floats:
    """Return the mean E^fast - E^precise, without offsets, by species, in eV.

    It is taken over the most bulk-like atoms of the reference structure. With
    energy_offset = "auto" this rule is part of the energy: see docs/method.md.
    """
    structure, limits = simulation.structure, simulation.limits
    frame, _, averages, _ = simulation.switch(structure.positions, structure.cell, descriptor=True)
    descriptor = in_atom_order(frame, averages.descriptor)
    samples = []
    for species in range(len(structure.elements)):
        own = structure.species == species
        limit = max(limits.d_lo, descriptor[own].min() + 0.1 * (limits.d_hi - limits.d_lo))
        bulk = np.flatnonzero(own & (descriptor <= limit))
        size = min(SAMPLE, len(bulk))
        samples.append(bulk[np.arange(size) * len(bulk) // size])
    weights = np.isin(frame.atoms, np.concatenate(samples)).astype(np.float64)
    fast, precise = simulation.models.compute(frame, weights, weights)
    gaps = in_atom_order(frame, (fast.sums[:, SCALAR] - precise.sums[:, SCALAR]).ravel())
    return np.array([gaps[sample].mean() for sample in samples])
