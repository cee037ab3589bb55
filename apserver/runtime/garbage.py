"""Keep the garbage collector from work that gains nothing."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Collecting doubles the time taken to build millions of small objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def skip_last_collection() -> None:
    """For processes that are ours alone: taking numba's objects apart at exit costs 0.4 s."""
    atexit.register(gc.freeze)
