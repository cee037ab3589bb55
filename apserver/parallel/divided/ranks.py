"""The messages of the ranks that share a step. All of them make each call, in the same order."""

import pickle
import socket
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from apserver.errors import InputError
from apserver.parallel.mpi.world import LONG_NAP, SHORT_NAP, SPIN_SECONDS, Member, naps, seats_of
from apserver.runtime.arrays import Floats
from apserver.runtime.cores import allowed_cpus

Array = NDArray[Any]
Mail = Mapping[int, Array]  # by the other rank; C-ordered
T = TypeVar("T")

ROWS, REPLIES, BEAT = range(3)  # tags
LONGEST_MESSAGE = 1 << 30  # bytes; before version 4, MPI counts them in 32 bits
SHORT_NOTE = 512  # bytes that `announce` sends in one go
OWN_CORE_SPIN = 5e-3  # seconds for which a rank that has a core to itself stays awake


class Ranks:
    def __init__(self, mpi: Any, comm: Any) -> None:
        self.mpi, self.lock = mpi, threading.RLock()  # one thread at a time may call MPI
        self.idle = 0.0  # seconds of this thread's processor time, spent in waiting
        self._spin = SPIN_SECONDS
        self.comm, request = comm.Idup()
        self.wait([request], LONG_NAP)
        self.rank: int = self.comm.rank
        self.size: int = self.comm.size
        self.is_first = self.rank == 0
        members = self.everyones(Member.own())
        self.members: list[Member] = members
        own = members[self.rank]
        node = [rank for rank, each in enumerate(members) if each.host == socket.gethostname()]
        self.seat, self.cores = seats_of({rank: members[rank].cpus for rank in node})[self.rank]
        if sum(bool(members[rank].cpus & own.cpus) for rank in node) <= len(allowed_cpus()):
            self._spin = OWN_CORE_SPIN

    def wait(self, requests: list[Any], longest_nap: float = SHORT_NAP) -> None:
        """MPI's own waits keep a core busy, which another rank or the MD code may need."""
        start, pauses = time.thread_time(), naps(longest_nap, self._spin)
        while not self._are_done(requests):
            next(pauses)
        self.idle += time.thread_time() - start

    def post(self, outgoing: Mail, incoming: Mail, tag: int = ROWS) -> list[Any]:
        """Start to send and receive. Only the ranks that are named need to take part."""
        with self.lock:
            return [
                start([piece, self.mpi.BYTE], rank, tag)
                for start, mail in ((self.comm.Irecv, incoming), (self.comm.Isend, outgoing))
                for rank, array in mail.items()
                for piece in _pieces(array)
            ]

    def swap(self, outgoing: Mail, incoming: Mail) -> None:
        self.wait(self.post(outgoing, incoming))

    def deal(self, outgoing: Mail, like: Array) -> dict[int, Array]:
        """Send rows to any ranks, and return those that come, which have the form of `like`."""
        counts, coming = np.zeros((2, self.size), np.int64)
        counts[list(outgoing)] = [len(rows) for rows in outgoing.values()]
        self._collective(self.comm.Ialltoall, counts, coming)
        incoming = {
            rank: np.empty((coming[rank], *like.shape[1:]), like.dtype)
            for rank in np.flatnonzero(coming).tolist()
        }
        self.swap(outgoing, incoming)
        return incoming

    def total(self, values: Floats) -> Floats:
        return self._reduced(values, self.mpi.SUM)

    def greatest(self, values: Floats) -> Floats:
        return self._reduced(values, self.mpi.MAX)

    def table(self, row: Array) -> Array:
        """Return every rank's row."""
        rows = np.empty((self.size, *row.shape), row.dtype)
        self._collective(self.comm.Iallgather, np.ascontiguousarray(row), rows)
        return rows

    def everyones(self, value: T) -> list[T]:
        """Return a small object of each rank."""
        own = np.frombuffer(pickle.dumps(value), np.uint8)
        sizes = self.table(np.array([len(own)]))[:, 0]
        data = np.empty(sizes.sum(), np.uint8)
        self._collective(self.comm.Iallgatherv, own, [data, sizes])
        return [pickle.loads(part.data) for part in np.split(data, np.cumsum(sizes)[:-1])]

    def announce(self, value: T | None, sender: int = 0, longest_nap: float = SHORT_NAP) -> T:
        """Return the sender's object."""
        note, data = np.zeros(8 + SHORT_NOTE, np.uint8), np.empty(0, np.uint8)
        size = note[:8].view(np.int64)
        if self.rank == sender:
            data = np.frombuffer(pickle.dumps(value), np.uint8)
            size[0], note[8 : 8 + len(data)] = len(data), data[:SHORT_NOTE]
        self._collective(self.comm.Ibcast, note, sender, longest_nap=longest_nap)
        if self.rank != sender:
            data = np.resize(note[8:], size[0])
        for piece in _pieces(data[SHORT_NOTE:]):
            self._collective(self.comm.Ibcast, piece, sender)
        found: Any = value if self.rank == sender else pickle.loads(data.data)
        return found

    @contextmanager
    def in_turn(self, own: Array) -> Iterator[Iterator[Array]]:
        """Give the first rank the rows of one rank after another. The others get none."""
        counts = self.table(np.array(len(own)))

        def parts() -> Iterator[Array]:
            yield own
            for rank in range(1, self.size):
                self.swap({}, {rank: (part := np.empty((counts[rank], *own.shape[1:]), own.dtype))})
                yield part

        if not self.is_first:
            self.swap({0: np.ascontiguousarray(own)}, {})
        rest = parts() if self.is_first else iter([])
        try:
            yield rest
        finally:
            for _ in rest:  # the others are waiting
                pass

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on all ranks the `InputError` of the first that has one."""
        failure = None
        try:
            yield
        except InputError as error:
            failure = str(error)
        if lead := self.greatest(np.array([self.lead_of(failure)]))[0]:
            raise self.error_of(lead, failure)

    def lead_of(self, failure: str | None) -> float:
        """Return a number that is greatest on the first rank with a failure, and 0 without one."""
        return 0.0 if failure is None else float(self.size - self.rank)

    def error_of(self, lead: float, failure: str | None) -> InputError:
        return InputError(self.announce(failure, self.size - int(lead)))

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
