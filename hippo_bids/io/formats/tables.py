"""Delimited tables, whatever program saved them."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing
from hippo_bids.io.formats.limits import MAX_TABLE_BYTES, MAX_TABLE_COLUMNS, MAX_TABLE_ROWS
from hippo_bids.io.formats.text import read_text

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_MISSING = {"", "n/a", "na", "nan", "#n/a", "null"}
_HEADER_SEARCH_LINES = 30


def column_key(name: str) -> str:
    """A column's name without regard to case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


@dataclass(frozen=True)
class Table:
    """Trimmed text cells. ``lines`` has each row's line number; ``notes`` what was assumed."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    notes: list[Note]

    def find(self, *names: str) -> int | None:
        """The position of the first of these columns that the table has."""
        keys = [column_key(name) for name in self.header]
        for name in map(column_key, names):
            if keys.count(name) > 1:
                raise InputError(self.path, f"two columns are called '{name}'", "Rename one")
            if name in keys:
                return keys.index(name)
        return None

    def column(self, *names: str) -> list[str]:
        """The cells of the first of these columns that the table has."""
        position = self.find(*names)
        if position is None:
            cause = f"it has no column '{names[0]}', only {listing(self.header)}"
            raise InputError(self.path, cause, "Add or rename that column")
        return [row[position] for row in self.rows]


def _trim(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).replace("\u200b", "").strip()


def _find_header(lines: list[str], key_columns: Collection[str]) -> tuple[int, str]:
    """The header's line and the delimiter: of the first line that names a key column.

    Failing that, of the first line with several cells, or with any.
    """
    keys = set(map(column_key, key_columns))
    candidates = []
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = [column_key(cell) for cell in line.split(delimiter) if _trim(cell)]
            if not cells or re.match(r'"?sep=', line):
                continue
            several, named = len(cells) > 1, bool(keys.intersection(cells))
            # Prose has spaces too, so they separate cells only in a line that begins with a key.
            # Even then it may be a title, such as "Participant list".
            if delimiter != " " or cells[0] in keys:
                candidates.append(((named, several, delimiter != " ", -number), number, delimiter))
    if not candidates:
        return 0, "\t"
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _split(path: Path, text: str, delimiter: str, first_line: int) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    records, line = [], first_line
    try:
        for cells in reader:
            # A quotation mark left open would swallow the rows after it.
            row_delimiters = max(1, len(cells) - 1)
            if any("\n" in cell and cell.count(delimiter) >= row_delimiters for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            if any(cells := [_trim(cell) for cell in cells]):
                records.append((line, cells))
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(path, f"line {line} cannot be read ({error})", "Correct it") from error
    return records


def read_table(path: Path, key_columns: Collection[str] = ()) -> Table:
    """Read a table. The header is the first line that contains one of the ``key_columns``."""
    notes: list[Note] = []
    text = read_text(path, MAX_TABLE_BYTES, notes)
    if text.count("\n") > MAX_TABLE_ROWS + 1:
        raise InputError(path, f"it has more than the limit of {MAX_TABLE_ROWS:,} rows", "Split it")
    lines = text.split("\n", _HEADER_SEARCH_LINES)
    start, delimiter = _find_header(lines[:_HEADER_SEARCH_LINES], key_columns)
    if lines[start].count(delimiter) >= MAX_TABLE_COLUMNS:
        cause = f"it has more than the limit of {MAX_TABLE_COLUMNS:,} columns"
        raise InputError(path, cause, "Keep only the columns that are needed")
    records = _split(path, "\n".join(lines[start:]), delimiter, start + 1)
    if not records:
        raise InputError(path, "it holds no table", "Give it a header line and rows")
    if delimiter != "\t":
        notes.append(Note("assumed", f"{path.name} is separated by {_DELIMITERS[delimiter]}."))
    if any(map(column_key, lines[:start])):
        notes.append(Note("assumed", f"The header of {path.name} was found on line {start + 1}."))

    (_, header), *body = records
    while not header[-1]:
        header.pop()
    width = len(header)
    body = [(line, cells) for line, cells in body if cells[:width] != header]
    for line, cells in body:
        if any(cells[width:]):
            raise InputError(
                path,
                f"line {line} has more cells than the header's {width}",
                "Separate the columns by tabs, and name each in the header",
            )
    if short := [str(line) for line, cells in body if len(cells) < width]:
        text = f"{path.name} has too few cells on line {listing(short)}: the last count as empty."
        notes.append(Note("assumed", text))
    rows = [cells[:width] + [""] * (width - len(cells)) for _, cells in body]
    return Table(path, header, rows, [line for line, _ in body], notes)
