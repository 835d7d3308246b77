"""The .bval, .bvec and .bdelta files of a diffusion series."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.gradients import GradientTable, world_to_bvecs
from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.io.formats.atomic import write_text
from hippo_bids.io.formats.text import parse_number, read_text

_MAX_BVAL_S_MM2 = 1e6
_EXPORT_AGAIN = "Export the gradient table of this series again"


def _value(path: Path, line: int, token: str) -> float:
    token = token.strip('"')
    if token.casefold().lstrip("+-") in ("nan", "n/a", "na"):
        return math.nan
    value = parse_number(token)
    if value is None or math.isinf(value):
        cause = f"'{token:.30}' on line {line} is not a number"
        raise InputError(path, cause, "Leave only numbers in the file")
    return value


def _read_rows(path: Path, expected_count: int, notes: list[Note]) -> list[list[float]]:
    """The numbers of each line. Commas are decimal only if that gives the expected count."""
    lines = [line.partition("#")[0] for line in read_text(path, notes=notes).split("\n")]
    tokens = [re.findall(r"[^\s;,]+", line) for line in lines]
    decimal = [re.findall(r"[^\s;]+", line) for line in lines]
    if sum(map(len, tokens)) != expected_count == sum(map(len, decimal)):
        if any(re.search(r"\b[1-9]\d?,000\b", line) for line in lines):
            cause = "its commas may be decimal commas or thousands separators"
            raise InputError(path, cause, "Write numbers as 1000 or 0.5")
        tokens = decimal
        notes.append(Note("assumed", f"The commas in {path.name} were read as decimal commas."))
    return [
        [_value(path, number, token) for token in row]
        for number, row in enumerate(tokens, start=1)
        if row
    ]


def _read_column(path: Path, volume_count: int, notes: list[Note]) -> Array:
    values = np.array([value for row in _read_rows(path, volume_count, notes) for value in row])
    if len(values) != volume_count:
        cause = f"it has {len(values)} values, but the image has {volume_count} volumes"
        raise InputError(path, cause, _EXPORT_AGAIN)
    return values


def count_values(path: Path) -> int:
    return sum(map(len, _read_rows(path, 0, [])))


def read_bvals(path: Path, volume_count: int, notes: list[Note]) -> Array:
    """b-values in s/mm², from a row or a column."""
    bvals = _read_column(path, volume_count, notes)
    if (wrong := np.flatnonzero(~((bvals >= 0) & (bvals <= _MAX_BVAL_S_MM2)))).size:
        cause = f"the b-value of volume {wrong[0] + 1} is {bvals[wrong[0]]:g}"
        raise InputError(path, cause, "Give b-values in s/mm², such as 0 and 1000")
    return bvals


def read_bdeltas(path: Path, volume_count: int, notes: list[Note]) -> Array:
    """b-tensor shapes, from a row or a column."""
    return _read_column(path, volume_count, notes)


def _are_unit_or_zero(vectors: Array) -> bool:
    lengths = np.linalg.norm(vectors, axis=1)
    return bool(((lengths < 0.01) | (np.abs(lengths - 1) < 0.01)).all())


def read_bvecs(path: Path, volume_count: int, notes: list[Note]) -> Array:
    """Vectors (n, 3) as stored, from three rows or three columns. NaN becomes a zero vector."""
    rows = _read_rows(path, 3 * volume_count, notes)
    widths = sorted({len(row) for row in rows})
    if (len(rows), *widths) not in [(3, volume_count), (volume_count, 3)]:
        found = f"{len(rows)} rows of {' or '.join(map(str, widths)) or 0} values"
        cause = f"it has {found}, but the image's {volume_count} volumes need 3 of {volume_count}"
        raise InputError(path, cause, _EXPORT_AGAIN)
    stored = np.array(rows)
    known = np.nan_to_num(stored)
    by_rows = len(rows) != 3 or (
        volume_count == 3 and _are_unit_or_zero(known) and not _are_unit_or_zero(known.T)
    )
    if by_rows:
        notes.append(Note("assumed", f"{path.name} was read with one vector per line."))
    vectors = stored if by_rows else stored.T
    return np.where(np.isnan(vectors).any(axis=1, keepdims=True), 0.0, vectors)


def read_world_table(path: Path, volume_count: int, notes: list[Note]) -> Array:
    """MRtrix's table (n, 4): a direction in world RAS and a b-value."""
    rows = _read_rows(path, 4 * volume_count, notes)
    if len(rows) != volume_count or any(len(row) != 4 for row in rows):
        cause = f"it lacks a line of 4 values for each of the image's {volume_count} volumes"
        raise InputError(path, cause, _EXPORT_AGAIN)
    return np.nan_to_num(rows)


def _line(values: Array) -> str:
    return " ".join(f"{value + 0.0:.8g}" for value in values) + "\n"


def write_gradients(bval_path: Path, table: GradientTable, affine: Array) -> None:
    """Write .bval and .bvec for an image with this affine, and .bdelta unless all are linear."""
    write_text(bval_path, _line(table.bvals))
    bvecs = world_to_bvecs(table.directions, affine).round(8)
    write_text(bval_path.with_suffix(".bvec"), "".join(map(_line, bvecs.T)))
    if not table.is_linear.all():
        write_text(bval_path.with_suffix(".bdelta"), _line(table.bdeltas))
