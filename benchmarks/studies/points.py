"""Studies of point defects at rest, and of the rate at which a vacancy jumps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from ase.data import atomic_masses
from limits import Figure, Result
from subject import Model, Subject

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings, distances_to
from apserver.runtime.arrays import Floats
from apserver.workflows.bulk.defects import without
from apserver.workflows.bulk.jump import Jump
from apserver.workflows.bulk.phonons import THZ, PhononCell

ATOMS, RATE_ATOMS = 1800, 1000


def interstitial(subject: Subject) -> Iterator[Result]:
    """Two atoms share a site, along the shortest bond."""
    if subject.is_element and subject.is_ordered_solid:
        sites = subject.block(ATOMS)
        bonds = Surroundings(sites, 1.1 * subject.nearest).bonds(np.array([0]))
        shift = 0.35 * bonds.vectors[bonds.lengths.argmin()]
        positions = np.vstack([sites.positions, sites.positions[0] + shift])
        positions[0] -= shift
        split = replace(sites, species=np.append(sites.species, sites.species[0]))
        yield Figure.INTERSTITIAL.found(*subject.formation(replace(split, positions=positions)))


def antisites(subject: Subject) -> Iterator[Result]:
    """An atom and its nearest unlike neighbour change places."""
    if subject.cells.is_ordered and not subject.is_element:
        sites = subject.block(ATOMS)
        unlike = np.flatnonzero(sites.species != sites.species[0])
        other = unlike[distances_to(sites, sites.positions[0], unlike).argmin()]
        species = sites.species.copy()
        species[[0, other]] = species[[other, 0]]
        yield Figure.ANTISITES.found(*subject.formation(replace(sites, species=species)))


def sites(subject: Subject) -> Iterator[Result]:
    """A random alloy has another vacancy on every site."""
    if not subject.cells.is_ordered:
        alloy = subject.at_rest(subject.block(ATOMS), subject.precise)
        whole = subject.energies(alloy)
        for site in subject.random.choice(len(alloy.species), 5, replace=False):
            ours, precise = subject.energies(without(alloy, site)) - whole
            yield Figure.SITES.found(abs(ours - precise))


def meeting(subject: Subject) -> Iterator[Result]:
    """Two vacancies come nearer, until their precise zones have merged."""
    if subject.is_element:
        block, radius = subject.block(ATOMS), subject.report["thresholds"]["r_hi"]
        apart = 2 * subject.formation(without(block, 0))
        distances = distances_to(block, block.positions[0], np.arange(len(block.species)))
        for wanted in subject.nearest, radius, 1.5 * radius, 2 * radius:
            pair = without(block, np.array([0, np.abs(distances - wanted).argmin()]))
            ours, precise = subject.formation(pair) - apart
            yield Figure.MEETING.found(1e3 * abs(ours - precise))


def rate(subject: Subject) -> Iterator[Result]:
    """The harmonic entropy of a vacancy, and Vineyard's prefactor of its jump."""
    if not (subject.is_element and subject.is_ordered_solid):
        return
    counts = np.rint(np.diag(subject.block(RATE_ATOMS).cell @ np.linalg.inv(subject.unit.cell)))
    crystal = PhononCell(subject.unit, tuple(counts.astype(int)))
    frames = Jump(crystal.block, subject.precise, subject.nearest).frames
    entropies, prefactors = [], []
    for of_perfect, of_vacancy, of_saddle in zip(*map(subject.models_for, frames), strict=True):
        modes = crystal.modes(lambda frame, _, model=of_perfect: model(frame).forces)
        perfect = np.log(np.sort(modes.frequencies, axis=None)[3:]).mean()
        vacancy = _frequencies(subject.at_rest(frames[1], of_vacancy), of_vacancy)
        saddle = _frequencies(subject.at_rest(frames[2], of_saddle), of_saddle)  # by symmetry
        entropies.append(np.sum(perfect - np.log(vacancy)))
        if saddle[0] < 0 < saddle[1]:  # half way is not the top in every crystal
            prefactors.append(np.exp(np.log(vacancy).sum() - np.log(saddle[1:]).sum()))
    yield Figure.ENTROPY.found(*entropies)
    if len(prefactors) == 2:
        yield Figure.PREFACTOR.found(*prefactors)


def _frequencies(frame: Structure, model: Model, move: float = 1e-4) -> Floats:
    """Return them in THz from the lowest, without the translations. Imaginary ones are negative."""
    constants, at_rest = np.empty((frame.positions.size,) * 2), model(frame).forces
    for coordinate, row in enumerate(constants):
        positions = frame.positions.copy()
        positions.flat[coordinate] += move
        row[:] = (at_rest - model(replace(frame, positions=positions)).forces).ravel() / move
    squares = np.linalg.eigvalsh(constants + constants.T) / (2 * atomic_masses[frame.numbers[0]])
    squares = squares[np.abs(squares) > np.sort(np.abs(squares))[2]]
    return np.sign(squares) * np.sqrt(np.abs(squares)) * THZ
