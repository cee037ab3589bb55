"""How many cores apserver may keep busy."""

import os

from apserver.errors import InputError

# BLAS would start a thread for every CPU in every process, beyond the limit that --cores sets.
ONE_THREAD_EACH = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def available_cores() -> int:
    """Return the number of CPUs that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def checked_cores(cores: int | None) -> int:
    if cores is None:
        return available_cores()
    if cores < 1:
        raise InputError(f"cores is {cores}; it must be 1 or more, or left out to use all.")
    return cores
