"""Records that any rank can look up by a number, while each rank holds only its part of them."""

import numpy as np

from apserver.parallel.divided.ranks import Array, Ranks
from apserver.runtime.arrays import Flags, Ints


class Directory:
    """The keys are cut into even ranges, so the parts, in the order of the ranks, ascend."""

    def __init__(self, ranks: Ranks, keys: Ints, records: Array) -> None:
        """Each rank gives any of them. No key is negative."""
        self._ranks = ranks
        self._width = int(ranks.greatest(np.array([keys.max(initial=0)]))[0]) // ranks.size + 1
        shares = self._by_home(keys := keys.astype(np.int64))
        keys, records = (sent(ranks, each, shares) for each in (keys, records))
        order = np.argsort(keys, kind="stable")
        self.keys: Ints = keys[order]  # this rank's part
        self.records: Array = records[order]

    def look_up(self, keys: Ints) -> tuple[Array, Flags]:
        """Return the records, which are zeros where there is none, and which were found."""
        shares = self._by_home(keys := keys.astype(np.int64))
        asked = self._ranks.deal({rank: keys[places] for rank, places in shares.items()}, keys)
        answers = {rank: self._answer(each) for rank, each in asked.items()}
        records = np.zeros((len(keys), *self.records.shape[1:]), self.records.dtype)
        found = np.zeros(len(keys), np.bool_)
        for k, column in enumerate((records, found)):
            incoming = {rank: column[places] for rank, places in shares.items()}
            self._ranks.swap({rank: each[k] for rank, each in answers.items()}, incoming)
            for rank, places in shares.items():
                column[places] = incoming[rank]
        return records, found

    def places(self) -> Ints:
        """Return the place of each key of this rank's part, among all keys in ascending order."""
        counts = self._ranks.table(np.array(len(self.keys)))
        return np.asarray(counts[: self._ranks.rank].sum() + np.arange(len(self.keys)))

    def _answer(self, keys: Ints) -> tuple[Array, Flags]:
        records = np.zeros((len(keys), *self.records.shape[1:]), self.records.dtype)
        places = np.searchsorted(self.keys, keys)
        found = places < len(self.keys)
        found[found] = self.keys[places[found]] == keys[found]
        records[found] = self.records[places[found]]
        return records, found

    def _by_home(self, keys: Ints) -> dict[int, Ints]:
        return places_by_rank(np.clip(keys // self._width, 0, self._ranks.size - 1))


def sent(ranks: Ranks, rows: Array, shares: dict[int, Ints]) -> Array:
    """Send each rank its share of the rows, and return those that come."""
    coming = ranks.deal({rank: rows[places] for rank, places in shares.items()}, rows)
    return np.concatenate([rows[:0], *coming.values()])


def places_by_rank(ranks: Ints) -> dict[int, Ints]:
    """Return where each rank occurs, in ascending order."""
    order = np.argsort(ranks, kind="stable")
    present, starts = np.unique(ranks[order], return_index=True)
    return dict(zip(present.tolist(), np.split(order, starts)[1:], strict=True))
