"""From a configuration to a system that is ready for its first request, in one process or many."""

import logging
import signal
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from apserver.ipi.extra import ExtraForce
from apserver.parallel.hangs import TIMEOUT
from apserver.parallel.leader import Leader, only_here
from apserver.parallel.local.pool import LocalPool
from apserver.parallel.mpi.heartbeat import Heartbeat
from apserver.parallel.mpi.pool import LedPool, MpiPool
from apserver.parallel.mpi.ranks import join_job
from apserver.runtime.cores import checked_cores
from apserver.runtime.team import Team
from apserver.setup.config import Config
from apserver.setup.inputs import NO_STRUCTURE, Inputs, read_inputs
from apserver.setup.run import Setup
from apserver.setup.system import System, open_system
from apserver.switching.fixed import fixed_values

log = logging.getLogger(__name__)


def load_system(
    path: Path, cores: int | None, only: str | None = None, timeout: float = TIMEOUT
) -> System:
    return start_system(lambda: read_inputs(path.expanduser(), only), cores, timeout)


def start_system(read: Callable[[], Inputs], cores: int | None, timeout: float = TIMEOUT) -> System:
    """Load in this process, with local workers. The first starts while `read` reads the files."""
    with ExitStack() as stack:
        team = stack.enter_context(closing(Team(checked_cores(cores))))
        pool = stack.enter_context(closing(LocalPool(team.size, team, timeout)))
        return _own_system(Setup(read(), team, pool), Leader(), stack)


class MpiJob:
    """An MPI job whose first rank serves a system, and whose other ranks follow it."""

    def __init__(self, stack: ExitStack, timeout: float) -> None:
        """Every rank makes one. The others are dismissed when the first rank's stack ends."""
        self.ranks, self._timeout = join_job(), timeout
        self._leader = leader = Leader(self.ranks)
        self._heartbeat = stack.enter_context(closing(Heartbeat(self.ranks, timeout)))
        for each in leader, self._heartbeat:
            leader.share(each)
        if self.ranks.is_first:
            stack.callback(leader.dismiss)

    def work(self) -> None:
        """On any other rank: return when the server has ended."""
        # A launcher signals every rank. The server finishes its step first.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        try:
            self._leader.follow()
        except Exception as error:
            self.ranks.fail_with(error)

    def load(self, path: Path, cores: int | None, only: str | None = None) -> System:
        """On the first rank, which alone reads the files."""
        if self.ranks.size == 1:
            return load_system(path, cores, only, self._timeout)
        checked_cores(cores)
        inputs, leader, ranks = read_inputs(path, only), self._leader, self.ranks.size
        hosts = len({member.host for member in self.ranks.members})
        pool = leader.make(new_mpi_pool, self._heartbeat, cores, only_here(cores, None))
        if reason := why_undivided(inputs.config):
            log.info(
                "MPI: with %s, space is not divided; worker ranks %d, nodes %d, server threads %d",
                *(reason, ranks - 1, hosts, pool.team.size),
            )
            setup, leader = Setup(inputs, pool.team, LedPool(leader, pool)), Leader()
        else:
            theirs = inputs._replace(structure=NO_STRUCTURE)
            setup = leader.make(setup_on_rank, only_here(inputs, theirs), pool)
            log.info("MPI: ranks %d, nodes %d, threads %d", ranks, hosts, setup.threads.sum())
        system = _own_system(setup, leader, ExitStack())
        self._leader.call(self._heartbeat.end_loading)
        return system


def new_mpi_pool(heartbeat: Heartbeat, most: int | None, threads: int | None = None) -> MpiPool:
    """By default a rank has its share of its CPUs as threads, and at `most` so many."""
    ranks = heartbeat.ranks
    team = Team(threads or min(ranks.cores, most or ranks.cores))
    return MpiPool(ranks, team, heartbeat)


def setup_on_rank(inputs: Inputs, pool: MpiPool) -> Setup:
    return Setup(inputs, pool.team, pool, pool.ranks)


def why_undivided(config: Config) -> str | None:
    """Return what keeps a configuration's atoms in one process, if anything does."""
    if any(part.is_custom for part in config.switching.parts):
        return "your own descriptor"
    return "switching.nonconservative" if config.switching.nonconservative else None


def _own_system(setup: Setup, leader: Leader, stack: ExitStack) -> System:
    """Open the configuration's own structure. Closing it closes all that is on the stack."""
    inputs, entries = setup.inputs, setup.config.switching.fixed
    with stack:
        extras = [
            stack.enter_context(closing(ExtraForce(extra, f"{inputs.path}: extra[{number}]")))
            for number, extra in enumerate(setup.config.extra)
        ]
        fixed_values(entries, inputs.structure, f"{inputs.path}: switching.fixed")
        system = open_system(setup, leader, inputs.structure, entries, str(inputs.structure_path))
        system.extras, system.close = extras, stack.pop_all().close
    return system
