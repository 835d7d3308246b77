"""The covariates of each visit, from participants.tsv and sessions.tsv."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hippo_bids.core.cohort import Covariates
from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids import covariates
from hippo_bids.io.bids.covariates import Cell
from hippo_bids.io.bids.index import list_folder
from hippo_bids.io.bids.sidecars import read_json
from hippo_bids.io.formats.tables import Table, column_key, is_missing, read_table

_ID_COLUMNS = ("participant_id", "participant", "subject_id", "subject", "sub", "id")
_SESSION_COLUMNS = ("session_id",)
_AGE_COLUMNS = ("age", *(f"age_{w}{u}" for u in ("years", "yrs", "months") for w in ("", "in_")))
_SEX_COLUMNS = ("sex", "gender")


@dataclass(frozen=True)
class _Entry:
    """One cell as text, with its column's heading and description."""

    path: Path
    heading: str
    text: str
    description: Mapping[str, Any]

    @property
    def levels(self) -> Mapping[str, Any]:
        levels = self.description.get("Levels")
        return levels if isinstance(levels, dict) else {}


_Rows = dict[VisitId, dict[str, _Entry]]


def _label(text: str, prefix: str) -> str:
    return re.sub(rf"(?i)^{prefix}[-_]|(?<=\d)\.0$", "", text)


def _resolve(label: str, known: Collection[str], by_number: Mapping[str, list[str]]) -> str:
    """A spreadsheet drops leading zeros: 7 means 007 where it can mean nothing else."""
    candidates = by_number.get(label.lstrip("0"), []) if label.isdecimal() else []
    return candidates[0] if label not in known and len(candidates) == 1 else label


def _labels(table: Table, cells: list[str], prefix: str, known: set[str]) -> list[str]:
    by_number = defaultdict(list)
    for label in known:
        by_number[label.lstrip("0")].append(label)
    given = [_label(cell, prefix) for cell in cells]
    # If the table also has the label in full, the short one is somebody else.
    for label in known.intersection(given):
        by_number.pop(label.lstrip("0"), None)
    labels = [_resolve(label, known, by_number) for label in given]
    if changed := [f"{a} as {prefix}-{b}" for a, b in zip(given, labels, strict=True) if a != b]:
        text = f"{table.path.name} lacks leading zeros; it was read with {listing(changed, 3)}."
        table.notes.append(Note("assumed", text))
    return labels


def _column_names(table: Table) -> dict[int, str]:
    """Our name for each column that is a covariate."""
    names = {position: name for position, name in enumerate(table.header) if name}
    for position in (table.find(*_ID_COLUMNS), table.find(*_SESSION_COLUMNS)):
        if position is not None:
            del names[position]
    for name, spellings in (("age", _AGE_COLUMNS), ("sex", _SEX_COLUMNS)):
        if (position := table.find(*spellings)) is not None:
            if column_key(names[position]) != name:
                text = f"The column '{names[position]}' of {table.path.name} was read as {name}."
                table.notes.append(Note("assumed", text))
            names[position] = name
    if len(set(names.values())) < len(names):
        twice = next(name for name in names.values() if table.header.count(name) > 1)
        raise InputError(table.path, f"two columns are called '{twice}'", "Rename one")
    return names


def _descriptions(sidecars: Sequence[Path]) -> dict[str, Mapping[str, Any]]:
    return {
        column_key(heading): description
        for path in sidecars
        if path.exists() or path.is_symlink()
        for heading, description in read_json(path).items()
        if isinstance(description, dict)
    }


def _read_rows(
    path: Path, subject: str | None, known: Collection[VisitId], sidecars: Sequence[Path]
) -> tuple[_Rows, list[Note]]:
    """The rows of one table; ``subject`` is given for a participant's own sessions.tsv."""
    table = read_table(path, _SESSION_COLUMNS if subject else _ID_COLUMNS)
    subjects = [subject or ""] * len(table.rows)
    if subject is None:
        subjects = _labels(table, table.column(*_ID_COLUMNS), "sub", {v.subject for v in known})
    sessions = [""] * len(table.rows)
    if subject or table.find(*_SESSION_COLUMNS) is not None:
        labels = {visit.session for visit in known if visit.session}
        if labels:
            sessions = _labels(table, table.column(*_SESSION_COLUMNS), "ses", labels)
    names, descriptions = _column_names(table), _descriptions(sidecars)
    columns = [
        (position, name, descriptions.get(column_key(table.header[position]), {}))
        for position, name in names.items()
    ]
    rows: _Rows = {}
    for line, cells, label, session in zip(
        table.lines, table.rows, subjects, sessions, strict=True
    ):
        if is_missing(label):
            table.notes.append(Note("skipped", f"Line {line} of {path.name} names nobody."))
            continue
        visit = VisitId(label, None if is_missing(session) else session)
        row = {name: _Entry(path, table.header[i], cells[i], about) for i, name, about in columns}
        if rows.setdefault(visit, row) != row:
            cause = f"{visit} has a second, different row on line {line}"
            raise InputError(path, cause, "Keep one, or tell them apart by a session_id column")
    if not rows and subject is None:
        raise InputError(path, "it lists no participant", "Add a row for each")
    return rows, table.notes


