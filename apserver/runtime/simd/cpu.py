"""The vectors of the CPU that kernels are compiled for."""

from functools import cache

from numba import config
from numba.core.codegen import get_host_cpu_features


def native_lanes(is_single: bool) -> int:
    """Return how many floats fill a register. A narrower CPU than AVX2 counts as that."""
    return (64 if "+avx512f" in _features() else 32) // (4 if is_single else 8)


def has_avx2() -> bool:
    return "+avx2" in _features()


@cache
def _features() -> frozenset[str]:
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return frozenset(features.split(","))
