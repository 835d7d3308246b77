"""The record of a visit's run: all that its report needs, kept beside the derivatives."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from hippo_bids import __version__
from hippo_bids.core.notes import Note
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.derivatives.names import record_name
from hippo_bids.io.derivatives.versions import FORMAT_VERSION, note_code
from hippo_bids.io.formats.atomic import write_json


@dataclass(frozen=True)
class FigureRecord:
    """``caption`` says what a good result looks like; ``path`` is relative to the output folder.

    ``frames`` name the equal parts, from the top down, of a figure to flicker. ``glance`` is the
    thumbnail for a list of visits: left, top, width and height in pixels.
    """

    title: str
    caption: str
    path: str
    frames: Sequence[str] = ()
    glance: Sequence[int] = ()


@dataclass
class StageRecord:
    """``citations`` has the ``references`` of each sentence of ``methods``."""

    name: str
    title: str
    ran: bool = False
    notes: list[Note] = field(default_factory=list)
    figures: list[FigureRecord] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    references: list[str] = field(default_factory=list)
    citations: dict[str, list[str]] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    quality: dict[str, float] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)

    @property
    def failed(self) -> bool:
        return any(note.level == "error" for note in self.notes)

    def absorb(self, part: StageRecord) -> None:
        """Merge the record of one of the stage's steps into this one."""
        self.notes[:] = dict.fromkeys([*self.notes, *part.notes])
        self.figures += part.figures
        self.methods = list(dict.fromkeys([*self.methods, *part.methods]))
        self.references += part.references
        self.citations |= part.citations
        self.parameters |= part.parameters
        self.quality |= part.quality


@dataclass(frozen=True)
class VisitRecord:
    visit: VisitId
    stages: list[StageRecord]
    borrows_t1w: bool = False
    version: str = __version__
    format_version: int = FORMAT_VERSION

    def notes(self, *levels: str) -> list[tuple[StageRecord, Note]]:
        return [(s, note) for s in self.stages for note in s.notes if note.level in levels]


def write_record(output_dir: Path, record: VisitRecord) -> None:
    write_json(output_dir / record_name(record.visit), asdict(record))


def read_record(path: Path) -> VisitRecord:
    content = json.loads(path.read_text(encoding="utf-8"))
    for stage in content["stages"]:
        stage["notes"] = [Note(**note | {"code": note_code(note)}) for note in stage["notes"]]
        stage["figures"] = [FigureRecord(**figure) for figure in stage["figures"]]
    content["stages"] = [StageRecord(**stage) for stage in content["stages"]]
    return VisitRecord(**content | {"visit": VisitId(**content["visit"])})


def read_records(output_dir: Path, subject: str) -> list[VisitRecord]:
    """The records of every finished visit of one participant."""
    paths = (output_dir / f"sub-{subject}").glob("**/log/sub-*_record.json")
    return [read_record(path) for path in sorted(paths)]
