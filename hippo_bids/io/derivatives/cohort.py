"""Reading the regions tables of a whole output folder."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hippo_bids.core.cohort import Cohort, StageNote, VisitFacts
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.core.regions import HEMISPHERES
from hippo_bids.core.text import listing, natural_key, session_key
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.sidecars import read_json
from hippo_bids.io.derivatives.names import record_name, regions_table_name, sidecar_name
from hippo_bids.io.derivatives.record import read_record
from hippo_bids.io.derivatives.versions import FORMAT_VERSION, check_format, note_code
from hippo_bids.io.formats.tables import Table, is_missing, read_table
from hippo_bids.io.formats.text import parse_number
from hippo_bids.io.formats.tsv import MISSING, plain_columns, plain_numbers, unguard

_RERUN = "Run the participant level again for it, or choose others with --participant-label"
_NOTE_KEYS = {"flag": "Flags", "error": "Errors", "warning": "Warnings"}
_STATISTICS = ("median", "core")
_Cell = tuple[str, str, str, str]


class _Layout(NamedTuple):
    """The rows of a regions table: their ``keys`` as text, and what these mean."""

    keys: dict[str, list[str] | None]
    cells: list[_Cell]
    units: list[str]


def _check_format(content: Mapping[str, Any], path: Path) -> None:
    check_format(content.get("FormatVersion", FORMAT_VERSION), path)


def _subfolders(folder: Path, prefix: str) -> list[str]:
    names = (path.name.removeprefix(prefix) for path in folder.glob(f"{prefix}*") if path.is_dir())
    return sorted(names, key=natural_key)


def _has_table(output_dir: Path, visit: VisitId) -> bool:
    path = output_dir / regions_table_name(visit)
    return path.exists() or path.is_symlink()


def _find_visits(
    output_dir: Path, subjects: Sequence[str], sessions: Sequence[str]
) -> list[VisitId]:
    present = _subfolders(output_dir, "sub-")
    if unknown := [f"sub-{subject}" for subject in subjects if subject not in present]:
        cause = f"there are no results of {listing(unknown)}"
        raise InputError(output_dir, cause, "Check --participant-label")
    visits = []
    for subject in (name for name in present if not subjects or name in subjects):
        labels = sorted(_subfolders(output_dir / f"sub-{subject}", "ses-"), key=session_key)
        if not labels or _has_table(output_dir, VisitId(subject)):
            visits.append(VisitId(subject))
        visits += [VisitId(subject, label) for label in labels]
    seen = {visit.session for visit in visits}
    if unknown := [f"ses-{session}" for session in sessions if session not in seen]:
        cause = f"there are no results of {listing(unknown)}"
        raise InputError(output_dir, cause, "Check --session-label")
    return [visit for visit in visits if not sessions or visit.session in sessions]


def _why_unfinished(output_dir: Path, visit: VisitId) -> str:
    try:
        errors = read_record(output_dir / record_name(visit)).notes("error")
    except (OSError, ValueError, TypeError, KeyError):
        errors = []
    if errors:
        return f"the participant level failed: {errors[0][1].text}"
    return "no regions table: the participant level has not finished"


def _read_facts(visit: VisitId, path: Path) -> VisitFacts:
    if not (path.exists() or path.is_symlink()):
        return VisitFacts(visit)
    content = read_json(path)
    _check_format(content, path)
    try:
        notes = [
            StageNote(
                level,
                str(note["stage"]),
                note.get("hemi"),
                str(note["text"]),
                note_code(note),
                note.get("model"),
            )
            for level, key in _NOTE_KEYS.items()
            for note in content.get(key, ())
        ]
        source, version = (content.get(key) for key in ("LabelSource", "SoftwareVersion"))
        return VisitFacts(
            visit,
            None if source is None else str(source),
            None if version is None else str(version),
            {stage: dict(items) for stage, items in content.get("Parameters", {}).items()},
            {stage: dict(items) for stage, items in content.get("Quality", {}).items()},
            {metric: str(stage) for metric, stage in content.get("MetricStages", {}).items()},
            notes,
            content.get("BorrowsT1w") is True,
        )
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(path, f"it is not a hippo-bids sidecar ({error!r})", _RERUN) from error


def _texts(table: Table, name: str, required: bool = True) -> list[str]:
    if not required and table.find(name) is None:
        return [MISSING] * len(table.rows)
    # A region or acquisition may well be called NA.
    return [unguard(cell) or MISSING for cell in table.column(name)]


def _numbers(table: Table, name: str, required: bool = True) -> list[float]:
    numbers = []
    for line, cell in zip(table.lines, _texts(table, name, required), strict=True):
        number = parse_number(cell)
        if number is None and not is_missing(cell) and cell.lower().lstrip("+-") != "inf":
            cause = f"{name} on line {line} is '{cell:.40}', which is not a number"
            raise InputError(table.path, cause, _RERUN)
        numbers.append(number if number is not None and math.isfinite(number) else math.nan)
    return numbers


def _cells(table: Table) -> list[_Cell]:
    metrics, regions, sides = (_texts(table, name) for name in ("metric", "region", "hemi"))
    if strange := set(sides) - {*HEMISPHERES, MISSING}:
        raise InputError(table.path, f"hemi is '{min(strange):.40}', not L, R or n/a", _RERUN)
    cells = list(zip(metrics, regions, sides, _texts(table, "acq", False), strict=True))
    if len(set(cells)) < len(cells):
        metric, region, hemi, _ = cells[pd.Index(cells).duplicated().argmax()]
        raise InputError(table.path, f"it has two rows of {metric} in {region}, {hemi}", _RERUN)
    return cells


def _read_regions(path: Path, earlier: _Layout | None) -> tuple[_Layout, Array]:
    """Read values, coverage and statistics, reusing the previous table's layout if it matches."""
    columns = plain_columns(path) or {}
    keys = {name: columns.get(name) for name in ("metric", "region", "hemi", "acq", "unit")}
    if earlier and keys == earlier.keys and all(keys.values()):
        with suppress(KeyError, ValueError):
            absent = [MISSING] * len(earlier.cells)
            texts = [
                columns["value"],
                columns["coverage"],
                *(columns.get(n, absent) for n in _STATISTICS),
            ]
            numbers = np.array([plain_numbers(cells) for cells in texts])
            return earlier, np.where(np.isfinite(numbers), numbers, np.nan)
    table = read_table(path, ["metric"])
    layout = _Layout(keys, _cells(table), _texts(table, "unit", False))
    optional = [_numbers(table, name, False) for name in ("coverage", *_STATISTICS)]
    return layout, np.array([_numbers(table, "value"), *optional])


