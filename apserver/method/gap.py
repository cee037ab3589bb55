"""The gap between the two models' energy zeros, which ∇λ turns into a false force.

With energy_offset = "auto" these rules are part of the energy: see docs/method.md.
"""

import numpy as np
from ase.data import atomic_numbers

from apserver.formats.structure import Structure
from apserver.geometry.bonds import nearest_to
from apserver.method.adaptive import AdaptivePotential
from apserver.runtime.arrays import Floats, Ints, evenly

SAMPLE = 2048  # atoms of each element; the gap scatters by about 0.1 eV from atom to atom
CLOSE_SAMPLE = 64  # for a costly model, which would need all the rest for scattered atoms


def measure_gaps(adaptive: AdaptivePotential, descriptor: Floats | None = None) -> Floats:
    """Return the mean E^fast + G - E^precise, without offsets, by species, in eV.

    It is taken over the most bulk-like atoms of the structure, whose d the caller may have.
    """
    descriptor = adaptive.own_descriptor() if descriptor is None else descriptor
    structure, is_costly = adaptive.structure, adaptive.engine.precise.is_costly
    samples = [_bulk_like(adaptive, descriptor, k) for k in range(len(structure.elements))]
    samples = [
        nearest_to(structure, samples[0][0], own, CLOSE_SAMPLE)
        if is_costly
        else evenly(own, SAMPLE)
        for own in samples
    ]
    gaps = adaptive.own_gaps(np.concatenate(samples))
    means = [own.mean() for own in np.split(gaps, np.cumsum([len(own) for own in samples])[:-1])]
    return np.where(adaptive.coverage.absent, 0.0, means)


def gap_of_solute(host: AdaptivePotential, element: str) -> float:
    """Return the gap of an element that a structure lacks, put in the place of a bulk atom."""
    structure, numbers = host.structure, host.structure.numbers
    commonest = int(np.bincount(structure.species).argmax())
    site = _bulk_like(host, host.own_descriptor(), commonest)[:1]
    numbers[site] = atomic_numbers[element]
    doped = Structure.of(numbers, structure.positions, structure.cell, structure.periodic)
    return float(host.changed(doped, np.arange(len(numbers))).own_gaps(site)[0])


def _bulk_like(adaptive: AdaptivePotential, descriptor: Floats, species: int) -> Ints:
    limits, own = adaptive.limits, adaptive.structure.species == species
    limit = max(limits.d_lo, descriptor[own].min() + 0.1 * (limits.d_hi - limits.d_lo))
    return np.flatnonzero(own & (descriptor <= limit))
