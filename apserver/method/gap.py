"""The mean gap between the two models' energies, which ∇λ turns into a false force.

With energy_offset = "auto" these rules are part of the energy: see docs/paper/set-up.md. So the
samples go by the atoms' labels, whichever ranks have them.
"""

import numpy as np
from ase.data import atomic_numbers

from apserver.formats.structure import Structure
from apserver.geometry.bonds import distances_to
from apserver.geometry.placement import in_atom_order
from apserver.method.mixing import find_energies, weighted_gaps
from apserver.method.mixture import Mixture
from apserver.method.step import switch_at
from apserver.runtime.arrays import Floats, Ints, index_in
from apserver.runtime.clock import Clock
from apserver.runtime.directory import Directory


def measure_gaps(mixture: Mixture, descriptor: Floats | None = None) -> Floats:
    """Return the mean E^fast + G - E^precise, without offsets, by species, in eV.

    It is taken over the most bulk-like atoms of its structure, whose d the caller may have.
    """
    descriptor = _descriptor_of(mixture) if descriptor is None else descriptor
    bulk = [_bulk_like(mixture, descriptor, k) for k in range(len(mixture.elements))]
    budget = mixture.engine.budget
    if budget.allows_scatter:
        samples = [_evenly(mixture, own, budget.gap_atoms) for own in bulk]
    else:
        centre = _evenly(mixture, bulk[0], 1)
        samples = [_nearest(mixture, centre, own, budget.gap_atoms) for own in bulk]
    gaps = gaps_of(mixture, np.concatenate(samples))
    by_species = np.split(gaps, np.cumsum([len(own) for own in samples])[:-1])
    means = [own.mean() if len(own) else 0.0 for own in by_species]
    return np.where(mixture.models.coverage.absent, 0.0, means)


def gap_of_solute(host: Mixture, element: str) -> float:
    """Return the gap of an element that a structure lacks, put in the place of a bulk atom."""
    structure, labels, _ = host.atoms
    counts = host.ranks.total(np.bincount(structure.species, minlength=len(host.elements)) * 1.0)
    site = _evenly(host, _bulk_like(host, _descriptor_of(host), int(counts.argmax())), 1)
    numbers = np.where(labels == site, atomic_numbers[element], structure.numbers)
    doped = Structure.of(
        numbers, structure.positions, structure.cell, structure.periodic, host.ranks
    )
    mixture = host.with_atoms(host.atoms._replace(structure=doped))
    return float(gaps_of(mixture.in_double(), site)[0])


def _descriptor_of(mixture: Mixture) -> Floats:
    switch = switch_at(mixture, mixture.structure.positions, mixture.structure.cell)
    return in_atom_order(mixture.domain.own(switch.placed), switch.aggregate.descriptor)


def _bulk_like(mixture: Mixture, descriptor: Floats, species: int) -> Ints:
    settings, own = mixture.settings, mixture.structure.species == species
    least = -mixture.ranks.greatest(-descriptor[own].min(initial=np.inf, keepdims=True))[0]
    limit = max(settings.d_lo, least + 0.1 * (settings.d_hi - settings.d_lo))
    return np.flatnonzero(own & (descriptor <= limit))


def _evenly(mixture: Mixture, atoms: Ints, most: int) -> Ints:
    """Return the labels of some of these atoms, at even steps from the least."""
    ranks = mixture.ranks
    return ranks.joined(ranks.evenly(Directory(ranks, mixture.atoms.labels[atoms]).keys, most))


def _nearest(mixture: Mixture, label: Ints, atoms: Ints, most: int) -> Ints:
    """Return the labels of those of these atoms that are closest to one."""
    ranks, (structure, labels, _) = mixture.ranks, mixture.atoms
    (centre,) = ranks.joined(structure.positions[labels == label])
    distances, labels = distances_to(structure, centre, atoms), labels[atoms]
    own = np.lexsort((labels, distances))[:most]
    distances, labels = ranks.joined(distances[own]), ranks.joined(labels[own])
    return labels[np.lexsort((labels, distances))[:most]]


def gaps_of(mixture: Mixture, labels: Ints) -> Floats:
    """Return the gaps of some atoms of the mixture's structure, without offsets, on every rank."""
    mixture = mixture.with_offsets(np.zeros(len(mixture.elements)))
    placed, domain = (
        mixture.place(mixture.structure.positions, mixture.structure.cell),
        mixture.domain,
    )
    names = domain.named(placed).atoms
    is_chosen = np.isin(names, labels) & (domain.own(placed).atoms >= 0)
    half = 0.5 * is_chosen  # as mixed atoms, which have a G
    energies = find_energies(mixture, placed, half, half, Clock())
    gaps = weighted_gaps(placed, energies, 2 * half, mixture.team)
    order = index_in(domain.ranks.joined(names[is_chosen]), labels)
    return domain.ranks.joined(gaps[is_chosen])[order]
