"""The first rank leads, and the others make each call with it."""

import itertools
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from apserver.errors import ApserverError, InputError
from apserver.parallel.divided.pulse import Pulse
from apserver.parallel.divided.ranks import Ranks
from apserver.parallel.mpi.world import LONG_NAP, SHORT_NAP

T = TypeVar("T")


class _Key(NamedTuple):
    number: int


class Kept(Generic[T]):
    """An object of which each rank has its own. As an argument, it stands for that."""

    def __init__(self, key: _Key, own: T) -> None:
        self.key, self.own = key, own


class _Order(NamedTuple):
    function: Callable[..., Any]
    arguments: list[Any]
    kept_as: _Key | None
    dropped: list[_Key]


class Crew:
    """A function may raise `InputError` only on all ranks at once. Any other error ends the job."""

    def __init__(self, ranks: Ranks, pulse: Pulse) -> None:
        self.ranks, self.pulse = ranks, pulse
        self._objects: dict[_Key, Any] = {}
        self._dropped: list[_Key] = []
        self._made, self._kept = itertools.count(1), itertools.count(-1, -1)

    def call(self, function: Callable[..., T], *arguments: Any, **own: Any) -> T:
        """Call a function of a module on every rank. Only this one passes the keywords."""
        return self._order(function, arguments, None, own)

    def make(self, function: Callable[..., T], *arguments: Any, **own: Any) -> Kept[T]:
        """Like `call`. Each rank keeps its result for as long as this one does."""
        key = _Key(next(self._made))
        kept = Kept(key, self._order(function, arguments, key, own))
        weakref.finalize(kept, self._dropped.append, key)
        return kept

    def keep(self, own: T) -> Kept[T]:
        """Every rank calls this, outside `follow`, with an object that it has made itself."""
        kept = Kept(_Key(next(self._kept)), own)
        self._objects[kept.key] = own
        weakref.finalize(kept, self._objects.pop, kept.key)
        return kept

    def lead(self, work: Callable[[], T]) -> T:
        """Every rank calls this. The first does the work, and all get its result or its error."""
        if not self.ranks.is_first:
            outcome = self.follow(SHORT_NAP)
        else:
            try:
                outcome = work()
            except ApserverError as error:
                outcome = error
            self.release(outcome)
        if isinstance(outcome, ApserverError):
            raise outcome
        return outcome

    def follow(self, longest_nap: float = LONG_NAP) -> Any:
        """Make the first rank's calls, and return what it gives to `release`."""
        while True:
            order: Any = self.ranks.announce(None, longest_nap=longest_nap)
            if not isinstance(order, _Order):
                return order
            with suppress(InputError):  # the first rank has it too
                self._obey(order, {})

    def release(self, outcome: object = None) -> None:
        self.ranks.announce(outcome)

    def _order(
        self,
        function: Callable[..., T],
        arguments: tuple[Any, ...],
        key: _Key | None,
        own: dict[str, Any],
    ) -> T:
        named = [each.key if isinstance(each, Kept) else each for each in arguments]
        dropped = [self._dropped.pop() for _ in range(len(self._dropped))]
        order = self.ranks.announce(_Order(function, named, key, dropped))
        return self._obey(order, own)

    def _obey(self, order: _Order, own: dict[str, Any]) -> Any:
        for key in order.dropped:
            del self._objects[key]
        given = [
            self._objects[each] if isinstance(each, _Key) else each for each in order.arguments
        ]
        try:
            with np.errstate(all="ignore"):  # ghosts' slots that nothing reads hold anything
                result = order.function(*given, **own)
        except InputError:
            raise
        except BaseException as error:
            self.pulse.fail_with(error)
        if order.kept_as is not None:
            self._objects[order.kept_as] = result
        return result
