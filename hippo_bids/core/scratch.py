"""Stacks of volumes that are too large to keep in memory, in temporary files.

Within :func:`scratch_folder`, a large stack is written to a file and mapped back as a read-only
array. The system caches the file while it has memory to spare. Elsewhere, as in a notebook, a
stack is an ordinary array.
"""

from __future__ import annotations

import math
import mmap
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from hippo_bids.core.image import Array

_MOST_BYTES_IN_MEMORY = 2**26

_folder: Path | None = None
_inherited: Sequence[Path] = ()


@contextmanager
def scratch_folder(folder: Path, inherited: Sequence[Path] = ()) -> Iterator[None]:
    """Let the stacks that this process makes during the block use the disk of ``folder``.

    ``inherited`` are the folders of earlier steps, in which :func:`take_stack` looks.
    """
    global _folder, _inherited
    before, _folder, _inherited = (_folder, _inherited), folder, inherited
    try:
        yield
    finally:
        _folder, _inherited = before


def _mapped(file: IO[bytes], shape: tuple[int, ...], dtype: Any) -> Array:
    file.seek(0)
    try:
        content: Any = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError:  # some network file systems cannot map files
        content = file.read()
    return np.ndarray(shape, dtype, content, order="F")


def take_stack(name: str, shape: tuple[int, ...], dtype: Any) -> Array | None:
    """The stack that an earlier step left under this name, if any. Its file is then deleted."""
    for path in (folder / f"{name}.stack" for folder in _inherited):
        if path.is_file():
            with path.open("rb") as file:
                is_whole = path.stat().st_size == math.prod(shape) * np.dtype(dtype).itemsize
                path.unlink()
                return _mapped(file, shape, dtype) if is_whole else None
    return None


def discard_stacks(folder: Path) -> None:
    """Delete the stacks that a step left for a later one, which will not run."""
    for path in folder.glob("*.stack"):
        path.unlink()


class VolumeStack:
    """A 4D array (x, y, z, volumes) in Fortran order, which any thread fills volume by volume.

    If it goes to disk and has a ``name``, its file is left for :func:`take_stack`.
    """

    def __init__(
        self, shape: tuple[int, ...], dtype: Any, may_use_disk: bool = True, name: str = ""
    ) -> None:
        self._shape, self._dtype = tuple(map(int, shape)), np.dtype(dtype)
        self._file: IO[bytes] | None = None
        self._writing = threading.Lock()
        is_large = math.prod(self._shape) * self._dtype.itemsize > _MOST_BYTES_IN_MEMORY
        if not (_folder and is_large and may_use_disk):
            self._array = np.empty(self._shape, self._dtype, order="F")
        elif name:
            path = _folder / f"{name}.stack"
            path.unlink(missing_ok=True)  # it may still be mapped, so it must not be overwritten
            self._file = path.open("w+b")
        else:
            self._file = tempfile.TemporaryFile(dir=_folder)  # noqa: SIM115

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
            return _mapped(file, self._shape, self._dtype)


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
