"""What every rank has of a configuration: its models, on the rank's own threads."""

import numpy as np
from msgspec.structs import replace

from apserver.formats.structure import Structure
from apserver.method.seam.file import SeamFile
from apserver.models.contract import Model
from apserver.parallel.divided.crew import Crew, Kept
from apserver.parallel.divided.jobs import SharedJobs
from apserver.parallel.engine import Engine
from apserver.runtime.cores import available_cores
from apserver.runtime.team import Team
from apserver.setup.config import Config
from apserver.setup.inputs import Inputs
from apserver.switching.descriptors.shell import lattice_constant_of
from apserver.switching.settings import Switching


class Station:
    def __init__(
        self,
        crew: Crew,
        fast: Model,
        precise: Model,
        seam: SeamFile | None,
        most: int | None,
        threads: int | None = None,
    ) -> None:
        """By default a rank has its share of its CPUs as threads, and at `most` so many."""
        self.ranks, self.seam = crew.ranks, seam
        self.team = Team(
            threads or min(self.ranks.cores, available_cores(), most or self.ranks.cores)
        )
        self.threads = self.ranks.table(np.array(self.team.size))
        self.pool = SharedJobs(self.ranks, self.team, crew.pulse)
        self.engine = Engine(fast, precise, self.team, self.pool)


def new_station(
    crew: Kept[Crew], inputs: Inputs, most: int | None, own: int | None
) -> Kept[Station]:
    """On the first rank, which alone has read the files. `own` are its threads."""
    return crew.own.make(Station, crew, inputs.fast, inputs.precise, inputs.seam, most, threads=own)


def why_undivided(config: Config) -> str | None:
    """Return what keeps a configuration to one process, if anything does."""
    if any(part.is_custom for part in config.switching.parts):
        return "your own descriptor"
    return "switching.nonconservative" if config.switching.nonconservative else None


def with_lattice_constant(settings: Switching, structure: Structure) -> Switching:
    if not settings.needs_shell or settings.lattice_constant is not None:
        return settings
    return replace(settings, lattice_constant=lattice_constant_of(structure, settings.lattice_name))
