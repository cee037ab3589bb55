"""The gap between the two models' energy zeros, which ∇λ turns into a false force."""

import numpy as np

from apserver.adaptive import Simulation
from apserver.arrays import Floats
from apserver.geometry.bonds import evenly
from apserver.geometry.frame import in_atom_order
from apserver.geometry.sums import SCALAR

SAMPLE = 2048  # atoms of each element; the gap scatters by about 0.1 eV from atom to atom


def measure_gaps(simulation: Simulation) -> Floats:
    """Return the mean E^fast + G - E^precise, without offsets, by species, in eV.

    It is taken over the most bulk-like atoms of the reference structure. With
    energy_offset = "auto" this rule is part of the energy: see docs/method.md.
    """
    structure, limits = simulation.structure, simulation.limits
    switch = simulation.switch(structure.positions, structure.cell, descriptor=True)
    frame, descriptor = switch.frame, in_atom_order(switch.frame, switch.descriptor)
    samples = []
    for species in range(len(structure.elements)):
        own = structure.species == species
        limit = max(limits.d_lo, descriptor[own].min() + 0.1 * (limits.d_hi - limits.d_lo))
        bulk = np.flatnonzero(own & (descriptor <= limit))
        samples.append(evenly(bulk, SAMPLE))
    weights = 0.5 * np.isin(frame.atoms, np.concatenate(samples))  # as mixed atoms, which have a G
    energies = simulation.energies(frame, weights, weights, has_seam=True)
    gaps: Floats = (energies.fast[:, SCALAR] - energies.precise[:, SCALAR]).ravel()
    gaps = in_atom_order(frame, gaps + energies.seam[0] if len(energies.seam) else gaps)
    return np.where(simulation.coverage.absent, 0.0, [gaps[sample].mean() for sample in samples])
