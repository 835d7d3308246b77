"""The meaning of each number in an imported label image."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.io.formats.limits import MAX_LABELS
from hippo_bids.io.formats.tables import is_missing, read_table
from hippo_bids.io.formats.text import parse_number, read_text
from hippo_bids.io.importers.label_names import Meaning, interpret


def _itksnap_rows(path: Path, notes: list[Note]) -> list[tuple[int, str, str]]:
    rows = []
    for number, line in enumerate(read_text(path, notes=notes).split("\n"), start=1):
        if match := re.fullmatch(r'\s*(\d+)\s[-\d.,\s]+"(.*)"\s*', line):
            rows.append((number, match[1], match[2].strip()))
        elif line.strip() and not line.lstrip().startswith("#"):
            cause = f"line {number} is not a line of an ITK-SNAP label file"
            raise InputError(path, cause, "Use the atlas's snap/snaplabels.txt")
    return rows


def read_label_names(path: Path, notes: list[Note]) -> dict[int, str]:
    """Names by number, from a dseg.tsv or an ITK-SNAP label file."""
    if path.suffix.lower() == ".tsv":
        table = read_table(path, ["index"])
        notes += table.notes
        rows = list(zip(table.lines, table.column("index"), table.column("name"), strict=True))
    else:
        rows = _itksnap_rows(path, notes)
    if len(rows) > MAX_LABELS:
        cause = f"it has {len(rows):,} labels, above the limit of {MAX_LABELS:,}"
        raise InputError(path, cause, "Keep those of the hippocampus and its neighbours")
    names: dict[int, str] = {}
    for line, text, name in rows:
        index = parse_number(text)
        if index is None or not index.is_integer() or not 0 <= index < 2**31:
            cause = f"the index '{text:.30}' on line {line} is not a whole number of 0 or more"
            raise InputError(path, cause, "Correct it")
        if index and is_missing(name):
            raise InputError(path, f"label {text} on line {line} has no name", "Give it one")
        name = " ".join(name.split())
        if names.setdefault(int(index), name) != name:
            raise InputError(path, f"label {text} has a second name on line {line}", "Remove one")
    names.pop(0, None)
    if not names:
        raise InputError(path, "it names no label", "Add a row for each number in the image")
    return names


def meanings_of(
    path: Path, names: Mapping[int, str], hemi: str | None
) -> dict[int, Meaning | None]:
    """``hemi`` is the side in the name of the image at ``path``."""
    meanings = {index: interpret(name) for index, name in names.items()}
    if hemi is None and not any(meaning and meaning.hemi for meaning in meanings.values()):
        raise InputError(
            path,
            "neither its name nor the names of its labels give a side",
            "Add hemi-L or hemi-R to the file's name, or Left and Right to the names in dseg.tsv",
        )
    return meanings
