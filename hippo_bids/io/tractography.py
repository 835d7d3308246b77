"""Streamlines as TCK files, written batch by batch, and connectivity matrices."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.io.atomic import atomic_path
from hippo_bids.io.outputs import Outputs, write_label_names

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


def write_matrix(
    outputs: Outputs,
    names: Sequence[str],
    matrix: Array,
    metadata: Mapping[str, Any],
    **entities: str | None,
) -> Path:
    """A ``relmat`` table with the names in its header and its first column."""
    rows = ([name, *row] for name, row in zip(names, matrix.tolist(), strict=True))
    return outputs.table(["region", *names], rows, "dwi", "relmat", metadata, **entities)


def write_nodes(
    outputs: Outputs,
    names: Sequence[str],
    image: Image,
    metadata: Mapping[str, Any],
    **entities: str | None,
) -> Path:
    """The image whose value i is row i of the matrices, and its table of names."""
    path = outputs.image(image, "dwi", "dseg", metadata, None, desc="nodes", **entities)
    write_label_names(path, dict(enumerate(names, start=1)))
    return path
