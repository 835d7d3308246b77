"""The group's tables, read back and made ready for the page to sort, search and filter."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from hippo_bids.io.derivatives.group_columns import COLUMNS
from hippo_bids.io.formats.tsv import MISSING, unguard

_MOST_ROWS = 20_000
_TEXT_COLUMNS = {"participant_id", "session_id", "metric", "region", "acq", "other_acq", "unit"}
_TEXT_COLUMNS |= {"term", "label", "level", "variable", "group", "hemi", "contrast", "note"}
_TEXT_COLUMNS |= {"other_region", "outcome", "notes", "reason", "space", "peak_region"}


def read_frame(path: Path) -> pd.DataFrame:
    """Numbers as numbers, with NaN where missing; text keeps its n/a."""
    table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False).rename(columns=unguard)
    columns = {}
    for name, cells in table.items():
        numbers = pd.to_numeric(cells, errors="coerce")
        is_text = name in _TEXT_COLUMNS or (numbers.isna() & (cells != MISSING)).any()
        columns[name] = cells.map(unguard) if is_text else numbers
    return pd.DataFrame(columns)


def _short(value: float) -> float | None:
    if value != value or abs(value) == float("inf"):
        return None
    return round(value) if abs(value) >= 1000 or value % 1 == 0 else float(f"{value:.3g}")


def _column(name: str, cells: pd.Series) -> dict[str, Any] | None:
    """Encode a column, storing each distinct text once. None if it has no values."""
    column: dict[str, Any] = {"name": name, "about": COLUMNS.get(name, "")}
    if pd.api.types.is_numeric_dtype(cells):
        # Rounding must not carry a p-value over the threshold that the page filters by.
        exact = name.startswith("p") & cells.between(0.0499, 0.05)
        numbers = [v if keep else _short(v) for v, keep in zip(cells.tolist(), exact, strict=True)]
        return column | {"cells": numbers} if cells.notna().any() else None
    places, texts = pd.factorize(cells)
    return (
        column | {"cells": places.tolist(), "texts": list(texts)}
        if set(texts) - {MISSING}
        else None
    )


def page_table(
    rows: pd.DataFrame,
    columns: Sequence[str] = (),
    filters: Sequence[str] = (),
    most: int = _MOST_ROWS,
    **chosen: str | None,
) -> dict[str, Any]:
    """``filters`` are the columns that get a menu, and ``chosen`` what a menu starts at."""
    names = [name for name in columns or rows.columns if name in rows]
    return {
        "columns": list(filter(None, (_column(name, rows[name][:most]) for name in names))),
        "count": min(len(rows), most),
        "omitted": max(0, len(rows) - most),
        "filters": filters,
        "chosen": chosen,
    }
