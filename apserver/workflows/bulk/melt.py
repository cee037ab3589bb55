"""Frames of a crystal's melt, and of either phase at zero pressure."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from ase import units

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.deformations import strained
from apserver.parallel.probe import Probe
from apserver.workflows.bulk.dynamics import UnstableError, thermal_frames

LINDEMANN = 0.13  # nearest distances, the root mean square displacement near melting
OVERHEATED, HOTTER, TRIES = 1.8, 1.3, 4  # times the temperature for that; each try's; how many
LEFT = 0.7  # share of the atoms that must be farther than half a bond from their sites
SWELLING_STEPS, LARGEST_SWELLING = 4, 0.02  # of a search for zero pressure; the strain of each


def shaking(frame: Structure, sites: Structure, nearest: float) -> float:
    """Return the root mean square displacement, in nearest distances."""
    moves = frame.positions @ np.linalg.solve(frame.cell, sites.cell) - sites.positions
    return float(np.sqrt(moves.var(axis=0).sum()) / nearest)


def molten(
    sites: Structure, model: Probe, melts_near: float, nearest: float, random: np.random.Generator
) -> Structure | None:
    """Heat a crystal until it has melted. Return None if the model does not hold such heat."""
    frame = sites = strained(sites, 0.02 * np.eye(3))
    for kelvin in OVERHEATED * melts_near * HOTTER ** np.arange(TRIES):
        try:
            frame = list(islice(dynamics_of(model, frame, kelvin, random), 7))[-1]
        except InputError:
            return None
        if np.mean(np.linalg.norm(frame.positions - sites.positions, axis=1) > nearest / 2) > LEFT:
            return frame
    return None


def dynamics_of(
    model: Probe, start: Structure, kelvin: float, random: np.random.Generator
) -> Iterator[Structure]:
    return thermal_frames(lambda frame: model(frame).forces, start, kelvin, random)


def at_zero_pressure(
    frame: Structure, model: Probe, kelvin: float, random: np.random.Generator
) -> Structure:
    """Return a later frame, in a cell that is scaled until the mean pressure has about gone."""
    kinetic, step = 3 * len(frame.species) * units.kB * kelvin, 0.005
    for _ in range(SWELLING_STEPS):
        frames = list(islice(dynamics_of(model, frame, kelvin, random), 3))
        now, later = (
            np.mean([np.trace(model(strained(f, strain * np.eye(3))).virial) for f in frames])
            for strain in (0, step)
        )
        if not later < now:
            raise UnstableError(f"it does not resist compression at {kelvin:g} K")
        strain = np.clip(
            step * (now + kinetic) / (now - later), -LARGEST_SWELLING, LARGEST_SWELLING
        )
        frame = strained(frames[-1], strain * np.eye(3))
    return frame