def read_cohort(output_dir: Path, subjects: Sequence[str], sessions: Sequence[str]) -> Cohort:
    """Every finished visit, or those with the given labels, in natural order."""
    if (description := output_dir / "dataset_description.json").exists():
        _check_format(read_json(description), description)
    visits, unfinished, rows, layout = [], {}, [], None
    columns: dict[_Cell, int] = {}
    units: dict[str, tuple[str, VisitId]] = {}
    for visit in _find_visits(output_dir, subjects, sessions):
        if not _has_table(output_dir, visit):
            unfinished[visit] = _why_unfinished(output_dir, visit)
            continue
        path = output_dir / regions_table_name(visit)
        visits.append(_read_facts(visit, sidecar_name(path)))
        own, values = _read_regions(path, layout)
        if own is not layout:
            for (metric, *_), unit in zip(own.cells, own.units, strict=True):
                first_unit, first_visit = units.setdefault(metric, (unit, visit))
                if unit != first_unit:
                    cause = f"it has {metric} in {unit}, but {first_visit} has it in {first_unit}"
                    raise InputError(path, cause, _RERUN)
            layout = own
            places = np.array([columns.setdefault(cell, len(columns)) for cell in own.cells], int)
        rows.append((places, values))
    if not columns:
        cause = "it holds no regions table with results (sub-*/*_desc-regions_stats.tsv)"
        raise InputError(output_dir, cause, "Run the participant level into it first")

    numbers = np.full((2 + len(_STATISTICS), len(visits), len(columns)), np.nan)
    for row, (places, values) in enumerate(rows):
        numbers[:, row, places] = values
    frame = pd.DataFrame(list(columns), columns=["metric", "region", "hemi", "acq"])
    frame["unit"] = [units[metric][0] for metric in frame.metric]
    statistics = dict(zip(_STATISTICS, numbers[2:], strict=True))
    return Cohort(visits, frame, numbers[0], numbers[1], unfinished, output_dir, statistics)
