"""Connectivity matrices, and the image of their nodes."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array, Image
from hippo_bids.io.derivatives.outputs import Outputs, write_label_names
from hippo_bids.io.formats.tsv import MISSING, unguard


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


def find_count_matrices(visit_folder: Path) -> Iterator[tuple[str, str, Path]]:
    """Each matrix of streamline counts, with its side and its acquisition or n/a."""
    for path in sorted(visit_folder.glob("dwi/sub-*_desc-counts_relmat.tsv")):
        if match := re.search(r"(?:_acq-([^_]+))?_hemi-([LR])_desc-counts", path.name):
            yield match[2], match[1] or MISSING, path


def read_matrix(path: Path) -> tuple[list[str], Array]:
    try:
        with path.open(encoding="utf-8", newline="") as stream:
            (_, *names), *rows = csv.reader(stream, delimiter="\t")
        matrix = np.array([row[1:] for row in rows], float).reshape(len(names), len(names))
    except (OSError, ValueError, csv.Error) as error:
        remedy = "Run the participant level again for this visit"
        raise InputError(path, f"cannot be read ({error})", remedy) from error
    return list(map(unguard, names)), matrix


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
