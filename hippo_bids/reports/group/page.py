"""The group's page, built from its record, tables and figures alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from hippo_bids.core.errors import InputError
from hippo_bids.core.regions import WHOLE
from hippo_bids.io.derivatives.group_outputs import REPORT, read_group_record
from hippo_bids.io.derivatives.names import report_name
from hippo_bids.io.formats.atomic import write_text
from hippo_bids.io.formats.text import parse_number
from hippo_bids.io.formats.tsv import MISSING, read_tsv
from hippo_bids.reports.group.plots import ALPHA
from hippo_bids.reports.html import data_uri, render

_MOST_FINDINGS = 15
_MOST_ROWS = 5000
_TEXT_COLUMNS = {"participant_id", "session_id", "metric", "region", "acq", "other_acq", "unit"}
_EFFECT = ("n", "estimate", "ci_low", "ci_high", "unit", "t", "r", "p_fdr")
_Rows = list[dict[str, str]]


def _cell(column: str, text: str) -> tuple[str, bool]:
    """What to show, and whether it is a number."""
    number = None if column in _TEXT_COLUMNS else parse_number(text)
    if number is None:
        return text, False
    return f"{number:.0f}" if abs(number) >= 1000 else f"{number:.3g}", True


def _table(rows: _Rows, columns: Sequence[str] = ()) -> dict[str, Any]:
    """Columns that nobody has a value in are not shown."""
    names = columns or (rows[0] if rows else ())
    shown = [name for name in names if any(row.get(name, MISSING) != MISSING for row in rows)]
    return {
        "columns": shown,
        "rows": [[_cell(name, row[name]) for name in shown] for row in rows[:_MOST_ROWS]],
        "omitted": max(0, len(rows) - _MOST_ROWS),
    }


def _significant(rows: _Rows, column: str = "p_fdr") -> _Rows:
    found = [row for row in rows if row[column] != MISSING and float(row[column]) < ALPHA]
    return sorted(found, key=lambda row: float(row.get("p", row[column])))


def _leading(rows: _Rows, keys: Sequence[str]) -> _Rows:
    """The mean of both sides where there is one; otherwise the sides themselves."""
    has_mean = {tuple(row[key] for key in keys) for row in rows if row["hemi"] == "mean"}
    return [r for r in rows if r["hemi"] == "mean" or tuple(r[k] for k in keys) not in has_mean]


def _findings(regression: _Rows, term: str) -> dict[str, Any]:
    tested = [row for row in regression if row["term"] == term and row["p"] != MISSING]
    leading = _leading(tested, ("metric", "region", "acq"))
    found = _significant(leading)
    return {
        "term": term,
        "tested": len(leading),
        "found": len(found),
        "by_side": {s: len(_significant([r for r in tested if r["hemi"] == s])) for s in "LR"},
        "table": _table(found[:_MOST_FINDINGS], ("metric", "acq", "region", "hemi", *_EFFECT)),
    }


def _context(record: Mapping[str, Any], root: Path, output_dir: Path) -> dict[str, Any]:
    def rows(name: str) -> _Rows:
        entry = record["tables"].get(name)
        return read_tsv(root / entry["path"]) if entry else []

    figures: dict[str, list[dict[str, str]]] = {}
    for figure in record["figures"]:
        uri = data_uri((root / figure["path"]).read_bytes(), "image/svg+xml")
        figures.setdefault(figure["section"], []).append(figure | {"uri": uri})
    regression, quality, exclusions = rows("regions"), rows("quality"), rows("exclusions")
    model, cell = record["model"], ("metric", "acq", "region", "hemi")
    terms = sorted(model["terms"], key=lambda term: term != model["effect"])
    peaks = _leading(rows("peaks"), ("space", "metric", "acq"))
    whole = [row for row in rows("reliability") if row["region"] == WHOLE or row["hemi"] == MISSING]
    agreement = ("other_acq", "n", "cv_percent", "icc", "icc_low", "icc_high", "bias", "unit")
    pages = {row["participant_id"]: report_name(row["participant_id"][4:]) for row in quality}
    bent, slopes = _significant(rows("quadratic")), _significant(rows("slopes"))
    return {
        "model": model,
        "options": record["metadata"]["Parameters"],
        "warnings": record["metadata"]["Warnings"],
        "assumptions": record["assumptions"],
        "files": record["tables"],
        "figures": figures,
        "findings": [_findings(regression, term) for term in terms],
        "regression": _table(regression, (*cell, "term", *_EFFECT, "p", "model", "note")),
        "unfitted": sum(row["note"] != MISSING for row in regression),
        "quadratic": _table(bent, (*cell, "n", "estimate", "t", "chi2", "p_fdr")),
        "slopes": _table(
            slopes, ("between", *cell, "other_acq", "other_region", "other_hemi", "z", "p_fdr")
        ),
        "maps_tested": len(peaks),
        "peaks": _table([row for row in peaks if row["below_fdr"] != "0"]),
        "reliability": _table(whole, ("comparison", *cell, *agreement)),
        "quality": _table(quality),
        "troubled": sum(row["status"] not in ("ok", "warning") for row in quality),
        "exclusions": _table(exclusions),
        "excluded": len({(row["participant_id"], row["session_id"]) for row in exclusions}),
        "links": {
            name: quote(page.name) for name, page in pages.items() if (output_dir / page).exists()
        },
    }


def write_group_report(root: Path, output_dir: Path) -> None:
    """Write the page into ``root``, which holds the group's files, to be read in ``output_dir``."""
    record = read_group_record(root)
    try:
        context = _context(record, root, output_dir)
    except (FileNotFoundError, KeyError, ValueError) as error:
        cause = f"the group's files are incomplete or were changed ({error})"
        raise InputError(root, cause, "Run the group level without --reports-only") from error
    write_text(root / REPORT, render("group.html", **context))
