"""Tune the C allocator of processes that are ours alone."""

import ctypes

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
MAPPED_BYTES = 32 << 20  # glibc gives any larger block pages of its own


def keep_freed_memory() -> None:
    """Each step allocates the same arrays again; returning them to the system costs page faults."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, MAPPED_BYTES)
        mallopt(_TRIM_THRESHOLD, 128 << 20)
