"""The interface that the importer of every tool implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Grid
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.findings import Findings
from hippo_bids.io.bids.index import BidsName
from hippo_bids.io.bids.scans import ScanReader
from hippo_bids.io.bids.visit import ImportedLabels, Scan
from hippo_bids.io.importers.label_names import Meaning

Found = TypeVar("Found")


@dataclass(frozen=True, eq=False)
class Search:
    """What is known of a visit's raw data when a tool's folder is searched.

    With ``is_only_anatomy``, results that name no session can only be of this visit's
    structural scan, and with ``is_only_visit`` of any of its scans.
    ``reference`` is not yet known to the importers of labels, which help to choose it.
    ``all_images`` has the raw images that a filter leaves out too, and ``raw_dwi`` does not.
    """

    visit: VisitId
    raw: ScanReader
    t1w_session: str | None
    is_only_anatomy: bool
    is_only_visit: bool = False
    raw_dwi: Sequence[Path] = ()
    all_images: Sequence[Path] = ()
    reference: Scan | None = None

    @property
    def findings(self) -> Findings:
        return self.raw.findings


class Importer(ABC, Generic[Found]):
    """``kind`` is its name in ``--derivatives KIND=PATH``, and its module's."""

    kind: ClassVar[str]

    @abstractmethod
    def find(self, root: Path, search: Search) -> Found:
        """This visit's part of the folder, from names, headers and sidecars alone."""


class LabelImporter(Importer[tuple[ImportedLabels, str | None]]):
    """A tool that segments. ``pattern`` tells the user what was looked for."""

    pattern: ClassVar[str]
    advice_on_sessions: ClassVar[str] = ""

    @abstractmethod
    def labels_of(self, root: Path, visit: VisitId) -> ImportedLabels | None:
        """The images that are named for exactly this visit."""

    @abstractmethod
    def meanings(
        self, imported: ImportedLabels, position: int, notes: list[Note]
    ) -> tuple[dict[int, Meaning | None], str | None]:
        """The meaning of each number in one image (None for background), and the image's side."""

    def protocol(self, imported: ImportedLabels) -> str | None:
        """The tool's segmentation protocol. Volumes from different protocols cannot be pooled."""
        return BidsName.parse(imported.images[0]).entities.get("atlas")

    def input_grids(self, imported: ImportedLabels) -> list[Grid]:
        """The grid of the tool's input image, if the tool kept a copy."""
        return []

    def remarks(self, imported: ImportedLabels) -> list[Note]:
        return []

    def check_unnamed_labels(
        self, imported: ImportedLabels, position: int, numbers: Sequence[int]
    ) -> list[Note]:
        """Refuse numbers of an image that have no meaning, or say that they are left out."""
        table = imported.tables[position].name if imported.tables else "the tool's table"
        cause = f"it has labels that {table} does not name: {listing(list(map(str, numbers)))}"
        remedy = "Name each in the table; call one 'background' to drop it"
        raise InputError(imported.images[position], cause, remedy)

    def find(self, root: Path, search: Search) -> tuple[ImportedLabels, str | None]:
        """The labels, and the session whose images they are aligned with."""
        visit = search.visit
        for session in dict.fromkeys([visit.session, search.t1w_session]):
            if found := self.labels_of(root, VisitId(visit.subject, session)):
                return found, session
        expected = self.pattern.format(folder=visit.folder, visit=visit)
        if found := self.labels_of(root, VisitId(visit.subject)):
            if search.is_only_anatomy:
                return found, search.t1w_session
            cause = "it names no session, and the participant has images in several"
            remedy = f"Give labels for each session, as {expected}. {self.advice_on_sessions}"
            raise InputError(found.images[0], cause, remedy.strip())
        raise InputError(root, f"it has no {expected}", f"Check --derivatives {self.kind}=")
