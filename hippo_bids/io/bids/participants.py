"""The covariates of each visit, joined from every table that the study keeps them in."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from hippo_bids.core.cohort import Covariates
from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing
from hippo_bids.core.timeline import Timeline, Timing, place_visits
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids import covariates
from hippo_bids.io.bids.covariate_tables import DATE, Entry, Rows, TableReader, exists_or_is_link
from hippo_bids.io.bids.covariates import Cell
from hippo_bids.io.bids.index import list_folder
from hippo_bids.io.formats.tables import column_key, is_missing
from hippo_bids.io.formats.text import parse_number

_LEAST_CODED_SHARE = 0.8
_SHARED_BY_INSTRUMENTS = ("age", "sex", "site")
# The years of a table on education must not replace the years since the first visit.
_DERIVED = ("years", "age_baseline", "icv", "session")


@dataclass
class _Study:
    """Tables in order of precedence. The ``roster`` tables define who is included."""

    named: list[Rows] = field(default_factory=list)
    found: list[Rows] = field(default_factory=list)
    roster: list[Rows] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def try_reading(self, read: Callable[[], Rows | None]) -> list[Rows]:
        """Read an optional table. If that fails, warn and continue without it."""
        try:
            return list(filter(None, [read()]))
        except InputError as error:
            self.warnings.append(f"This table was not used: {error}")
            return []


def _prefix_clashing_columns(tables: Sequence[Rows]) -> None:
    """Two instruments may each have a ``total``. These become ``memory.total`` and so on."""
    texts = defaultdict(set)
    for rows in tables:
        for visit, row in rows.cells.items():
            row.pop(DATE, None)  # of the test, not of the scan
            for name, entry in row.items():
                texts[visit, name].add(entry.text)
    clashes = {name for (_, name), seen in texts.items() if len(seen) > 1}
    clashes.update(name for _, name in texts if name.lower() in _DERIVED)
    for rows in tables:
        for name in sorted(clashes.difference(_SHARED_BY_INSTRUMENTS)):
            for row in (row for row in rows.cells.values() if name in row):
                row[f"{rows.path.stem}.{name}"] = row.pop(name)
                text = f"'{name}' of {rows.path.name} is called {rows.path.stem}.{name}."
                rows.notes.append(Note("assumed", text))


def _read_study(paths: Sequence[Path], reader: TableReader, visits: Sequence[VisitId]) -> _Study:
    root, study = reader.bids_dir, _Study()
    main = root / "participants.tsv"
    known = {*visits, *(VisitId(name[4:]) for name in list_folder(root) if name[:4] == "sub-")}
    # Tables that do not describe a column take its Units and Levels from the first table.
    sidecars = [path.with_suffix(".json") for path in dict.fromkeys([main, paths[0]])]
    study.roster = [reader.read(path, known) for path in paths]
    if list(paths) == [main]:
        general = study.roster
    else:
        study.named = study.roster[::-1]
        is_unread = exists_or_is_link(main) and main not in paths
        general = study.try_reading(partial(reader.read, main, known)) if is_unread else []
    by_subject = defaultdict(list)
    for visit in visits:
        by_subject[visit.subject].append(visit)
    scans = []
    for subject, own in by_subject.items():
        own = list(dict.fromkeys([*own, *reader.visits_of(subject)]))
        if any(visit.session for visit in own):
            study.found += filter(None, [reader.read_sessions(own, sidecars)])
        for visit in own:
            scans += study.try_reading(partial(reader.read_scans, visit))
    if (path := root / "sessions.tsv").exists():
        study.found.append(reader.read(path, known, sidecars))
    instruments = []
    for path in sorted(root.glob("phenotype/*.tsv")):
        if path not in paths and not path.name.startswith("."):
            instruments += study.try_reading(partial(reader.read, path, known))
    _prefix_clashing_columns(instruments)
    study.found += [*general, *scans, *instruments]
    return study


def _meaning(column: str, entry: Entry) -> float | str | None:
    if column == "age":
        unit = covariates.age_unit(entry.path, entry.heading, entry.description)
        return covariates.read_age(entry.text, unit).value
    if column == "sex":
        return covariates.read_sex(entry.text, entry.levels).value
    number = parse_number(entry.text)
    return entry.text.casefold() if number is None else number


def _differ(column: str, first: Entry, second: Entry) -> bool:
    if first.text == second.text or is_missing(second.text) or column == DATE:
        return False
    one, other = _meaning(column, first), _meaning(column, second)
    if column == "age" and isinstance(one, float) and isinstance(other, float):
        return abs(one - other) >= 1  # one table may have whole years
    return one != other


class _Join:
    """Chooses among the cells that the tables give for one visit, and keeps the conflicts."""

    def __init__(self, study: _Study) -> None:
        self._named = {rows.path for rows in study.named}
        self.cells: dict[VisitId, dict[str, list[Entry]]] = defaultdict(lambda: defaultdict(list))
        self.conflicts: dict[str, dict[VisitId, str]] = defaultdict(dict)
        for rows in [*study.named, *study.found]:
            for visit, row in rows.cells.items():
                for column, entry in row.items():
                    self.cells[visit][column].append(entry)

    def _given(self, visit: VisitId, column: str) -> list[Entry]:
        return self.cells[visit].get(column, []) if visit in self.cells else []

    def choose(self, visit: VisitId, column: str, with_persons: bool = True) -> Entry | None:
        """Prefer a user's file (even if n/a), then the visit's row, then the person's."""
        own = self._given(visit, column)
        general = self._given(VisitId(visit.subject), column) if with_persons else []
        if not (entries := own + general):
            return None
        named = [entry for entry in entries if entry.path in self._named]
        best = next((e for e in named or entries if not is_missing(e.text)), (named or entries)[0])
        # A score at one visit does not contradict the score at baseline.
        rivals = own if best in own and column != "sex" else entries
        for rival in rivals:
            if _differ(column, best, rival):
                self.conflicts[column][visit] = (
                    f"{visit} '{best.text:.30}' from {best.path.name}, not "
                    f"'{rival.text:.30}' from {rival.path.name}"
                )
        return best

    def choose_ages(self, visits: Sequence[VisitId]) -> dict[VisitId, Entry]:
        """A participant-level age is the age at baseline, so it does not override session ages."""
        sessions = Counter(visit.subject for visit in {*visits, *self.cells} if visit.session)
        chosen = {
            visit: self.choose(visit, "age", with_persons=sessions[visit.subject] == 1)
            for visit, row in self.cells.items()
            if "age" in row
        }
        return {visit: entry for visit, entry in chosen.items() if entry}


