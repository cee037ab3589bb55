"""The gap between the two models' energy zeros, which ∇λ turns into a false force.

With energy_offset = "auto" these rules are part of the energy: see docs/method.md.
"""

import numpy as np
from ase.data import atomic_numbers

from apserver.formats.structure import Structure
from apserver.geometry.bonds import nearest_to
from apserver.geometry.placement import Placement, in_atom_order
from apserver.geometry.sums import SCALAR
from apserver.method.adaptive import AdaptivePotential, Switch
from apserver.method.seam.file import SeamFile
from apserver.runtime.arrays import Floats, Ints, evenly

SAMPLE = 2048  # atoms of each element; the gap scatters by about 0.1 eV from atom to atom
CLOSE_SAMPLE = 64  # for a costly model, which would need all the rest for scattered atoms


def measure_gaps(adaptive: AdaptivePotential, switch: Switch | None = None) -> Floats:
    """Return the mean E^fast + G - E^precise, without offsets, by species, in eV.

    It is taken over the most bulk-like atoms of the structure, whose `switch` the caller may have.
    """
    switch = switch or _switch_of_structure(adaptive)
    structure, is_costly = adaptive.structure, adaptive.engine.precise.is_costly
    samples = [_bulk_like(adaptive, switch, species) for species in range(len(structure.elements))]
    samples = [
        nearest_to(structure, samples[0][0], own, CLOSE_SAMPLE)
        if is_costly
        else evenly(own, SAMPLE)
        for own in samples
    ]
    gaps = atom_gaps(adaptive, switch.placed, np.concatenate(samples))
    return np.where(adaptive.coverage.absent, 0.0, [gaps[sample].mean() for sample in samples])


def gap_of_solute(host: AdaptivePotential, element: str, seam: SeamFile | None) -> float:
    """Return the gap of an element that a structure lacks, put in the place of a bulk atom."""
    structure, numbers = host.structure, host.structure.numbers
    commonest = int(np.bincount(structure.species).argmax())
    site = _bulk_like(host, _switch_of_structure(host), commonest)[:1]
    numbers[site] = atomic_numbers[element]
    doped = Structure.of(numbers, structure.positions, structure.cell, structure.periodic)
    guest = AdaptivePotential(host.engine, doped, host.settings, host.fixed, seam)
    return float(atom_gaps(guest, guest.place(doped.positions, doped.cell), site)[site[0]])


def atom_gaps(adaptive: AdaptivePotential, placed: Placement, atoms: Ints) -> Floats:
    """Return (all atoms,) E^fast + G - E^precise, which is known for the given ones."""
    weights = 0.5 * np.isin(placed.atoms, atoms)  # as mixed atoms, which have a G
    energies = adaptive.energies(placed, weights, weights, has_seam=True)
    gaps: Floats = (energies.fast[:, SCALAR] - energies.precise[:, SCALAR]).ravel()
    return in_atom_order(placed, gaps + energies.seam[0] if len(energies.seam) else gaps)


def _switch_of_structure(adaptive: AdaptivePotential) -> Switch:
    return adaptive.switch(adaptive.structure.positions, adaptive.structure.cell, descriptor=True)


def _bulk_like(adaptive: AdaptivePotential, switch: Switch, species: int) -> Ints:
    limits, own = adaptive.limits, adaptive.structure.species == species
    descriptor = in_atom_order(switch.placed, switch.descriptor)
    limit = max(limits.d_lo, descriptor[own].min() + 0.1 * (limits.d_hi - limits.d_lo))
    return np.flatnonzero(own & (descriptor <= limit))
