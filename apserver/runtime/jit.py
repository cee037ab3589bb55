"""The three decorators that compile Python with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from apserver.runtime.kernel_cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

# Division by zero gives inf or NaN, which the caller reports, instead of a test in every loop.
_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}

# An int64 that is neither a literal nor narrower: each of those would compile its callee again.
as_int: Callable[[Any], int] = numba.int64


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    dispatcher = numba.njit(nogil=True, **_COMMON)(function)
    dispatcher._cache = KernelCache(function)
    return cast(F, dispatcher)


def helper(function: F) -> F:
    """Compile a function that only compiled code calls, and that may allocate arrays."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_COMMON)(function))


def inner(function: F) -> F:
    """Like `helper`, for hot loops: no reference counting, so it cannot allocate or keep arrays."""
    return cast(F, numba.njit(no_cpython_wrapper=True, _nrt=False, **_COMMON)(function))