@dataclass
class _Column:
    """What one column's cells mean."""

    cells: list[Cell]
    labels: dict[str, str] = field(default_factory=dict)
    as_categories: list[Cell] | None = None


def _read_codes(texts: list[str], names: list[str | None]) -> _Column:
    column = _Column(covariates.read_categories(texts))
    for place, (cell, name) in enumerate(zip(column.cells, names, strict=True)):
        if name and isinstance(cell.value, str):
            column.labels[cell.value] = name
        elif name is None and cell.value is not None and parse_number(texts[place]) is None:
            column.cells[place] = Cell(None, f"is '{cell.value:.30}', which is none of its Levels")
    return column


def _interpret(name: str, entries: Sequence[Entry], missing_codes: Collection[str]) -> _Column:
    descriptions = {id(entry.description): entry for entry in entries}
    levels = {key: covariates.level_names(entry.levels) for key, entry in descriptions.items()}
    own_levels = [levels[id(entry.description)] for entry in entries]
    declared = [
        covariates.is_declared_missing(entry.text, names, missing_codes)
        for entry, names in zip(entries, own_levels, strict=True)
    ]
    texts = ["" if is_code else e.text for e, is_code in zip(entries, declared, strict=True)]
    names = list(map(covariates.level_name, texts, own_levels))
    given = [
        n for n, text in zip(names, texts, strict=True) if not is_missing(text) and text != "."
    ]
    explained = [name for name in given if name is not None]
    # If Levels define nearly every value, the codes are categories. Otherwise they mark special
    # values.
    is_coded = len(explained) == len(given) or (
        len(set(explained)) > 1 and len(explained) >= _LEAST_CODED_SHARE * len(given)
    )
    if name == "age":
        units = (covariates.age_unit(e.path, e.heading, e.description) for e in entries)
        column = _Column(list(map(covariates.read_age, texts, units)))
    elif name == "sex":
        column = _Column(list(map(covariates.read_sex, texts, (e.levels for e in entries))))
    elif not covariates.is_numeric(texts):
        column = _Column(covariates.read_categories(texts))
    elif is_coded:
        column = _read_codes(texts, names)
    else:
        column = _Column(covariates.read_numbers(texts))
        # A spreadsheet's error, such as #REF!, is not a category.
        words = covariates.read_categories(["" if text[:1] == "#" else text for text in texts])
        if any(a.value is None and b.value for a, b in zip(column.cells, words, strict=True)):
            column.as_categories = words
    for place in (place for place, is_code in enumerate(declared) if is_code):
        column.cells[place] = Cell(None, f"is {entries[place].text:.30}, a code for missing")
    return column


