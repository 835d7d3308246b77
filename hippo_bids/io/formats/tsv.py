"""Tab-separated tables that are safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from hippo_bids.io.formats.atomic import atomic_path

MISSING = "n/a"
_FORMULA_STARTS = ("=", "+", "-", "@")


def _cell(value: Any) -> str:
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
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


def read_tsv(path: Path) -> list[dict[str, str]]:
    """The rows of a table that :func:`write_tsv` wrote, as text."""
    with path.open(encoding="utf-8", newline="") as stream:
        rows = csv.DictReader(stream, delimiter="\t")
        return [{unguard(column): unguard(text) for column, text in row.items()} for row in rows]
