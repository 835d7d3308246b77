"""Pickles whose large arrays are mapped into memory when they are loaded, instead of being read.

Only the parts that are used then take memory, and processes that load one pickle share them.
"""

from __future__ import annotations

import mmap
import pickle
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

_LEAST_MAPPED_BYTES = 2**23
# Linux caches a file in pieces as large as its writes, and maps a whole piece at the first touch.
_PIECE_BYTES = 2**16


def _array_paths(path: Path) -> Iterator[Path]:
    return (path.with_suffix(f".array-{number}") for number in count())


def save_pickle(path: Path, content: Any) -> None:
    """Write ``path``, and beside it a file for each large array."""
    paths = _array_paths(path)

    def is_kept_inside(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _LEAST_MAPPED_BYTES:
            return True
        own = next(paths)
        own.unlink(missing_ok=True)  # it may still be mapped, so it must not be overwritten
        with own.open("wb") as stream, buffer.raw() as content:
            for start in range(0, len(content), _PIECE_BYTES):
                stream.write(content[start : start + _PIECE_BYTES])
        return False

    with path.open("wb") as stream:
        pickle.dump(content, stream, protocol=5, buffer_callback=is_kept_inside)


def _mapped(path: Path) -> mmap.mmap | bytearray:
    with path.open("rb") as stream:
        try:
            return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY)
        except OSError:  # some network file systems cannot map files
            return bytearray(stream.read())


def load_pickle(path: Path) -> Any:
    """The arrays are writable, and changing them leaves the files as they are."""
    with path.open("rb") as stream:
        return pickle.load(stream, buffers=map(_mapped, _array_paths(path)))
