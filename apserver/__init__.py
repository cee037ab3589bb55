"""A force server for conservative adaptive-precision molecular dynamics.

The names in `__all__` are the whole Python interface. Every submodule is internal.
"""

import time as _time
from typing import TYPE_CHECKING, Any

from apserver.errors import ApserverError, InputError

if TYPE_CHECKING:
    from apserver.potential import Potential, Result, load

__all__ = ["ApserverError", "InputError", "Potential", "Result", "load"]

_IMPORTED_NS = _time.time_ns()  # the kernel cache trusts no loaded source that changed after this


def __getattr__(name: str) -> Any:
    """Import numba only when it is needed, so that the command line starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'apserver' has no attribute {name!r}")
    from apserver import potential

    return getattr(potential, name)