def _tables(
    path: Path, bids_dir: Path, visits: Sequence[VisitId]
) -> Iterator[tuple[_Rows, list[Note]]]:
    """The participants table, then the sessions tables, which override it."""
    known = {*visits, *(VisitId(name[4:]) for name in list_folder(bids_dir) if name[:4] == "sub-")}
    sidecar = path.with_suffix(".json")
    yield _read_rows(path, None, known, [sidecar])
    # Sessions tables that do not describe a column take its Units and Levels from the first table.
    inherited = [sidecar, bids_dir / "sessions.json"]
    if (bids_dir / "sessions.tsv").exists():
        yield _read_rows(bids_dir / "sessions.tsv", None, known, inherited)
    by_subject = defaultdict(list)
    for visit in visits:
        if visit.session:
            by_subject[visit.subject].append(visit)
    for subject, own in by_subject.items():
        table = bids_dir / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"
        if table.exists() or table.is_symlink():
            yield _read_rows(table, subject, own, [*inherited, table.with_suffix(".json")])


def _interpret(column: str, entries: list[_Entry]) -> list[Cell]:
    if column == "age":
        return [
            covariates.read_age(e.text, covariates.age_unit(e.path, e.heading, e.description))
            for e in entries
        ]
    if column == "sex":
        return [covariates.read_sex(entry.text, entry.levels) for entry in entries]
    texts = [entry.text for entry in entries]
    # Levels that list every value make codes categories; others explain only special values.
    is_coded = all(e.text in e.levels for e in entries if not is_missing(e.text))
    if covariates.is_numeric(texts) and not is_coded:
        return covariates.read_numbers(texts)
    return covariates.read_categories(texts)


def read_participants(path: Path, bids_dir: Path, visits: Sequence[VisitId]) -> Covariates:
    """The covariates of these visits from the table at ``path`` and any sessions tables."""
    if not path.exists() and not path.is_symlink():
        remedy = "Add a table with participant_id, age and sex, or name one with --participants"
        raise InputError(path, "there is no such file", remedy)
    merged: _Rows = defaultdict(dict)
    notes: list[Note] = []
    for rows, table_notes in _tables(path, bids_dir, visits):
        notes += table_notes
        for visit, row in rows.items():
            merged[visit] |= row
    columns = tuple(dict.fromkeys(column for row in merged.values() for column in row))

    entries = {}
    for visit in visits:
        of_person = merged.get(VisitId(visit.subject), {})
        # The age at another session is no stand-in for a missing one.
        entries[visit] = of_person | {
            column: entry
            for column, entry in merged.get(visit, {}).items()
            if column == "age" or column not in of_person or not is_missing(entry.text)
        }
    values: dict[VisitId, dict[str, Any]] = {visit: dict.fromkeys(columns) for visit in visits}
    reasons: dict[VisitId, dict[str, str]] = {visit: {} for visit in visits}
    for column in columns:
        given = [visit for visit in visits if column in entries[visit]]
        cells = dict(
            zip(given, _interpret(column, [entries[v][column] for v in given]), strict=True)
        )
        assumed = defaultdict(list)
        for visit in visits:
            if visit not in cells:
                lacking = f"{column} is missing" if entries[visit] else f"no row in {path.name}"
                reasons[visit][column] = lacking
            elif cells[visit].value is None:
                reasons[visit][column] = f"{column} {cells[visit].remark}"
            else:
                values[visit][column] = cells[visit].value
                assumed[cells[visit].remark].append(str(visit))
        notes += [
            Note("assumed", f"For {listing(people)}, {column} {remark}.")
            for remark, people in assumed.items()
            if remark
        ]
    subjects = tuple(dict.fromkeys(visit.subject for visit in merged))
    return Covariates(path, columns, values, reasons, tuple(dict.fromkeys(notes)), subjects)
