"""Finding the tables in which a study keeps its covariates, and reading their rows."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.index import list_folder
from hippo_bids.io.bids.sidecars import read_json
from hippo_bids.io.formats.tables import Table, column_key, is_missing, read_table

DATE = "acq_time"
ID_COLUMNS = ("participant_id", "participant", "subject_id", "subject", "sub", "id")
SESSION_COLUMNS = ("session_id", "session", "ses", "visit_id", "visit")
_SPELLINGS = {
    "age": ("age", *(f"age_{w}{u}" for u in ("years", "yrs", "months") for w in ("", "in_"))),
    "sex": ("sex", "gender"),
    "site": ("site",),
    DATE: (DATE,),
}


@dataclass(frozen=True)
class Entry:
    """One cell as text, with its column's heading and description."""

    path: Path
    heading: str
    text: str
    description: Mapping[str, Any]

    @property
    def levels(self) -> Mapping[str, Any]:
        levels = self.description.get("Levels")
        return levels if isinstance(levels, dict) else {}


@dataclass
class Rows:
    """One table. A row for a whole participant is keyed by a visit whose session is None."""

    path: Path
    cells: dict[VisitId, dict[str, Entry]] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)


def _label(text: str, prefix: str) -> str:
    return re.sub(rf"(?i)^{prefix}[-_]|(?<=\d)\.0$", "", text)


def _resolve(label: str, known: Collection[str], by_number: Mapping[str, list[str]]) -> str:
    """Restore leading zeros that a spreadsheet dropped, if only one label matches (7 to 007)."""
    candidates = by_number.get(label.lstrip("0"), []) if label.isdecimal() else []
    return candidates[0] if label not in known and len(candidates) == 1 else label


def read_labels(table: Table, cells: list[str], prefix: str, known: set[str]) -> list[str]:
    """The participants or sessions that the cells name, without their ``prefix``."""
    by_number = defaultdict(list)
    for label in known:
        by_number[label.lstrip("0")].append(label)
    given = [_label(cell, prefix) for cell in cells]
    # If the table also has the label in full, the short one is another participant.
    for label in known.intersection(given):
        by_number.pop(label.lstrip("0"), None)
    labels = [_resolve(label, known, by_number) for label in given]
    if changed := [f"{a} as {prefix}-{b}" for a, b in zip(given, labels, strict=True) if a != b]:
        text = f"{table.path.name} lacks leading zeros; it was read with {listing(changed, 3)}."
        table.notes.append(Note("assumed", text))
    return labels


def _descriptions(sidecars: Sequence[Path]) -> dict[str, Mapping[str, Any]]:
    return {
        column_key(heading): description
        for path in sidecars
        if exists_or_is_link(path)
        for heading, description in read_json(path).items()
        if isinstance(description, dict)
    }


def exists_or_is_link(path: Path) -> bool:
    """Whether the path exists or is a broken link, which its reader will report."""
    return path.exists() or path.is_symlink()


