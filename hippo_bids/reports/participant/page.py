"""A participant's page, built from the derivatives alone."""

from __future__ import annotations

import mimetypes
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hippo_bids.core.bibliography import cite
from hippo_bids.io.derivatives.names import report_name
from hippo_bids.io.derivatives.record import VisitRecord, read_records
from hippo_bids.io.derivatives.regions_table import read_region_rows
from hippo_bids.io.formats.atomic import write_text
from hippo_bids.io.formats.tsv import MISSING
from hippo_bids.reports.html import data_uri, render

_VERDICTS = {
    "error": "something failed, and its results are missing.",
    "flag": "some results are flagged as untrustworthy, and the group level leaves them out.",
    "warning": "finished with warnings. Read them, and look at the figures.",
}


def _number(value: str | float | None) -> str:
    if value is None or value == MISSING:
        return MISSING
    return f"{float(value):.0f}" if abs(float(value)) >= 100 else f"{float(value):.3g}"


def _by_region(rows: Sequence[dict[str, str]]) -> dict[str, Any]:
    """A row for each measure and side, a column for each region."""
    cells: dict[tuple[str, str, str], dict[str, str]] = {}
    for row in rows:
        metric = row["metric"] + ("" if row["acq"] == MISSING else f" ({row['acq']})")
        key = (metric, row["unit"], row["hemi"])
        cells.setdefault(key, {})[row["region"]] = _number(row["value"])
    regions = list(dict.fromkeys(row["region"] for row in rows))
    return {"regions": regions, "rows": dict(sorted(cells.items()))}


def _embedded(path: Path) -> str | None:
    mime = mimetypes.guess_type(path)[0] or "image/png"
    return data_uri(path.read_bytes(), mime) if path.is_file() else None


def _visit_context(output_dir: Path, record: VisitRecord) -> dict[str, Any]:
    rows = read_region_rows(output_dir, record.visit)
    level = next((level for level in _VERDICTS if record.notes(level)), "passed")
    verdict = _VERDICTS.get(level, "every automatic check passed. Look at the figures too.")
    if not rows and level != "error":
        level, verdict = "error", "the last run did not finish. Run it again."
    figures = [figure for stage in record.stages for figure in stage.figures]
    references = {reference for stage in record.stages for reference in stage.references}
    return {
        "record": record,
        "level": level,
        "verdict": verdict,
        "stages": [stage for stage in record.stages if stage.notes or stage.figures],
        "volumes": _by_region([row for row in rows if row["metric"] == "volume"]),
        "measures": _by_region(rows),
        "images": {figure.path: _embedded(output_dir / figure.path) for figure in figures},
        "references": sorted(references | {cite("gorgolewski2011")}),
    }


def write_participant_report(output_dir: Path, subject: str) -> Path:
    visits = [_visit_context(output_dir, record) for record in read_records(output_dir, subject)]
    path = output_dir / report_name(subject)
    write_text(path, render("participant.html", subject=subject, visits=visits, number=_number))
    return path
