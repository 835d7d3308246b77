"""A participant's page, built from the derivatives alone."""

from __future__ import annotations

import logging
import mimetypes
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hippo_bids.core.bibliography import cite
from hippo_bids.core.errors import HippoBidsError
from hippo_bids.core.notes import Note, is_protocol_limit
from hippo_bids.core.regions import WHOLE
from hippo_bids.io.derivatives.names import report_name
from hippo_bids.io.derivatives.record import FigureRecord, StageRecord, VisitRecord, read_records
from hippo_bids.io.derivatives.regions_table import read_region_rows
from hippo_bids.io.formats.atomic import write_text
from hippo_bids.io.formats.tsv import MISSING
from hippo_bids.reports.advice import advice
from hippo_bids.reports.html import data_uri, link, render
from hippo_bids.reports.quality import quality_rows
from hippo_bids.reports.words import counted, decimal, metric_title, number, unit_label

logger = logging.getLogger(__name__)

_VERDICTS = {
    "error": ("Failed", "Something failed, and its results are missing."),
    "flag": ("Flagged", "Some results are unreliable, and the group level leaves them out."),
    "warning": ("Check", "The group level uses these results, but some may be biased."),
    "ok": ("OK", "Every automatic check passed. Look at the outlines too."),
}
_UNFINISHED = ("Failed", "The last run did not finish. Run it again.")
_MAIN_METRICS = (
    *("volume", "asymmetry", "icv", "thickness", "sheet_thickness", "hippunfold_thickness"),
    *("tensor_md", "tensor_fa", "noddi_icvf", "sandi_fsoma", "qti_ufa", "t2", "fvd"),
)
_MOST_MAIN_ROWS = 9
# Figures beyond this, as of a third visit, are linked and load when they are scrolled to.
_MOST_EMBEDDED_BYTES = 3_000_000
_Rows = Sequence[Mapping[str, str]]


def _number(text: str) -> str:
    return MISSING if text == MISSING else number(float(text))


def _by_region(rows: _Rows) -> dict[str, Any]:
    """A row for each measure and side, a column for each region."""
    cells: dict[tuple[str, str, str], dict[str, str]] = {}
    for row in rows:
        metric = row["metric"] + ("" if row["acq"] == MISSING else f" ({row['acq']})")
        key = (metric, unit_label(row["unit"]), row["hemi"])
        cells.setdefault(key, {})[row["region"]] = _number(row["value"])
    regions = list(dict.fromkeys(row["region"] for row in rows))
    return {"regions": regions, "rows": dict(sorted(cells.items()))}


def _main_numbers(rows: _Rows) -> list[dict[str, Any]]:
    found: dict[tuple[str, str], dict[str, Any]] = {}
    chosen = [r for r in rows if r["region"] == WHOLE or r["metric"] == "icv"]
    for metric in _MAIN_METRICS:
        for row in (r for r in chosen if r["metric"] == metric and r["value"] != MISSING):
            factor, unit = {"mm^2/s": (1e3, "10⁻³ mm²/s")}.get(row["unit"], (1, row["unit"]))
            factor, unit = {"icv": (1e-3, "cm³"), "asymmetry": (100, "% (L − R)")}.get(
                metric, (factor, unit_label(unit))
            )
            new = {"title": metric_title(metric, row["acq"]), "unit": unit, "cells": {}}
            cells = found.setdefault((metric, row["acq"]), new)["cells"]
            hemi = None if row["hemi"] == MISSING else row["hemi"]
            value = factor * float(row["value"])
            cells[hemi] = (decimal(value, 1) if metric == "asymmetry" else number(value), False)
    return list(found.values())[:_MOST_MAIN_ROWS]


def _merged(notes: Sequence[tuple[StageRecord, Note]]) -> list[dict[str, Any]]:
    """Merge the notes that are the same for both sides."""
    merged: dict[tuple[str, str], dict[str, Any]] = {}
    for stage, note in notes:
        entry = {"stage": stage, "note": note, "advice": advice(note.level, note.code), "sides": []}
        merged.setdefault((stage.name, note.text), entry)["sides"] += filter(None, [note.hemi])
    return list(merged.values())


class _Sources:
    """The source of each figure: embedded in the page up to a size limit, and then linked."""

    def __init__(self, output_dir: Path) -> None:
        self._output_dir, self._room = output_dir, _MOST_EMBEDDED_BYTES

    def of(self, figure: FigureRecord) -> str | None:
        if not (path := self._output_dir / figure.path).is_file():
            return None
        if (size := path.stat().st_size) > self._room:
            return link(figure.path)
        self._room -= size
        return data_uri(path.read_bytes(), mimetypes.guess_type(path)[0] or "image/png")


def _viewer(output_dir: Path, record: VisitRecord) -> dict[str, str]:
    """The viewer's two scripts, or the reason why there is none. The page works without it."""
    from hippo_bids.reports.participant.niivue import write_niivue
    from hippo_bids.reports.participant.viewer import write_viewer_data

    try:
        if (data := write_viewer_data(output_dir, record)) is None:
            return {"lack": "the labels or the reference are not where they were written."}
        return {"data": link(data), "library": link(write_niivue(output_dir))}
    except (HippoBidsError, FileNotFoundError, KeyError, ValueError) as error:
        logger.warning("%s has no viewer: %s", record.visit, error)
        return {"lack": str(error)}


def _first_look(record: VisitRecord) -> Iterator[FigureRecord]:
    figures = (figure for stage in record.stages for figure in stage.figures)
    return (figure for figure in figures if figure.path.endswith("_desc-labels_figure.jpg"))


def _visit_context(output_dir: Path, record: VisitRecord, sources: _Sources) -> dict[str, Any]:
    rows = read_region_rows(output_dir, record.visit)
    graded = [pair for level in ("error", "flag", "warning") for pair in record.notes(level)]
    problems = [(stage, note) for stage, note in graded if not is_protocol_limit(note)]
    level = problems[0][1].level if problems else "ok"
    verdict = _VERDICTS[level]
    if not rows and level != "error":
        level, verdict = "error", _UNFINISHED
    references = {reference for stage in record.stages for reference in stage.references}
    quality = {s.name: quality_rows(s.name, s.quality, s.parameters) for s in record.stages}
    return {
        "record": record,
        "name": str(record.visit),
        "level": level,
        "verdict": verdict,
        "problems": _merged(problems),
        "limits": _merged([pair for pair in graded if pair not in problems]),
        "main": _main_numbers(rows),
        "first_look": list(_first_look(record)),
        "stages": [s for s in record.stages if s.figures or s.quality or s.notes],
        "quality": quality,
        "unusual": [
            (stage, row)
            for stage in record.stages
            for row in quality[stage.name]
            if any(is_unusual for _, is_unusual in row.cells.values())
        ],
        "volumes": _by_region([row for row in rows if row["metric"] == "volume"]),
        "measures": _by_region(rows),
        "images": {f.path: sources.of(f) for stage in record.stages for f in stage.figures},
        "viewer": _viewer(output_dir, record),
        "references": sorted(references | {cite("gorgolewski2011")}),
    }


def write_participant_report(output_dir: Path, subject: str) -> Path:
    sources = _Sources(output_dir)
    visits = [_visit_context(output_dir, r, sources) for r in read_records(output_dir, subject)]
    helpers = {"is_limit": is_protocol_limit, "counted": counted}
    path = output_dir / report_name(subject)
    write_text(path, render("participant.html", subject=subject, visits=visits, **helpers))
    return path
