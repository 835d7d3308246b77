"""Connectivity matrices, and the image of their nodes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hippo_bids.core.image import Array, Image
from hippo_bids.io.derivatives.outputs import Outputs, write_label_names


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
