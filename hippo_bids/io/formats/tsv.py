"""Tab-separated tables that are safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from hippo_bids.io.formats.atomic import atomic_path
from hippo_bids.io.formats.limits import MAX_TABLE_BYTES

MISSING = "n/a"
_FORMULA_STARTS = ("=", "+", "-", "@")
_PLAIN_BYTES = b"\t\n" + bytes(range(33, 127)).translate(None, b"\"'")


def _cell(value: Any) -> str:
    if not isinstance(value, (float, str)) and isinstance(value, Integral):
        return str(value)
    if isinstance(value, float) or (not isinstance(value, str) and isinstance(value, Real)):
        return f"{float(value):.10g}" if math.isfinite(value) else MISSING
    text = MISSING if value is None else " ".join(str(value).split())
    # A spreadsheet would run such text as a formula; after an apostrophe it stays text.
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text or MISSING


def unguard(text: str) -> str:
    """The original of a text cell that :func:`write_tsv` guarded."""
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_STARTS) else text


def write_tsv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def plain_columns(path: Path) -> dict[str, list[str]] | None:
    """Read a simple table quickly, for large cohorts; None if it needs the full parser.

    A simple table is rectangular and has only ASCII cells without spaces or quotes.
    """
    try:
        content = path.read_bytes() if path.stat().st_size <= MAX_TABLE_BYTES else b""
    except OSError:
        return None
    header, *lines = content.split(b"\n")
    width = header.count(b"\t") + 1
    if not lines or lines.pop() or content.translate(None, _PLAIN_BYTES):
        return None
    cells = content.decode().split()
    if len(cells) != width * (len(lines) + 1) or len(set(cells[:width])) < width:
        return None
    if any(line.count(b"\t") != width - 1 for line in lines):
        return None
    return {cells[place]: cells[width + place :: width] for place in range(width)}


def plain_numbers(cells: Iterable[str]) -> list[float]:
    return [math.nan if cell == MISSING else float(cell) for cell in cells]


def read_tsv(path: Path) -> list[dict[str, str]]:
    """The rows of a table that :func:`write_tsv` wrote, as text."""
    with path.open(encoding="utf-8", newline="") as stream:
        rows = csv.DictReader(stream, delimiter="\t")
        return [{unguard(column): unguard(text) for column, text in row.items()} for row in rows]
