"""The gap between the two models' energy zeros, which ∇λ turns into a false force."""

import numpy as np

from apserver.geometry.bonds import evenly
from apserver.geometry.placement import in_atom_order
from apserver.geometry.sums import SCALAR
from apserver.method.adaptive import AdaptivePotential
from apserver.runtime.arrays import Floats

SAMPLE = 2048  # atoms of each element; the gap scatters by about 0.1 eV from atom to atom


def measure_gaps(adaptive: AdaptivePotential) -> Floats:
    """Return the mean E^fast + G - E^precise, without offsets, by species, in eV.

    It is taken over the most bulk-like atoms of the reference structure. With
    energy_offset = "auto" this rule is part of the energy: see docs/method.md.
    """
    structure, limits = adaptive.structure, adaptive.limits
    switch = adaptive.switch(structure.positions, structure.cell, descriptor=True)
    placed, descriptor = switch.placed, in_atom_order(switch.placed, switch.descriptor)
    samples = []
    for species in range(len(structure.elements)):
        own = structure.species == species
        limit = max(limits.d_lo, descriptor[own].min() + 0.1 * (limits.d_hi - limits.d_lo))
        bulk = np.flatnonzero(own & (descriptor <= limit))
        samples.append(evenly(bulk, SAMPLE))
    weights = 0.5 * np.isin(placed.atoms, np.concatenate(samples))  # as mixed atoms, which have a G
    energies = adaptive.energies(placed, weights, weights, has_seam=True)
    gaps: Floats = (energies.fast[:, SCALAR] - energies.precise[:, SCALAR]).ravel()
    gaps = in_atom_order(placed, gaps + energies.seam[0] if len(energies.seam) else gaps)
    return np.where(adaptive.coverage.absent, 0.0, [gaps[sample].mean() for sample in samples])
