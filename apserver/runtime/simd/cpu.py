"""The vectors of the CPU that kernels are compiled for."""

from numba import config
from numba.core.codegen import get_host_cpu_features


def native_lanes(is_single: bool) -> int:
    """Return how many floats fill a register. A narrower CPU than AVX2 counts as that."""
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return (64 if "+avx512f" in features.split(",") else 32) // (4 if is_single else 8)
