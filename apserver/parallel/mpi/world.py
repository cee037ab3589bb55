"""The ranks of an MPI job: joining, waiting without spinning, and leaving."""

import logging
import os
import socket
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

from apserver.errors import InputError
from apserver.runtime.cores import allowed_cpus, available_cores
from apserver_clients.launcher import follow_launcher, let_output_arrive, mismatch, shadow_warning

log = logging.getLogger(__name__)

MODEL, STEP, STOP, REPLY, ALIVE = range(5)  # tags
SPIN_SECONDS = 2e-4
NAP_SHARE = 0.03  # of the wait so far, which bounds the share of time that napping loses
SHORT_NAP, LONG_NAP = 5e-4, 0.02  # seconds: the longest within a step, and between steps


class Member(NamedTuple):
    host: str
    pid: int
    cpus: set[int]

    @staticmethod
    def own() -> "Member":
        return Member(socket.gethostname(), os.getpid(), allowed_cpus())

    def silent(self, rank: int, seconds: float) -> str:
        return f"rank {rank} (process {self.pid} on {self.host}) has been silent for {seconds:g} s"


class World:
    def __init__(self) -> None:
        self.mpi = _import_mpi()
        self.comm = self.mpi.COMM_WORLD
        self.rank: int = self.comm.rank
        self.in_step = False  # messages are under way, so the ranks cannot be told to stop
        self.members: list[Member] = []
        if problem := mismatch(self.comm.size):
            raise InputError(problem)
        if self.rank == 0:
            log.info(
                "MPI library: %s %s",
                (vendor := self.mpi.get_vendor())[0],
                ".".join(map(str, vendor[1])),
            )
            if warning := shadow_warning():
                log.warning("%s", warning)
        if self.mpi.Query_thread() < self.mpi.THREAD_SERIALIZED:
            raise InputError("--pool mpi needs an MPI library with MPI_THREAD_SERIALIZED.")

    def meet(self) -> None:
        """Every rank calls this when it is ready."""
        wait_until(self.comm.Ibarrier().Test, LONG_NAP)
        self.members = self.comm.gather(Member.own()) or []

    def spare_cores(self) -> int:
        """Return the cores of the first rank that are not needed by workers on its node."""
        own, *workers = self.members
        rivals = sum(each.host == own.host and bool(each.cpus & own.cpus) for each in workers)
        return max(1, available_cores() - rivals)

    def seats(self) -> dict[int, tuple[int, int]]:
        """Return, by rank, each worker's place among those of its node, and its share of cores."""
        nodes: dict[str, dict[int, set[int]]] = {}
        for rank, member in enumerate(self.members[1:], 1):
            nodes.setdefault(member.host, {})[rank] = member.cpus
        return {rank: seat for node in nodes.values() for rank, seat in seats_of(node).items()}

    def dismiss(self) -> None:
        """The first rank calls this last."""
        if self.in_step:
            self.abort("the server was interrupted in a step")
        stops = [self.comm.Isend(b"", rank, STOP) for rank in range(1, self.comm.size)]
        self.mpi.Request.Waitall(stops)

    def abort(self, reason: str) -> NoReturn:
        abort(self.mpi, reason)


def seats_of(node: dict[int, set[int]]) -> dict[int, tuple[int, int]]:
    """From the CPUs of a node's ranks to each one's place among them and its share of cores."""
    return {
        rank: (place, max(1, len(cpus) // sum(bool(cpus & other) for other in node.values())))
        for place, (rank, cpus) in enumerate(node.items())
    }


def abort(mpi: Any, reason: str) -> NoReturn:
    """MPI cannot replace a rank, so the whole job ends."""
    log.error("%s. The MPI job ends; start it again to go on with the run.", reason)
    let_output_arrive()
    mpi.COMM_WORLD.Abort(1)
    os._exit(1)


def naps(longest: float, spin: float = SPIN_SECONDS) -> Iterator[float]:
    """Pause between the items, ever longer, and yield the seconds since the last.

    MPI's own waits keep a core busy for as long as they last.
    """
    start = now = time.monotonic()
    while True:
        if now - start < spin:
            os.sched_yield()
        else:
            time.sleep(min(NAP_SHARE * (now - start), longest))
        before, now = now, time.monotonic()
        yield now - before


def wait_until(condition: Callable[[], object], longest_nap: float) -> None:
    pauses = naps(longest_nap)
    while not condition():
        next(pauses)


def _import_mpi() -> Any:
    follow_launcher()
    try:
        import mpi4py

        mpi4py.rc.thread_level = "serialized"
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"--pool mpi needs mpi4py and an MPI library ({str(error).splitlines()[0]}). Run "
            "`pip install mpi4py`, and load your cluster's MPI or `pip install mpich`."
        ) from None
    return MPI
