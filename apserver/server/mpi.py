"""`--pool mpi`: the first rank is the server, and the others work for it."""

import logging
import signal
from contextlib import ExitStack, closing
from pathlib import Path

from apserver.parallel.divided.crew import Crew
from apserver.parallel.divided.pulse import Pulse
from apserver.parallel.divided.ranks import Ranks
from apserver.parallel.local.pool import LocalPool
from apserver.parallel.mpi.pool import MpiPool
from apserver.parallel.mpi.rank import work
from apserver.parallel.mpi.world import World
from apserver.runtime.cores import checked_cores
from apserver.server.options import Options
from apserver.setup.divided.loading import DividedSetup
from apserver.setup.divided.station import new_station, why_undivided
from apserver.setup.inputs import read_inputs
from apserver.setup.loading import Setup

log = logging.getLogger(__name__)

AS_POOL = "pool"  # what the first rank releases the others with, if they are to take only jobs


class Job:
    def __init__(self, stack: ExitStack, timeout: float) -> None:
        self._stack, self._timeout, self._world = stack, timeout, World()
        ranks = Ranks(self._world.mpi, self._world.comm)
        self.is_server = ranks.is_first
        self._crew = Crew(ranks, stack.enter_context(closing(Pulse(ranks, timeout))))
        self._kept = self._crew.keep(self._crew)
        self._is_pool = False
        if self.is_server:
            stack.callback(self._dismiss)

    def work(self) -> None:
        """On any other rank: return when the server has ended."""
        # A launcher signals every rank. The server finishes its step first.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        try:
            role = self._crew.follow()
        except Exception as error:
            self._crew.pulse.fail_with(error)
        if role == AS_POOL:
            self._crew.pulse.close()
            self._world.meet()
            work(self._world, self._timeout)

    def load(self, config: Path, cores: int | None, options: Options) -> Setup:
        world, crew, timeout = self._world, self._crew, self._timeout
        checked_cores(cores)
        inputs = read_inputs(config, options.only)
        ranks, hosts = crew.ranks.size, len({member.host for member in crew.ranks.members})
        if ranks == 1:
            return Setup(lambda: inputs, cores, lambda size, team: LocalPool(size, team, timeout))
        if reason := why_undivided(inputs.config):
            crew.release(AS_POOL)
            crew.pulse.close()
            world.meet()
            self._is_pool, cores = True, world.spare_cores() if cores is None else cores
            log.info(
                "MPI: with %s, space is not divided; worker ranks %d, nodes %d, server threads %d",
                *(reason, ranks - 1, hosts, cores),
            )
            return Setup(lambda: inputs, cores, lambda _, team: MpiPool(world, team, timeout))
        station = new_station(self._kept, inputs, cores, cores)
        log.info("MPI: ranks %d, nodes %d, threads %d", ranks, hosts, station.own.threads.sum())
        setup = DividedSetup(crew, station, inputs)
        crew.call(_end_loading, self._kept)
        return setup

    def _dismiss(self) -> None:
        if self._is_pool:
            self._world.dismiss()
        else:
            self._crew.release()


def _end_loading(crew: Crew) -> None:
    crew.pulse.is_loading = False