def _timeline(
    join: _Join, ages: Mapping[VisitId, Cell], visits: Sequence[VisitId], by_dates: bool
) -> Timeline:
    dates, unreadable = {}, []
    for visit in list(join.cells):
        entry = join.choose(visit, DATE, with_persons=False)
        if entry and (date := covariates.read_date(entry.text)) is not None:
            dates[visit] = date
        elif entry and not is_missing(entry.text):
            unreadable.append(f"'{entry.text:.30}' in {entry.path.name}")
    known = {visit: cell.value for visit, cell in ages.items() if isinstance(cell.value, float)}
    timeline = place_visits(visits, known, dates, by_dates)
    if unreadable:
        text = f"These are not dates as in 2021-03-31, and were not used: {listing(unreadable, 3)}."
        timeline.warnings.append(text)
    return timeline


def _age_cell(visit: VisitId, ages: Mapping[VisitId, Cell], timing: Timing) -> Cell:
    own, general = ages.get(visit), ages.get(VisitId(visit.subject))
    cell = own or general or Cell(None, "is missing")
    age = timing.age
    if math.isnan(age) or (own and own.value is None and math.isnan(timing.years)):
        # The age at another session must not replace one that is marked as missing.
        return cell if cell.value is None else Cell(None, "is given for other sessions only")
    return replace(cell, value=age) if cell.value is not None else Cell(age)


def read_participants(
    path: Path | Sequence[Path],
    bids_dir: Path,
    visits: Sequence[VisitId],
    roles: Mapping[str, str] | None = None,
    missing_codes: Collection[str] = (),
    by_dates: bool = True,
) -> Covariates:
    """The covariates of these visits, from the tables at ``path`` and from the dataset's.

    Only participants in the former are included, and the last of those tables has precedence.
    ``roles`` gives the heading of age, sex, site, session, participant or acq_time, where it is an
    unusual one.
    """
    paths = [path] if isinstance(path, Path) else list(path)
    if absent := [path for path in paths if not exists_or_is_link(path)]:
        remedy = "Add a table with participant_id, age and sex, or name one with --participants"
        raise InputError(absent[0], "there is no such file", remedy)
    reader = TableReader(bids_dir, roles or {})
    study = _read_study(paths, reader, visits)
    for role, heading in (roles or {}).items():
        if column_key(heading) not in reader.headings:
            cause = f"neither it nor another table has the column '{heading}'"
            raise InputError(paths[0], cause, f"Correct --columns {role}={heading}")
    tables = [*study.roster, *study.found]
    columns = tuple(dict.fromkeys(c for rows in tables for row in rows.cells.values() for c in row))
    listed = dict.fromkeys(visit for rows in study.roster for visit in rows.cells)
    members = [visit for visit in visits if visit in listed or VisitId(visit.subject) in listed]

    join = _Join(study)
    entries = join.choose_ages(visits)
    ages = _interpret("age", list(entries.values()), missing_codes).cells
    age_cells = dict(zip(entries, ages, strict=True))
    timeline = _timeline(join, age_cells, members, by_dates)
    no_row = f"no row in {' or '.join(path.name for path in paths)}"
    values: dict[VisitId, dict[str, Any]] = {visit: dict.fromkeys(columns) for visit in visits}
    reasons = {
        visit: dict.fromkeys([*columns, "years", "age_baseline"], no_row) for visit in visits
    }
    notes = [note for rows in tables for note in rows.notes]
    labels, as_categories = {}, {}
    for visit in members:
        reasons[visit] = {}
    for name in columns:
        if name == "age":
            cells = {v: _age_cell(v, age_cells, timeline.timings[v]) for v in members}
        else:
            entries = {visit: entry for visit in members if (entry := join.choose(visit, name))}
            column = _interpret(name, list(entries.values()), missing_codes)
            cells, labels[name] = dict(zip(entries, column.cells, strict=True)), column.labels
            if column.as_categories:
                words = (None if c.value is None else str(c.value) for c in column.as_categories)
                as_categories[name] = dict(zip(entries, words, strict=True))
        assumed = defaultdict(list)
        for visit in members:
            cell = cells.get(visit, Cell(None, "is missing"))
            values[visit][name] = cell.value
            if cell.value is None:
                reasons[visit][name] = f"{name} {cell.remark}"
            elif cell.remark:
                assumed[cell.remark].append(str(visit))
        notes += [Note("assumed", f"For {listing(who)}, {name} {r}.") for r, who in assumed.items()]
    notes += [Note("assumed", text) for text in timeline.assumptions]
    conflicts = [
        f"The tables disagree on {name}. Used: {listing(list(cases.values()), 3)}."
        for name, cases in join.conflicts.items()
    ]
    return Covariates(
        source=paths[0],
        columns=columns,
        values=values,
        reasons=reasons,
        notes=tuple(dict.fromkeys(notes)),
        subjects=tuple(dict.fromkeys(visit.subject for visit in listed)),
        timings=timeline.timings,
        labels={name: codes for name, codes in labels.items() if codes},
        as_categories=as_categories,
        warnings=(*study.warnings[:5], *conflicts, *timeline.warnings),
    )
