"""The dates of one participant's sessions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.covariate_tables import DATE, Rows, TableReader, exists_or_is_link
from hippo_bids.io.bids.covariates import read_date
from hippo_bids.io.formats.tables import is_missing


def _tables(reader: TableReader, visits: Sequence[VisitId]) -> Iterator[Rows | None]:
    """The tables that may hold session dates, in order of precedence."""
    yield reader.read_sessions(visits)
    if exists_or_is_link(path := reader.bids_dir / "sessions.tsv"):
        yield reader.read(path, visits)
    yield from map(reader.read_scans, visits)


def read_session_dates(bids_dir: Path, visits: Sequence[VisitId]) -> dict[VisitId, float]:
    """The session dates in years, from acq_time in the sessions or else the scans tables."""
    dates: dict[VisitId, float] = {}
    for rows in filter(None, _tables(TableReader(bids_dir, {}), visits)):
        for visit in visits:
            entry = rows.cells.get(visit, {}).get(DATE)
            if entry is None or visit in dates or is_missing(entry.text):
                continue
            if (date := read_date(entry.text)) is None:
                cause = f"the acq_time '{entry.text:.30}' is not a date"
                raise InputError(entry.path, cause, "Write it as in 2021-03-31T14:00:00")
            dates[visit] = date
        if len(dates) == len(visits):
            break
    return dates
