"""Settings of glibc's memory allocator for the processes that run the stages."""

from __future__ import annotations

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# The numbers of mallopt's parameters, from malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_LARGEST_REUSED_BYTES = 2**24
_MOST_IDLE_BYTES = 2**26


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Reuse freed memory during the block, and return it to the system afterwards.

    By default, the pages of most temporary arrays are returned at once and faulted in again for
    the next, while each thread keeps a heap of its own until the process ends.
    """
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
    libc.mallopt(_TRIM_THRESHOLD, _MOST_IDLE_BYTES)
    libc.mallopt(_ARENA_MAX, 1)
    try:
        yield
    finally:
        libc.malloc_trim(0)
