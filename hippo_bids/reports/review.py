"""The page on which a cohort's visits are inspected and rated."""

from __future__ import annotations

import json
import math
import re
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hippo_bids.core.cohort import Rejection
from hippo_bids.core.doubts import Doubt
from hippo_bids.core.quality_measures import describe_measure
from hippo_bids.core.regions import SIDE_NAMES
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.derivatives.names import record_name, report_name
from hippo_bids.io.derivatives.record import FigureRecord, VisitRecord, read_record
from hippo_bids.io.formats.atomic import write_text
from hippo_bids.reports.html import link, render
from hippo_bids.reports.quality import measure_text
from hippo_bids.reports.words import STAGE_TITLES, decimal

# By their desc: the figures of a row, in its order, and those that only its large view adds.
_IN_A_ROW = (
    *("labels", "localisation", "coregistration", "t2w", "gradientecho", "t2", "imported"),
    "template",
)
_WHEN_LARGE = ("distortion", "boxes", "armm")
_GLANCE_OF_FORMAT_1 = {
    "labels": (8, 24, 650, 214),
    "localisation": (553, 24, 264, 266),
    "coregistration": (8, 24, 944, 310),
}
_STATUSES = ("error", "flag", "warning")


def _sentence(doubt: Doubt) -> str:
    if doubt.kind == "quality":
        measure, title, _ = describe_measure(doubt.stage or "", doubt.text)
        unit = {"%": "%", "mm": " mm", "°": "°"}.get(measure.unit, "")
        text = f"{title} is {measure_text(measure, doubt.value)}{unit}"
        if math.isnan(doubt.typical):
            return f"{text}, outside the usual range."
        return f"{text}, where the median is {measure_text(measure, doubt.typical)}{unit}."
    if doubt.kind in ("value", "model"):
        where = "above" if doubt.z > 0 else "below"
        whom = "the model" if doubt.kind == "model" else "the other visits"
        return f"{doubt.text} lies {decimal(abs(doubt.z), 1)} SD {where} {whom}."
    if doubt.kind == "limit":
        return f"Unlike most visits: {doubt.text}"
    return doubt.text[:1].upper() + doubt.text[1:]


def _reasons(doubts: Sequence[Doubt]) -> list[tuple[str, str, str]]:
    """The level, location and sentence of each reason, merging those that both sides share."""
    sides: dict[tuple[str, str | None, str], list[str | None]] = {}
    for doubt in doubts:
        level: str = doubt.kind if doubt.kind in (*_STATUSES, "limit") else "unusual"
        sides.setdefault((level, doubt.stage, _sentence(doubt)), []).append(doubt.hemi)
    reasons = []
    for (level, stage, text), hemis in sides.items():
        side = SIDE_NAMES.get(hemis[0] or "") if len(hemis) == 1 else None
        place = ", ".join(filter(None, [STAGE_TITLES.get(stage or "", stage), side]))
        reasons.append((level, place, text))
    return reasons


def _figures(record: VisitRecord) -> Iterator[tuple[FigureRecord, str]]:
    figures = [figure for stage in record.stages for figure in stage.figures]
    for desc in (*_IN_A_ROW, *_WHEN_LARGE):
        ending = re.compile(rf"_desc-{desc}\d*_figure\.\w+$")
        yield from ((figure, desc) for figure in figures if ending.search(figure.path))


def _read(output_dir: Path, visit: VisitId) -> VisitRecord:
    try:
        return read_record(output_dir / record_name(visit))
    except (OSError, ValueError, TypeError, KeyError):
        return VisitRecord(visit, [])  # the row then says that it has no pictures


class _Pictures:
    """Visits share all of a figure but the start of its name, so the rest is stored once."""

    def __init__(self, output_dir: Path) -> None:
        self._output_dir = output_dir
        self.kinds: dict[str, int] = {}

    def of(self, record: VisitRecord) -> list[int]:
        start, places = f"{record.visit.folder.as_posix()}/figures/{record.visit}", []
        for figure, desc in _figures(record):
            if figure.path.startswith(start) and (self._output_dir / figure.path).is_file():
                kind = {
                    "ending": link(figure.path.removeprefix(start)),
                    "title": figure.title,
                    "frames": figure.frames,
                    "glance": figure.glance or _GLANCE_OF_FORMAT_1.get(desc),
                    "isInRow": desc in _IN_A_ROW,
                }
                places.append(self.kinds.setdefault(json.dumps(kind), len(self.kinds)))
        return places


def _given(
    rejections: Sequence[Rejection], visits: Collection[VisitId]
) -> dict[str, list[tuple[str, str]]]:
    """The rows of --exclude by visit, each as the page's name of its scope, and its reason."""
    by_subject: dict[VisitId, list[VisitId]] = {}
    for visit in visits:
        by_subject.setdefault(VisitId(visit.subject), []).append(visit)
    given: dict[str, list[tuple[str, str]]] = {}
    for item in rejections:
        for visit in by_subject.get(item.visit, [item.visit]):
            scope = f"{item.hemi or ''}|{item.stage or ''}"
            given.setdefault(str(visit), []).append((scope, item.reason))
    return given


def write_review_page(
    path: Path,
    ranked: Mapping[VisitId, Sequence[Doubt]],
    results: Mapping[VisitId, bytes],
    rejections: Sequence[Rejection],
    stages: Sequence[str],
) -> None:
    """``path`` lies in the output folder. ``results`` lets the page detect changed visits.

    ``stages`` are those that a row of --exclude may name.
    """
    output_dir, given = path.parent, _given(rejections, ranked)
    pictures, rows, ran = _Pictures(output_dir), [], {"anatomy"}
    for visit, doubts in ranked.items():
        record, reasons = _read(output_dir, visit), _reasons(doubts)
        ran |= {stage.name for stage in record.stages if stage.ran}
        levels = [level for level, _, _ in reasons]
        status = next((s for s in _STATUSES if s in levels), "unusual" if levels else "ok")
        is_excluded = any(scope in ("|", "|anatomy") for scope, _ in given.get(str(visit), ()))
        page = report_name(visit.subject)
        rows.append(
            {
                "name": str(visit),
                "status": "excluded" if is_excluded else status,
                "reasons": reasons,
                "page": link(page) if (output_dir / page).is_file() else None,
                "start": link(visit.folder / "figures" / str(visit)),
                "pictures": pictures.of(record),
                "stamp": zlib.crc32(results.get(visit, b"")),
            }
        )
    rows.sort(key=lambda row: row["status"] == "excluded")
    content: dict[str, Any] = {
        "visits": rows,
        "pictures": list(map(json.loads, pictures.kinds)),
        "stages": [(s, STAGE_TITLES.get(s, s)) for s in stages if s in ran],
        "given": given,
    }
    write_text(path, render("qc.html", content=content))
