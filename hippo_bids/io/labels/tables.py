"""The meaning of each number in an imported label image."""

from __future__ import annotations

import re
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.core.regions import SUBFIELDS, WHOLE
from hippo_bids.io.bids.index import BidsName
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.formats.limits import MAX_LABELS
from hippo_bids.io.formats.tables import is_missing, read_table
from hippo_bids.io.formats.text import parse_number, read_text
from hippo_bids.io.labels.names import Meaning, interpret

_HEAD, _BODY, _TAIL = 1, 2, 3
_ASEG = {17: Meaning(WHOLE, "L", in_whole=True), 53: Meaning(WHOLE, "R", in_whole=True)}
_FREESURFER_6 = {204: "presubiculum", 205: "Sub", 206: "CA1", 208: "CA2/3", 209: "CA4", 210: "DG"}
# The number of the head; the body's is the next.
_FREESURFER_7 = {233: "presubiculum", 235: "Sub", 237: "CA1", 239: "CA3", 241: "CA4", 243: "DG"}
_FREESURFER = {
    203: Meaning("parasubiculum", part=_HEAD, in_whole=True),
    211: Meaning("HATA", part=_HEAD, in_whole=True),
    212: Meaning("fimbria", part=_BODY, in_whole=True),
    215: Meaning("fissure", in_whole=False),
    226: Meaning("tail", part=_TAIL, in_whole=True),
    **{
        index: Meaning(region, in_whole=True)
        for index, region in (_FREESURFER_6 | {214: "molecular_layer"}).items()
    },
    **{
        index + offset: Meaning(region, part=part, in_whole=True)
        for index, region in (_FREESURFER_7 | {245: "molecular_layer"}).items()
        for offset, part in enumerate((_HEAD, _BODY))
    },
}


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


def _side_of_file(kind: str, path: Path) -> str | None:
    if kind == "freesurfer":
        return {"lh.": "L", "rh.": "R"}.get(path.name[:3])
    if kind == "ashs":
        return "L" if "_left_lfseg" in path.name else "R"
    hemi = BidsName.parse(path).entities.get("hemi")
    if hemi not in (None, "L", "R"):
        raise InputError(path, f"hemi-{hemi} is not a side", "Write hemi-L or hemi-R")
    return hemi


def label_protocol(imported: ImportedLabels) -> str | None:
    """Which of a tool's ways of drawing the labels this is; their volumes cannot be pooled."""
    path = imported.images[0]
    if imported.kind == "freesurfer":
        return path.name[3:].removesuffix(".mgz") if _side_of_file(imported.kind, path) else "aseg"
    return BidsName.parse(path).entities.get("atlas")


def label_meanings(
    imported: ImportedLabels, position: int, notes: list[Note]
) -> tuple[dict[int, Meaning | None], str | None]:
    """The meanings for one of the images, None for background, and the side in its file name."""
    path = imported.images[position]
    hemi = _side_of_file(imported.kind, path)
    if imported.kind == "freesurfer":
        return dict(_FREESURFER if hemi else _ASEG), hemi
    if imported.tables:
        names = read_label_names(imported.tables[position], notes)
    elif BidsName.parse(path).entities.get("atlas") in (None, "bigbrain", "multihist7"):
        names = SUBFIELDS | {8: "Cyst"}
    else:
        remedy = f"Copy HippUnfold's desc-subfields_atlas-*_dseg.tsv into {imported.root}"
        raise InputError(path, "no table names the labels of this atlas", remedy)
    meanings = {index: interpret(name) for index, name in names.items()}
    if hemi is None and not any(meaning and meaning.hemi for meaning in meanings.values()):
        raise InputError(
            path,
            "neither its name nor the names of its labels give a side",
            "Add hemi-L or hemi-R to the file's name, or Left and Right to the names in dseg.tsv",
        )
    return meanings, hemi
