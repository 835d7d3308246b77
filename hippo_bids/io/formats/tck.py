"""Streamlines as MRtrix's TCK files, written batch by batch."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.io.formats.atomic import atomic_path

_TCK_HEADER_BYTES = 128


@dataclass
class TckWriter:
    """Appends to an open TCK file. nibabel's writer would have to drive the tracking itself."""

    stream: BinaryIO
    count: int = 0

    def append(self, points_mm: Array, point_counts: Array) -> None:
        """Add streamlines whose world points (n, 3) follow one another."""
        rows = np.insert(points_mm.astype("<f4", copy=False), np.cumsum(point_counts), np.nan, 0)
        self.stream.write(rows.tobytes())
        self.count += len(point_counts)


@contextmanager
def open_tck(path: Path, step_mm: float) -> Iterator[TckWriter]:
    """The file gets its name only once it is complete."""
    with atomic_path(path) as partial, partial.open("wb") as stream:
        stream.seek(_TCK_HEADER_BYTES)
        writer = TckWriter(stream)
        yield writer
        stream.write(np.full(3, np.inf, dtype="<f4").tobytes())
        header = (
            f"mrtrix tracks\ncount: {writer.count}\nstep_size: {step_mm:.6g}\n"
            f"datatype: Float32LE\nfile: . {_TCK_HEADER_BYTES}\nEND\n"
        )
        stream.seek(0)
        stream.write(header.encode("ascii"))
