"""Load a configuration on LAMMPS's ranks. Only the first reads the files."""

import logging
import math
from pathlib import Path

from apserver.errors import InputError
from apserver.parallel.mpi.heartbeat import Heartbeat
from apserver.parallel.mpi.ranks import MpiRanks
from apserver.server.lammps.frames import Frame, spread_out
from apserver.setup.config import Config
from apserver.setup.inputs import NO_STRUCTURE, read_inputs, structure_path_of
from apserver.setup.loading import new_mpi_pool, setup_on_rank
from apserver.setup.run import Run, Setup
from apserver.switching.fixed import fixed_values

log = logging.getLogger(__name__)

SMALL_FILE = 4 << 20  # bytes; a larger structure is read only if the energy depends on it


def load_on_ranks(
    ranks: MpiRanks, path: Path, config: Config, cores: int | None, only: str | None
) -> tuple[Setup, Frame | None]:
    """Also return the configuration's structure, if the energy depends on a reference."""
    file, is_auto = structure_path_of(path, config), config.fast.energy_offset == "auto"
    is_small = ranks.broadcast(not file.is_file() or file.stat().st_size <= SMALL_FILE)
    is_read, inputs = is_small or is_auto or config.switching.needs_reference(), None
    with ranks.together():
        if ranks.is_first:
            if is_read and not is_small:
                log.info(
                    "the first rank reads %s whole. A small structure would spare its memory", file
                )
            inputs = read_inputs(path, only, config, reads_structure=is_read)
            inputs.offsets_of(inputs.structure.elements)
            if is_read:
                fixed_values(config.switching.fixed, inputs.structure, f"{path}: switching.fixed")
    light = ranks.broadcast(inputs and inputs._replace(structure=NO_STRUCTURE))
    setup = setup_on_rank(light, new_mpi_pool(Heartbeat(ranks, math.inf), cores))
    if ranks.is_first:
        log.info("MPI: ranks %d, threads %d", ranks.size, setup.threads.sum())
    if not is_read:
        return setup, None
    try:
        frame = spread_out(ranks, inputs and inputs.structure)
        if is_small or is_auto:  # it measures the energy gaps, and warns of a large one
            atoms = frame.local_atoms(ranks)
            Run(setup, atoms, setup.config.switching.fixed).start(atoms, is_own=True)
    except InputError as error:
        raise InputError(f"{light.structure_path}: {error}") from None
    return setup, frame if config.switching.needs_reference() else None
