"""Thermal frames from Langevin dynamics."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from ase import units
from ase.data import atomic_masses

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.runtime.arrays import Flags, Floats

STEP = 0.75  # fs, times the root of the least mass: 6 fs for copper, a twentieth of a period
DAMPING = 25  # steps
SETTLING = 60  # steps before the first frame
STRIDE = 15  # steps between frames
BLOWN_UP = 5.0  # times the wanted kinetic energy


class UnstableError(InputError):
    """The dynamics has blown up."""


def check_temperature(temperature: float) -> None:
    if not 1 <= temperature <= 10_000:
        raise InputError(
            f"--temperature is {temperature:g}. Give from 1 to 10,000 K; for a static calculation, "
            "300 serves well."
        )


def thermal_frames(
    forces_of: Callable[[Structure], Floats],
    start: Structure,
    temperature: float,
    random: np.random.Generator,
    stride: int = STRIDE,
    is_moving: Flags | None = None,
) -> Iterator[Structure]:
    """Yield frames without end. The BAOAB splitting samples positions well at a long step."""
    masses = atomic_masses[start.numbers][:, None]
    step = STEP * math.sqrt(masses.min()) * units.fs / max(1.0, (temperature / 1200) ** 0.5)
    spread, kept = np.sqrt(units.kB * temperature / masses), math.exp(-1 / DAMPING)
    free = 1.0 if is_moving is None else is_moving[:, None]
    spread = spread * free
    # From rest on the sites, half of the kinetic energy becomes potential.
    velocities = math.sqrt(2) * spread * random.normal(size=start.positions.shape)
    frame, until_next = start, SETTLING
    while True:
        positions = frame.positions + 0.5 * step * velocities
        noise = spread * random.normal(size=velocities.shape)
        velocities = kept * velocities + math.sqrt(1 - kept * kept) * noise
        frame = replace(frame, positions=positions + 0.5 * step * velocities)
        velocities += step * forces_of(frame) * free / masses
        heat = np.mean(masses * velocities**2) / units.kB
        if not heat < BLOWN_UP * temperature + 2000:
            raise UnstableError(f"the crystal blows up in dynamics at {temperature:g} K")
        until_next -= 1
        if until_next == 0:
            until_next = stride
            yield frame
