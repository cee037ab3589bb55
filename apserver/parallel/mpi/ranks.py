"""The ranks of an MPI job: joining it, their messages, waiting without spinning, and ending it."""

import logging
import math
import os
import pickle
import socket
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

import numpy as np

from apserver.errors import InputError
from apserver.runtime.arrays import Array, Floats
from apserver.runtime.cores import allowed_cpus, cpu_quotas
from apserver.runtime.ranks import Mail, Ranks
from apserver_clients.launcher import follow_launcher, let_output_arrive, mismatch, shadow_warning

log = logging.getLogger(__name__)
T = TypeVar("T")

ROWS, REPLIES, BEAT = range(3)  # tags
LONGEST_MESSAGE = 1 << 30  # bytes; before version 4, MPI counts them in 32 bits
SHORT_NOTE = 512  # bytes that `broadcast` sends in one go
SPIN, OWN_CORE_SPIN = 2e-4, 5e-3  # seconds for which a rank stays awake, and with a core to itself
NAP_SHARE = 0.03  # of the wait so far, which bounds the share of time that napping loses
SHORT_NAP, LONG_NAP = 5e-4, 0.02  # seconds: the longest within a step, and between steps


class Member(NamedTuple):
    """The process that a rank is."""

    host: str
    pid: int
    cpus: set[int]
    quotas: dict[str, float]  # of the cgroups that it is in


class MpiRanks(Ranks):
    """All ranks of an MPI job."""

    def __init__(self, mpi: Any) -> None:
        self.mpi, self.lock = mpi, threading.RLock()  # one thread at a time may call MPI
        self.idle = 0.0  # seconds of this thread's processor time, spent in waiting
        self._spin = SPIN
        self.comm, request = mpi.COMM_WORLD.Idup()
        self.wait([request], LONG_NAP)
        self.rank, self.size = self.comm.rank, self.comm.size
        own = Member(socket.gethostname(), os.getpid(), allowed_cpus(), cpu_quotas())
        self.members = self.all_gather_objects(own)
        self.seat = seat_of(self.members, self.rank)[0]
        self.cores = max(1, own_cores := cores_of(self.members, self.rank))
        if own_cores:
            self._spin = OWN_CORE_SPIN

    def total(self, values: Floats) -> Floats:
        return self._reduced(values, self.mpi.SUM)

    def greatest(self, values: Floats) -> Floats:
        return self._reduced(values, self.mpi.MAX)

    def all_gather(self, row: Array) -> Array:
        rows = np.empty((self.size, *row.shape), row.dtype)
        self._collective(self.comm.Iallgather, np.ascontiguousarray(row), rows)
        return rows

    def all_gather_objects(self, value: T) -> list[T]:
        own = np.frombuffer(pickle.dumps(value), np.uint8)
        sizes = self.all_gather(np.array(len(own)))
        data = np.empty(sizes.sum(), np.uint8)
        self._collective(self.comm.Iallgatherv, own, [data, sizes])
        return [pickle.loads(part.data) for part in np.split(data, np.cumsum(sizes)[:-1])]

    def broadcast(self, value: T | None, root: int = 0, longest_nap: float = SHORT_NAP) -> T:
        note, data = np.zeros(8 + SHORT_NOTE, np.uint8), np.empty(0, np.uint8)
        size = note[:8].view(np.int64)
        if self.rank == root:
            data = np.frombuffer(pickle.dumps(value), np.uint8)
            size[0], note[8 : 8 + len(data)] = len(data), data[:SHORT_NOTE]
        self._collective(self.comm.Ibcast, note, root, longest_nap=longest_nap)
        if self.rank != root:
            data = np.resize(note[8:], size[0])
        for piece in _pieces(data[SHORT_NOTE:]):
            self._collective(self.comm.Ibcast, piece, root)
        return cast(T, value if self.rank == root else pickle.loads(data.data))

    def all_to_all(self, outgoing: Mail, like: Array) -> dict[int, Array]:
        counts, coming = np.zeros((2, self.size), np.int64)
        counts[list(outgoing)] = [len(rows) for rows in outgoing.values()]
        self._collective(self.comm.Ialltoall, counts, coming)
        incoming = {
            rank: np.empty((coming[rank], *like.shape[1:]), like.dtype)
            for rank in np.flatnonzero(coming).tolist()
        }
        self.exchange(outgoing, incoming)
        return incoming

    def post(self, outgoing: Mail, incoming: Mail, tag: int = ROWS) -> list[Any]:
        with self.lock:
            return [
                start([piece, self.mpi.BYTE], rank, tag)
                for start, mail in ((self.comm.Irecv, incoming), (self.comm.Isend, outgoing))
                for rank, array in mail.items()
                for piece in _pieces(array)
            ]

    def wait(self, requests: list[Any], longest_nap: float = SHORT_NAP) -> None:
        """MPI's own waits keep a core busy, which another rank or the MD code may need."""
        start, used = time.monotonic(), time.thread_time()
        while not self._are_done(requests):
            if (waited := time.monotonic() - start) < self._spin:
                os.sched_yield()
            else:
                time.sleep(min(NAP_SHARE * waited, longest_nap))
        self.idle += time.thread_time() - used

    def fail_with(self, error: BaseException) -> NoReturn:
        self.fail(f"failed: {traceback.format_exception_only(error)[-1].strip()}")

    def fail(self, what: str) -> NoReturn:
        self.abort(f"rank {self.rank} on {socket.gethostname()} {what}")

    def abort(self, reason: str) -> NoReturn:
        """MPI cannot replace a rank, so the whole job ends."""
        with self.lock:
            log.error("%s. The MPI job ends; start it again to go on with the run.", reason)
            let_output_arrive()
            self.mpi.COMM_WORLD.Abort(1)
            os._exit(1)

    def _reduced(self, values: Floats, operation: Any) -> Floats:
        reduced = np.array(values, np.float64)
        self._collective(self.comm.Iallreduce, self.mpi.IN_PLACE, reduced, operation)
        return reduced

    def _collective(
        self, start: Callable[..., Any], *arguments: Any, longest_nap: float = SHORT_NAP
    ) -> None:
        with self.lock:
            request = start(*arguments)
        self.wait([request], longest_nap)

    def _are_done(self, requests: list[Any]) -> bool:
        with self.lock:
            return bool(self.mpi.Request.Testall(requests))


