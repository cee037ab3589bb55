"""Rows of an array that other ranks hold copies of, and the two ways between them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from apserver.parallel.divided.ranks import Array, Ranks
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import kernel


class Links(NamedTuple):
    """Each is by the other rank. A table is (rows, width) and C-ordered."""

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
