"""ASHS's labels, whose numbers depend on its atlas."""

from __future__ import annotations

from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.index import in_natural_order
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.importers.contract import LabelImporter
from hippo_bids.io.importers.label_files import identifiers, subject_folders
from hippo_bids.io.importers.label_names import Meaning
from hippo_bids.io.importers.label_tables import meanings_of, read_label_names

_ASHS_SIDES = ("left", "right")


class Ashs(LabelImporter):
    kind = "ashs"
    pattern = "{visit}/final/*_lfseg_corr_usegray.nii.gz"

    def labels_of(self, root: Path, visit: VisitId) -> ImportedLabels | None:
        ending = "lfseg_corr_usegray.nii.gz"
        candidates = [(folder, "*") for folder in subject_folders(root, visit)]
        candidates += [(root, identifier) for identifier in identifiers(visit)]
        for folder, identifier in candidates:
            found = [
                sorted(folder.glob(f"final/{identifier}_{side}_{ending}")) for side in _ASHS_SIDES
            ]
            if any(len(paths) > 1 for paths in found):
                raise InputError(folder / "final", "it has results for several ids", "Keep one")
            if images := tuple(path for paths in found for path in paths):
                break
        else:
            return None
        for parent in (folder / "final", folder, root):
            for pattern in (
                "snaplabels.txt",
                "snap/snaplabels.txt",
                "dseg.tsv",
                "*.label",
                "*labels*.txt",
            ):
                if tables := in_natural_order(parent.glob(pattern)):
                    return ImportedLabels(self.kind, root, images, (tables[0],) * len(images))
        raise InputError(
            images[0],
            "its numbers depend on the ASHS atlas, whose label file was not found",
            f"Copy snap/snaplabels.txt from the atlas into {root}",
        )

    def meanings(
        self, imported: ImportedLabels, position: int, notes: list[Note]
    ) -> tuple[dict[int, Meaning | None], str | None]:
        path = imported.images[position]
        hemi = "L" if "_left_lfseg" in path.name else "R"
        return meanings_of(path, read_label_names(imported.tables[position], notes), hemi), hemi
