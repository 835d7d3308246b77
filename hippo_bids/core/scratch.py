"""Stacks of volumes that are too large to keep in memory, in anonymous temporary files.

Within :func:`scratch_folder`, a large stack is written to a file and mapped back as a read-only
array. The system caches the file while it has memory to spare. Elsewhere, as in a notebook, a
stack is an ordinary array.
"""

from __future__ import annotations

import math
import mmap
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from hippo_bids.core.image import Array

_MOST_BYTES_IN_MEMORY = 2**26

_folder: Path | None = None


@contextmanager
def scratch_folder(folder: Path) -> Iterator[None]:
    """Let the stacks that this process makes during the block use the disk of ``folder``."""
    global _folder
    before, _folder = _folder, folder
    try:
        yield
    finally:
        _folder = before


class VolumeStack:
    """A 4D array (x, y, z, volumes) in Fortran order, which any thread fills volume by volume."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, may_use_disk: bool = True) -> None:
        self._shape, self._dtype = tuple(map(int, shape)), np.dtype(dtype)
        self._file: IO[bytes] | None = None
        self._writing = threading.Lock()
        is_large = math.prod(self._shape) * self._dtype.itemsize > _MOST_BYTES_IN_MEMORY
        if _folder and is_large and may_use_disk:
            self._file = tempfile.TemporaryFile(dir=_folder)  # noqa: SIM115
        else:
            self._array = np.empty(self._shape, self._dtype, order="F")

    def room_for(self, index: int) -> Array:
        """An array to fill and then ``put``. In memory it is the volume itself, sparing a copy."""
        if self._file is None:
            return self._array[..., index]
        return np.empty(self._shape[:3], self._dtype, order="F")

    def put(self, index: int, volume: Array) -> None:
        if self._file is None:
            self._array[..., index] = volume
            return
        # Written through a mapping, a full disk would kill the process instead of raising.
        content = np.asfortranarray(volume, self._dtype).T
        with self._writing:
            self._file.seek(index * content.nbytes)
            self._file.write(content.data)

    def finish(self) -> Array:
        """The filled array. Call :func:`release_pages` after reading from it."""
        if self._file is None:
            return self._array
        with self._file as file:
            file.seek(0)
            try:
                content: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            except OSError:  # some network file systems cannot map files
                content = file.read()
        return np.ndarray(self._shape, self._dtype, content, order="F")


def release_pages(view: Array) -> None:
    """Release the memory pages mapped by reading a stack. Other arrays are not affected."""
    owner: Any = view
    while isinstance(owner, np.ndarray) and not isinstance(owner, np.memmap):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and not view.flags.writeable:
        owner.madvise(mmap.MADV_DONTNEED)


def read_floats(view: Array, order: Any = "C") -> Array:
    """A float32 copy of part of any array, after which a stack's pages are released."""
    values = np.array(view, np.float32, order=order)
    release_pages(view)
    return values
