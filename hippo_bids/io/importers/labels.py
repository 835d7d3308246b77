"""Any BIDS-Derivatives folder of label images with a dseg.tsv."""

from __future__ import annotations

from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.index import Inheritance
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.importers.contract import LabelImporter
from hippo_bids.io.importers.label_files import (
    native_segmentations,
    one_per_side,
    preferred,
    side_in_name,
)
from hippo_bids.io.importers.label_names import Meaning
from hippo_bids.io.importers.label_tables import meanings_of, read_label_names


class Labels(LabelImporter):
    kind = "labels"
    pattern = "{folder}/anat/*_dseg.nii.gz"

    def labels_of(self, root: Path, visit: VisitId) -> ImportedLabels | None:
        names = native_segmentations(root / visit.folder / "anat")
        names = preferred(names, "desc", ["subfields"])
        images = one_per_side(preferred(names, "space", [None, "T1w"]))
        if not images:
            return None
        tables = []
        for image in images:
            if not (found := Inheritance(root).files(image, ".tsv")):
                remedy = f"Add {root / 'dseg.tsv'} with the columns index and name"
                raise InputError(image, "no dseg.tsv names its labels", remedy)
            tables.append(found[-1])
        return ImportedLabels(self.kind, root, images, tuple(tables))

    def meanings(
        self, imported: ImportedLabels, position: int, notes: list[Note]
    ) -> tuple[dict[int, Meaning | None], str | None]:
        path = imported.images[position]
        hemi = side_in_name(path)
        return meanings_of(path, read_label_names(imported.tables[position], notes), hemi), hemi
