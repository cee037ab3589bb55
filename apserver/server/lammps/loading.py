"""Load a configuration on LAMMPS's ranks. Only the first reads the files."""

import logging
from pathlib import Path

from apserver.parallel.divided.crew import Crew, Kept
from apserver.runtime.arrays import Floats
from apserver.server.lammps.frames import spread_out
from apserver.setup.config import Config
from apserver.setup.divided.loading import DividedSetup
from apserver.setup.divided.station import Station, new_station
from apserver.setup.inputs import Inputs, read_inputs, structure_path_of
from apserver.setup.loading import given_offsets
from apserver.switching.fixed import fixed_values, is_by_place

log = logging.getLogger(__name__)

SMALL_FILE = 4 << 20  # bytes; a larger structure is read only if the energy depends on it


class Loaded:
    """Every rank calls each method."""

    station: Station
    inputs: Inputs  # only the first rank has these

    def __init__(self, crew: Crew, path: Path, config: Config, cores: int | None) -> None:
        self.crew, ranks = crew, crew.ranks
        self._setup: DividedSetup | None = None
        own, of_crew = crew.keep(self), crew.keep(crew)
        self.config: Config = crew.lead(lambda: self._load(own, of_crew, path, config, cores))
        self.is_audited = self.config.audit.mode != "off"
        self.structure = None  # the configuration's, if the energy depends on a reference
        if _needs_reference(config):
            self.structure = spread_out(ranks, self.inputs.structure if ranks.is_first else None)

    def offsets_of(self, elements: tuple[str, ...]) -> Floats:
        def on_first_rank() -> Floats:
            setup = self._setup
            return setup.offsets_of(elements) if setup else given_offsets(self.inputs, elements)

        return self.crew.lead(on_first_rank)

    def _load(
        self, own: "Kept[Loaded]", crew: Kept[Crew], path: Path, config: Config, cores: int | None
    ) -> Config:
        file, is_auto = structure_path_of(path, config), config.fast.energy_offset == "auto"
        is_small = not file.is_file() or file.stat().st_size <= SMALL_FILE
        is_needed = is_auto or _needs_reference(config)
        if is_needed and not is_small:
            log.info(
                "the first rank reads %s whole. A small structure would spare its memory", file
            )
        self.inputs = inputs = read_inputs(path, reads_structure=is_small or is_needed)
        self._station = station = new_station(crew, inputs, cores, None)
        self.crew.call(Loaded._take_station, own, station)
        log.info("MPI: ranks %d, threads %d", self.crew.ranks.size, station.own.threads.sum())
        if is_small or is_auto:  # it measures the energy gaps, and warns of a large one
            setup = DividedSetup(self.crew, station, inputs)
            self._setup = setup if is_auto else None
        elif is_needed:
            fixed_values(config.switching.fixed, inputs.structure, f"{path}: switching.fixed")
        return inputs.config

    def _take_station(self, station: Station) -> None:
        self.station = station


def _needs_reference(config: Config) -> bool:
    settings = config.switching
    return (
        any(part.name == "csp" for part in settings.parts)
        or (settings.needs_shell and settings.lattice_constant is None)
        or any(map(is_by_place, settings.fixed))
    )
