"""The ranks that share a step, and what they tell each other. One process is one rank."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np

from apserver.errors import ApserverError
from apserver.runtime.arrays import Array, Flags, Floats, Ints

T = TypeVar("T")
A = TypeVar("A", bound=Array)
Mail = Mapping[int, Array]  # by the other rank; C-ordered


class Ranks:
    """The processes that share a step. All of them make each call, in the same order.

    This class is a process by itself, and `MpiRanks` is the ranks of an MPI job.
    """

    rank, size = 0, 1

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def total(self, values: Floats) -> Floats:
        return values

    def greatest(self, values: Floats) -> Floats:
        return values

    def all_gather(self, row: Array) -> Array:
        """Return every rank's row."""
        return row[None]

    def all_gather_objects(self, value: T) -> list[T]:
        """Return a small object of each rank."""
        return [value]

    def broadcast(self, value: T | None, root: int = 0) -> T:
        """Return the root's object."""
        return cast(T, value)

    def all_to_all(self, outgoing: Mail, like: Array) -> dict[int, Array]:
        """Send rows to any ranks, and return those that come, which have the form of `like`."""
        return dict(outgoing)

    def post(self, outgoing: Mail, incoming: Mail) -> list[Any]:
        """Start to send and receive. Only the ranks that are named need to take part."""
        for rank, rows in incoming.items():
            rows[...] = outgoing[rank]
        return []

    def wait(self, requests: list[Any]) -> None:
        """Wait until what was posted has arrived."""

    def exchange(self, outgoing: Mail, incoming: Mail) -> None:
        self.wait(self.post(outgoing, incoming))

    def any(self, holds: object) -> bool:
        return bool(holds) if self.size == 1 else self.count(bool(holds)) > 0

    def count(self, marked: Flags | int) -> int:
        """Return how many are marked on all ranks, or the sum of a number."""
        return int(self.total(np.array([np.sum(marked)], np.float64))[0])

    def joined(self, rows: A) -> A:
        """Return the rows of all ranks, which must be few."""
        return cast(A, np.concatenate(self.all_gather_objects(rows)))

    def evenly(self, values: Ints, most: int) -> Ints:
        """Return this rank's part of a sample at even steps through the values of all."""
        counts = self.all_gather(np.array(len(values)))
        size = min(most, counts.sum())
        places = np.arange(size) * counts.sum() // max(size, 1) - counts[: self.rank].sum()
        return np.asarray(values[places[(places >= 0) & (places < len(values))]])

    @contextmanager
    def in_turn(self, own: Array) -> Iterator[Iterator[Array]]:
        """Give the first rank the rows of one rank after another. The others get none."""
        counts = self.all_gather(np.array(len(own)))

        def parts() -> Iterator[Array]:
            yield own
            for rank in range(1, self.size):
                part = np.empty((counts[rank], *own.shape[1:]), own.dtype)
                self.exchange({}, {rank: part})
                yield part

        if not self.is_first:
            self.exchange({0: np.ascontiguousarray(own)}, {})
        rest = parts() if self.is_first else iter([])
        try:
            yield rest
        finally:
            for _ in rest:  # the others are waiting
                pass

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on all ranks the first one's error. No rank may wait for another within."""
        try:
            yield
        except ApserverError as error:
            self.agree(error)
        else:
            self.agree(None)

    def agree(self, failure: ApserverError | None, vote: bool = False) -> bool:
        """Raise the failure of the first rank that has one. Otherwise say if any rank votes yes."""
        precedence = 0 if failure is None else self.size - self.rank
        first, votes = self.greatest(np.array([precedence, vote], np.float64))
        if first:
            try:
                raise self.broadcast(failure, self.size - int(first))
            finally:
                del failure  # its traceback holds this frame
        return bool(votes)


ONE_RANK = Ranks()