class TableReader:
    """Reads a dataset's tables. ``roles`` gives the user's heading for age, sex and so on.

    ``headings`` collects the keys of every column that it has seen.
    """

    def __init__(self, bids_dir: Path, roles: Mapping[str, str]) -> None:
        self.bids_dir, self._roles = bids_dir, roles
        self.headings: set[str] = set()

    def _spellings(self, role: str, usual: Sequence[str]) -> list[str]:
        return [self._roles[role], *usual] if role in self._roles else list(usual)

    def _find_sessions(self, table: Table, subjects: list[str], known: set[str]) -> int | None:
        """A column with a vaguer name than session_id may be an ordinary covariate."""
        if (position := table.find(*self._spellings("session", ["session_id"]))) is not None:
            return position
        repeats = len(set(subjects)) < len(subjects)
        position = table.find(*SESSION_COLUMNS) if repeats and known else None
        if position is not None:
            text = f"The column '{table.header[position]}' of {table.path.name} names the session."
            table.notes.append(Note("assumed", text))
        return position

    def _column_names(self, table: Table, keys: Collection[int | None]) -> dict[int, str]:
        """Our name for each column that is a covariate."""
        self.headings.update(map(column_key, table.header))
        names = {i: name for i, name in enumerate(table.header) if name and i not in keys}
        for role, usual in _SPELLINGS.items():
            position = table.find(*self._spellings(role, usual))
            if position is None or position not in names:
                continue
            if column_key(names[position]) != role:
                text = f"The column '{names[position]}' of {table.path.name} was read as {role}."
                table.notes.append(Note("assumed", text))
                names = {i: name for i, name in names.items() if column_key(name) != role}
            names[position] = role
        if twice := [name for name, count in Counter(names.values()).items() if count > 1]:
            raise InputError(table.path, f"two columns are called '{twice[0]}'", "Rename one")
        return names

    def _entries(
        self, table: Table, keys: Collection[int | None], sidecars: Sequence[Path]
    ) -> Iterator[dict[str, Entry]]:
        descriptions = _descriptions([*sidecars, table.path.with_suffix(".json")])
        columns = [
            (position, name, descriptions.get(column_key(table.header[position]), {}))
            for position, name in self._column_names(table, keys).items()
        ]
        for cells in table.rows:
            yield {n: Entry(table.path, table.header[i], cells[i], d) for i, n, d in columns}

    def read(
        self,
        path: Path,
        known: Collection[VisitId],
        sidecars: Sequence[Path] = (),
        subject: str | None = None,
    ) -> Rows:
        """``subject`` is given for a participant's own table; ``sidecars`` are inherited."""
        ids = self._spellings("participant", ID_COLUMNS)
        table = read_table(path, self._spellings("session", SESSION_COLUMNS) if subject else ids)
        subjects = [subject or ""] * len(table.rows)
        if subject is None:
            subjects = read_labels(table, table.column(*ids), "sub", {v.subject for v in known})
        labels = {visit.session for visit in known if visit.session}
        position = self._find_sessions(table, subjects, labels)
        sessions = [""] * len(table.rows)
        if labels and (subject or position is not None):
            heading = "session_id" if position is None else table.header[position]
            sessions = read_labels(table, table.column(heading), "ses", labels)
        rows = Rows(path, {}, table.notes)
        entries = self._entries(table, (table.find(*ids), position), sidecars)
        for line, row, label, session in zip(table.lines, entries, subjects, sessions, strict=True):
            if is_missing(label):
                rows.notes.append(
                    Note("skipped", f"Line {line} of {path.name} has no participant ID.")
                )
                continue
            visit = VisitId(label, None if is_missing(session) else session)
            if rows.cells.setdefault(visit, row) != row:
                cause = f"{visit} has a second, different row on line {line}"
                remedy = "Keep one, or distinguish them with a session_id column"
                raise InputError(path, cause, f"{remedy} (--columns session=NAME names another)")
        if not rows.cells and subject is None:
            raise InputError(path, "it lists no participant", "Add a row for each")
        return rows

    def read_sessions(
        self, visits: Sequence[VisitId], sidecars: Sequence[Path] = ()
    ) -> Rows | None:
        """The sessions table of the one participant who has these visits, if there is one."""
        subject = visits[0].subject
        path = self.bids_dir / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"
        if not exists_or_is_link(path):
            return None
        inherited = [*sidecars, self.bids_dir / "sessions.json"]
        return self.read(path, visits, inherited, subject)

    def read_scans(self, visit: VisitId) -> Rows | None:
        """The values on which all scans of a visit agree, and their earliest date."""
        path = self.bids_dir / visit.folder / f"{visit}_scans.tsv"
        if not exists_or_is_link(path):
            return None
        table, seen = read_table(path, ["filename"]), defaultdict(list)
        for row in self._entries(table, [table.find("filename")], [self.bids_dir / "scans.json"]):
            for name, entry in row.items():
                if not is_missing(entry.text):
                    seen[name].append(entry)
        row = {
            name: min(entries, key=lambda entry: entry.text)
            for name, entries in seen.items()
            if name == DATE or len({entry.text for entry in entries}) == 1
        }
        return Rows(path, {visit: row}, [])

    def visits_of(self, subject: str) -> list[VisitId]:
        """The participant's session folders."""
        names = list_folder(self.bids_dir / f"sub-{subject}")
        return [VisitId(subject, name[4:]) for name in names if name.startswith("ses-")]
