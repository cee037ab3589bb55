"""The first rank leads, and the others make each call with it."""

import io
import itertools
import pickle
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar, TypeVarTuple, cast

import numpy as np

from apserver.errors import ApserverError
from apserver.parallel.mpi.ranks import LONG_NAP, MpiRanks
from apserver.runtime.ranks import ONE_RANK, Ranks

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class _OnlyHere(NamedTuple):
    """An argument that the other ranks get a stand-in for."""

    value: Any
    elsewhere: Any


def only_here(value: T, elsewhere: T) -> T:
    """Mark a large argument of `Leader.call`, for which the other ranks get `elsewhere`."""
    return cast(T, _OnlyHere(value, elsewhere))


class Leader:
    """The first rank's way to call a function on all ranks. In one process, it just calls.

    An object that `make` or `share` has given stands, in a call, for each rank's own. A function
    may raise an `ApserverError` only on all ranks at once. Any other error ends the job.
    """

    def __init__(self, ranks: MpiRanks | None = None) -> None:
        self._mpi = ranks if ranks is not None and ranks.size > 1 else None
        self.ranks: Ranks = self._mpi or ONE_RANK
        self._keys: dict[int, int] = {}  # by id, on the first rank
        self._objects: dict[int, Any] = {}  # by key, on the others
        self._dropped: list[int] = []
        self._count = itertools.count()

    def call(self, function: Callable[[*Ts], T], *arguments: *Ts) -> T:
        return cast(T, self._order(function, arguments, keeps=False))

    def make(self, function: Callable[[*Ts], T], *arguments: *Ts) -> T:
        """Like `call`. Each rank keeps its result for as long as this one does."""
        return cast(T, self._order(function, arguments, keeps=True))

    def share(self, own: T) -> T:
        """Every rank calls this, in the same order, with an object that it has made itself."""
        key = next(self._count)
        if not self.ranks.is_first:
            self._objects[key] = own
        elif self._mpi is not None:
            self._keys[id(own)] = key
            weakref.finalize(own, self._drop, id(own))
        return own

    def follow(self) -> None:
        """On any other rank: make the first rank's calls, until it dismisses them."""
        assert self._mpi is not None
        while (data := self._mpi.broadcast(cast(bytes | None, None), 0, LONG_NAP)) is not None:
            with suppress(ApserverError):  # the first rank has it too
                self._obey(*self._unpickled(data))

    def dismiss(self) -> None:
        self.ranks.broadcast(None)

    def _order(self, function: Callable[..., Any], arguments: Sequence[Any], keeps: bool) -> Any:
        own = [each.value if isinstance(each, _OnlyHere) else each for each in arguments]
        if self._mpi is None:
            return function(*own)
        theirs = [each.elsewhere if isinstance(each, _OnlyHere) else each for each in arguments]
        dropped = [self._dropped.pop() for _ in range(len(self._dropped))]
        _Pickler(file := io.BytesIO(), self._keys).dump((function, theirs, keeps, dropped))
        self._mpi.broadcast(file.getvalue())
        return self._obey(function, own, keeps)

    def _unpickled(self, data: bytes) -> tuple[Callable[..., Any], Sequence[Any], bool]:
        function, arguments, keeps, dropped = _Unpickler(io.BytesIO(data), self._objects).load()
        for key in dropped:
            del self._objects[key]
        return function, arguments, keeps

    def _obey(self, function: Callable[..., Any], arguments: Sequence[Any], keeps: bool) -> Any:
        assert self._mpi is not None
        try:
            with np.errstate(all="ignore"):  # ghosts' slots that nothing reads hold anything
                result = function(*arguments)
        except ApserverError:
            raise
        except BaseException as error:
            self._mpi.fail_with(error)
        return self.share(result) if keeps else result

    def _drop(self, identity: int) -> None:
        self._dropped.append(self._keys.pop(identity))


class _Pickler(pickle.Pickler):
    """A pickler that writes only the key of an object that each rank has."""

    def __init__(self, file: io.BytesIO, keys: dict[int, int]) -> None:
        super().__init__(file)
        self._keys = keys

    def persistent_id(self, value: Any) -> int | None:
        return self._keys.get(id(value))


class _Unpickler(pickle.Unpickler):
    """An unpickler that puts this rank's own objects in the places of their keys."""

    def __init__(self, file: io.BytesIO, objects: dict[int, Any]) -> None:
        super().__init__(file)
        self._objects = objects

    def persistent_load(self, key: int) -> Any:
        return self._objects[key]