def _pieces(array: Array) -> list[Array]:
    assert array.flags.c_contiguous
    data = array.reshape(-1).view(np.uint8)
    return [data[at : at + LONGEST_MESSAGE] for at in range(0, len(data), LONGEST_MESSAGE)]


def seat_of(members: list[Member], rank: int) -> tuple[int, int]:
    """Return a rank's place among those of its node, and how many of them share its CPUs."""
    own = members[rank]
    place = sum(each.host == own.host for each in members[:rank])
    return place, sum(each.host == own.host and bool(each.cpus & own.cpus) for each in members)


def cores_of(members: list[Member], rank: int) -> int:
    """Return a rank's share of its CPUs and of each quota over it, rounded down."""
    own = members[rank]
    near = [each for each in members if each.host == own.host]
    shares = [
        math.ceil(quota) // sum(name in each.quotas for each in near)
        for name, quota in own.quotas.items()
    ]
    return min([len(own.cpus) // seat_of(members, rank)[1], *shares])


def join_job() -> MpiRanks:
    """Start MPI, for a program that a launcher has started once for each rank."""
    mpi = _import_mpi()
    if problem := mismatch(mpi.COMM_WORLD.size):
        raise InputError(problem)
    if mpi.COMM_WORLD.rank == 0:
        name, version = mpi.get_vendor()
        log.info("MPI library: %s %s", name, ".".join(map(str, version)))
        if warning := shadow_warning():
            log.warning("%s", warning)
    if mpi.Query_thread() < mpi.THREAD_SERIALIZED:
        raise InputError("--pool mpi needs an MPI library with MPI_THREAD_SERIALIZED.")
    return MpiRanks(mpi)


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
