"""From a configuration file to simulations that are ready for their first request."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from apserver.adaptive import Simulation
from apserver.arrays import Floats
from apserver.config import Fixed, read_config
from apserver.cores import checked_cores
from apserver.engine import Engine, MakePool
from apserver.errors import InputError
from apserver.files import find_potential
from apserver.gap import measure_gaps
from apserver.ipi.extra import ExtraForce
from apserver.models.interface import indices_in_file
from apserver.result import Result
from apserver.structure import Structure, read_structure
from apserver.switching.csp import UNPAIRED
from apserver.switching.fixed import FREE, fixed_values
from apserver.switching.pairs import SEARCH_RADII

log = logging.getLogger(__name__)

LARGE_GAP = 0.03  # eV


class Setup:
    """A loaded configuration: its engine, and the simulation of its own structure."""

    def __init__(self, path: Path, cores: int | None, make_pool: MakePool | None = None) -> None:
        self.path = path
        self.config = config = read_config(path)
        fast = [find_potential(name, path, "fast.file") for name in config.fast.files]
        precise = find_potential(config.precise.file, path, "precise.file")
        self._extras: list[ExtraForce] = []
        self.engine = Engine(fast, precise, config.precise.backend, checked_cores(cores), make_pool)
        try:
            for number, extra in enumerate(config.extra):
                self._extras.append(ExtraForce(extra, f"{path}: extra[{number}]"))
            self.structure_path = (path.parent / Path(config.structure).expanduser()).resolve()
            structure = read_structure(self.structure_path, config.types)
            log.info("structure: %s (%s)", self.structure_path, _describe(structure))
            log.info("fast model: %s", ", ".join(map(str, fast)))
            log.info("precise model: %s (%s backend)", precise, config.precise.backend)
            names = str(self.structure_path), f"{path}: switching.fixed"
            self.simulation = self.simulate(structure, config.switching.fixed, *names)
        except BaseException:
            self.close()
            raise

    def simulate(
        self, structure: Structure, fixed: list[Fixed], name: str, fixed_name: str
    ) -> Simulation:
        """Set up a simulation and evaluate it once, which also loads every kernel."""
        held = fixed_values(fixed, structure, fixed_name)
        fast_file = self.engine.fast_file
        indices_in_file(structure.elements, fast_file.elements, fast_file.path)
        self.engine.models_for(structure.elements)  # its errors name the potential instead
        offsets = self._given_offsets(structure)
        try:
            simulation = Simulation(self.engine, structure, self.config.switching, held)
            gaps = measure_gaps(simulation)
            simulation.offsets = -gaps if offsets is None else offsets
            simulation.compute(structure.positions, structure.cell)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        simulation.clock.seconds.clear()
        self._report(simulation, gaps)
        return simulation

    def compute(
        self, simulation: Simulation, positions: Floats, cell: Floats, descriptor: bool = False
    ) -> Result:
        """Evaluate one of this set-up's simulations, and add the [[extra]] forces."""
        result = simulation.compute(positions, cell, descriptor)
        for extra in self._extras:
            energy, forces, virial = extra.compute(positions, cell, simulation.structure.periodic)
            result = replace(
                result,
                energy=result.energy + energy,
                forces=result.forces + forces,
                virial=result.virial + virial,
            )
            simulation.clock.lap("extra")
        return result

    def close(self) -> None:
        for extra in self._extras:
            extra.close()
        self.engine.close()

    def _given_offsets(self, structure: Structure) -> Floats | None:
        """Return the offset of each species, or None for "auto"."""
        given = self.config.fast.energy_offset
        if isinstance(given, str):
            return None
        if not isinstance(given, dict):
            return np.full(len(structure.elements), given)
        if missing := [element for element in structure.elements if element not in given]:
            raise InputError(
                f"{self.path}: fast.energy_offset is {given}, with no value for "
                f"{', '.join(missing)}. Give one for each element of the structure, 0.0 if none."
            )
        return np.array([given[element] for element in structure.elements])

    def _report(self, simulation: Simulation, gaps: Floats) -> None:
        neighbours = self.config.switching.neighbours
        log.info(
            "pairs: %d an atom, fingerprint %s", neighbours // 2, simulation.pairs.fingerprint()
        )
        if unpaired := np.count_nonzero(simulation.pairs.unpaired):
            log.warning(
                "%d atoms have fewer than %d neighbours within %g Å; their g is a constant %g Å²",
                *(unpaired, neighbours, SEARCH_RADII[-1], UNPAIRED),
            )
        log.info("atoms: %d fast, %d mixed, %d precise", *simulation.counts)
        for element, gap, offset in zip(
            simulation.structure.elements, gaps, simulation.offsets, strict=True
        ):
            log.info(
                "energy gap (fast - precise) of %s: %+.4f eV, and %+.4f with energy_offset %+.6f",
                *(element, gap, gap + offset, offset),
            )
            if abs(gap + offset) > LARGE_GAP and (simulation.fixed == FREE).any():
                log.warning(
                    "the energy gap of %+.3f eV for %s gives false forces on mixed atoms. Under "
                    '[fast] in %s, set energy_offset = "auto", or %.4f for this element.',
                    *(gap + offset, element, self.path, -gap),
                )


def _describe(structure: Structure) -> str:
    counts = zip(np.bincount(structure.species), structure.elements, strict=True)
    periodic = " ".join("T" if flag else "F" for flag in structure.periodic)
    return f"{', '.join(f'{count} {element}' for count, element in counts)}; pbc {periodic}"
