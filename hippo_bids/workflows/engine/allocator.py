"""The reuse and release of memory in the processes that run the stages."""

from __future__ import annotations

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# The numbers of mallopt's parameters, from malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_LARGEST_REUSED_BYTES = 2**24
_MOST_IDLE_BYTES = 2**25


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Reuse freed memory during the block, and return it to the system afterwards.

    By default, glibc returns the pages of most temporary arrays at once and faults them in again
    for the next, while each thread keeps a heap of its own until the process ends.
    """
    libc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
    if libc:
        libc.mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
        libc.mallopt(_TRIM_THRESHOLD, _MOST_IDLE_BYTES)
        libc.mallopt(_ARENA_MAX, 1)
    # Figures hold their images in cycles. Collecting is quick if it skips all older objects.
    gc.freeze()
    try:
        yield
    finally:
        gc.collect()
        gc.unfreeze()
        if libc:
            libc.malloc_trim(0)
