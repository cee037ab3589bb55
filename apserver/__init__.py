"""A force server for conservative adaptive-precision molecular dynamics.

The names in `__all__` are the whole Python interface. Every submodule is internal.
"""

import time as _time
from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from apserver.errors import ApserverError, InputError

if TYPE_CHECKING:
    from apserver.method.result import Result
    from apserver.potential import Potential, load
    from apserver.setup.model_check import check_model

__all__ = ["ApserverError", "InputError", "Potential", "Result", "check_model", "load"]

_IMPORTED_NS = _time.time_ns()  # the kernel cache trusts no loaded source that changed after this


def __getattr__(name: str) -> Any:
    """Import numba only when it is needed, so that the command line starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'apserver' has no attribute {name!r}")
    module = "setup.model_check" if name == "check_model" else "potential"
    return getattr(_import_module(f"apserver.{module}"), name)
