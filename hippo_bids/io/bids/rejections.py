"""The user's list of results to leave out of the group level."""

from __future__ import annotations

from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path

from hippo_bids.core.cohort import Rejection
from hippo_bids.core.errors import InputError
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.covariate_tables import ID_COLUMNS, SESSION_COLUMNS, read_labels
from hippo_bids.io.formats.tables import Table, column_key, is_missing, read_table
from hippo_bids.io.formats.tsv import unguard

_SIDES = {"l": "L", "left": "L", "lh": "L", "r": "R", "right": "R", "rh": "R"}
_EVERY = ("all", "both")
_NARROWING = (
    *("verdict", "rating", "status", "qc", "pass", "fail", "exclude", "include", "keep"),
    *("metric", "region", "run", "acq", "modality", "timepoint", "wave"),
)
_COLUMNS = (ID_COLUMNS, SESSION_COLUMNS, ("hemi", "hemisphere", "side"), ("stage",), ("reason",))


def _optional(table: Table, names: tuple[str, ...]) -> list[str]:
    cells = [""] * len(table.rows) if table.find(*names) is None else table.column(*names)
    return ["" if is_missing(cell) or cell.casefold() in _EVERY else cell for cell in cells]


def _check_other_columns(table: Table) -> None:
    """Refuse a misspelt hemi or a column of ratings, which would exclude more than intended."""
    places = [table.find(*names) for names in _COLUMNS]
    meaningful = [*_COLUMNS[1], *_COLUMNS[2], *_COLUMNS[3], *_NARROWING]
    for place, name in enumerate(table.header):
        words = column_key(name).split("_")
        if place not in places and any(get_close_matches(w, meaningful, 1, 0.8) for w in words):
            remedy = (
                "Rename or remove it: only session_id, hemi and stage narrow what a row excludes"
            )
            raise InputError(table.path, f"the column '{name}' would be ignored", remedy)


def read_rejections(
    path: Path, visits: Collection[VisitId], stages: Collection[str]
) -> list[Rejection]:
    """``visits`` are those with results, and ``stages`` the names that the table may use."""
    table = read_table(path, ID_COLUMNS)
    subjects = read_labels(table, table.column(*ID_COLUMNS), "sub", {v.subject for v in visits})
    _check_other_columns(table)
    sessions, sides, named_stages, reasons = (_optional(table, names) for names in _COLUMNS[1:])
    sessions = read_labels(table, sessions, "ses", {v.session for v in visits if v.session})
    rejections = []
    for line, subject, session, side, stage, reason in zip(
        table.lines, subjects, sessions, sides, named_stages, reasons, strict=True
    ):
        if is_missing(subject):
            raise InputError(path, f"line {line} names no participant", "Give its participant_id")
        if side and side.casefold() not in _SIDES:
            raise InputError(path, f"hemi on line {line} is '{side:.30}'", "Give L, R or n/a")
        if stage and stage.casefold() not in stages:
            remedy = f"Give n/a or one of {', '.join(stages)}"
            raise InputError(path, f"stage on line {line} is '{stage:.30}'", remedy)
        visit, hemi = VisitId(subject, session or None), _SIDES.get(side.casefold())
        rejections.append(Rejection(visit, hemi, stage.casefold() or None, unguard(reason)))
    return rejections
