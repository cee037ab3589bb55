"""Rows that are spread over the ranks: looked up by a key, or copied to where they are needed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from apserver.runtime.arrays import Array, Floats, Ints
from apserver.runtime.jit import kernel
from apserver.runtime.ranks import Ranks


class Directory:
    """A table that any rank can look up by a key, while each rank holds only its part.

    The keys are cut into even ranges, so the parts, in the order of the ranks, ascend.
    In one process, it and its answers may share the arrays that it was given.
    """

    def __init__(self, ranks: Ranks, keys: Ints, *columns: Array) -> None:
        """Each rank gives any of the rows. No key is negative."""
        self._ranks = ranks
        self._width = int(ranks.greatest(np.array([keys.max(initial=0)]))[0]) // ranks.size + 1
        if ranks.size > 1:
            shares = self._by_home(keys := keys.astype(np.int64))
            keys, columns = (
                sent(ranks, keys, shares),
                tuple(sent(ranks, c, shares) for c in columns),
            )
        order = slice(None) if (keys[:-1] <= keys[1:]).all() else np.argsort(keys, kind="stable")
        self.keys: Ints = keys[order]  # this rank's part
        self.columns: list[Array] = [column[order] for column in columns]

    def look_up(self, keys: Ints) -> list[Array]:
        """Return each column's rows, which are zeros where there is none, and which were found."""
        if self._ranks.size == 1:
            is_all = np.array_equal(keys, self.keys)
            return [*self.columns, np.ones(len(keys), np.bool_)] if is_all else self._answer(keys)
        shares = self._by_home(keys := keys.astype(np.int64))
        asked = self._ranks.all_to_all({rank: keys[own] for rank, own in shares.items()}, keys)
        answers = {rank: self._answer(each) for rank, each in asked.items()}
        columns = self._blank(len(keys))
        for k, column in enumerate(columns):
            incoming = {rank: column[places] for rank, places in shares.items()}
            self._ranks.exchange({rank: each[k] for rank, each in answers.items()}, incoming)
            for rank, places in shares.items():
                column[places] = incoming[rank]
        return columns

    def places(self) -> Ints:
        """Return the place of each key of this rank's part, among all keys in ascending order."""
        counts = self._ranks.all_gather(np.array(len(self.keys)))
        return np.asarray(counts[: self._ranks.rank].sum() + np.arange(len(self.keys)))

    def _answer(self, keys: Ints) -> list[Array]:
        if not len(self.keys):
            return self._blank(len(keys))
        places = np.searchsorted(self.keys, keys)
        is_found = self.keys.take(places, mode="clip") == keys
        rows = [column.take(places, 0, mode="clip") for column in self.columns]
        for each in rows:
            each[~is_found] = np.zeros((), each.dtype)
        return [*rows, is_found]

    def _blank(self, count: int) -> list[Array]:
        rows = [np.zeros((count, *column.shape[1:]), column.dtype) for column in self.columns]
        return [*rows, np.zeros(count, np.bool_)]

    def _by_home(self, keys: Ints) -> dict[int, Ints]:
        return places_by_rank(np.clip(keys // self._width, 0, self._ranks.size - 1))


def sent(ranks: Ranks, rows: Array, shares: dict[int, Ints]) -> Array:
    """Send each rank its share of the rows, and return those that come."""
    coming = ranks.all_to_all({rank: rows[places] for rank, places in shares.items()}, rows)
    return np.concatenate([rows[:0], *coming.values()])


def places_by_rank(ranks: Ints) -> dict[int, Ints]:
    """Return where each rank occurs, in ascending order."""
    order = np.argsort(ranks, kind="stable")
    present, starts = np.unique(ranks[order], return_index=True)
    return dict(zip(present.tolist(), np.split(order, starts)[1:], strict=True))


class Links(NamedTuple):
    """The rows of a table that other ranks hold copies of, and the copies that this one holds.

    Each is by the other rank. A table is (rows, width) and C-ordered.
    """

    ranks: Ranks
    lent: dict[int, Ints]  # the rows of which it has a copy
    borrowed: dict[int, slice]  # where the copies of its rows lie

    def fill(self, tables: Sequence[Array]) -> None:
        """Bring the copies up to date."""
        requests: list[Any] = []
        for table in tables:
            outgoing = {rank: table.take(rows, 0) for rank, rows in self.lent.items()}
            requests += self.ranks.post(outgoing, self._copies(table))
        self.ranks.wait(requests)

    def collect(self, tables: Sequence[Floats]) -> None:
        """Add the copies to their originals, and leave 0 in them."""
        requests: list[Any] = []
        received = [
            {rank: np.empty((len(rows), table.shape[1])) for rank, rows in self.lent.items()}
            for table in tables
        ]
        for table, incoming in zip(tables, received, strict=True):
            requests += self.ranks.post(self._copies(table), incoming)
        self.ranks.wait(requests)
        self.clear(tables)
        for table, incoming in zip(tables, received, strict=True):
            for rank, terms in incoming.items():
                _add_rows(table, self.lent[rank], terms)

    def clear(self, tables: Sequence[Floats]) -> None:
        for table in tables:
            for place in self.borrowed.values():
                table[place] = 0.0

    def _copies(self, table: Array) -> dict[int, Array]:
        return {rank: table[place] for rank, place in self.borrowed.items()}


def spans_of(lengths: dict[int, int], start: int = 0) -> dict[int, slice]:
    """Lay runs of these lengths end to end, in the order of the ranks."""
    spans = {}
    for rank in sorted(lengths):
        spans[rank] = slice(start, start := start + lengths[rank])
    return spans


@kernel
def _add_rows(table: Floats, rows: Ints, terms: Floats) -> None:
    for k in range(len(rows)):
        row, term = table[rows[k]], terms[k]
        for column in range(len(row)):
            row[column] += term[column]
