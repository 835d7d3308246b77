"""FreeSurfer's hippocampal subfields, or its aseg."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Grid
from hippo_bids.core.notes import Note
from hippo_bids.core.regions import WHOLE
from hippo_bids.core.text import listing
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.index import list_folder
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.formats.headers import read_header
from hippo_bids.io.importers.contract import LabelImporter
from hippo_bids.io.importers.label_files import subject_folders
from hippo_bids.io.importers.label_names import Meaning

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

_FIRST_AMYGDALA_LABEL = 7000

# Also the runs with a second scan, whose name stands after the T1.
_OTHER_RELEASE = re.compile(r"[lr]h\.hippo(Amyg|Sf)Labels-[\w-]+\.v\d+\.mgz")


def _side(path: Path) -> str | None:
    return {"lh.": "L", "rh.": "R"}.get(path.name[:3])


class FreeSurfer(LabelImporter):
    kind = "freesurfer"
    pattern = "{visit}/mri/[lr]h.hippo*Labels*.mgz or aseg.mgz"

    def labels_of(self, root: Path, visit: VisitId) -> ImportedLabels | None:
        for folder in subject_folders(root, visit):
            present = set(list_folder(folder / "mri"))
            for stem in (
                *(f"hippoAmygLabels{version}" for version in ("-T1.v22", "-T1.v21", "-T1.v20", "")),
                "hippoSfLabels-T1.v10",
                *sorted(name[3:-4] for name in present if _OTHER_RELEASE.fullmatch(name)),
            ):
                if names := sorted(present & {f"lh.{stem}.mgz", f"rh.{stem}.mgz"}):
                    return ImportedLabels(self.kind, root, tuple(folder / "mri" / n for n in names))
            for name in ("aseg.mgz", "aseg.nii.gz", "aparc+aseg.mgz"):
                if name in present:
                    return ImportedLabels(self.kind, root, (folder / "mri" / name,))
        return None

    def meanings(
        self, imported: ImportedLabels, position: int, notes: list[Note]
    ) -> tuple[dict[int, Meaning | None], str | None]:
        hemi = _side(imported.images[position])
        return dict(_FREESURFER if hemi else _ASEG), hemi

    def protocol(self, imported: ImportedLabels) -> str:
        path = imported.images[0]
        return path.name[3:].removesuffix(".mgz") if _side(path) else "aseg"

    def input_grids(self, imported: ImportedLabels) -> list[Grid]:
        with suppress(InputError):  # it only helps to choose among several T1w protocols
            return [read_header(imported.images[0].with_name("rawavg.mgz"))[0]]
        return []

    def remarks(self, imported: ImportedLabels) -> list[Note]:
        text = (
            f"FreeSurfer's subfields were not found, so {imported.images[0].name} gives the "
            "whole hippocampus alone. Do not pool its volumes with those of the subfields."
        )
        return [Note("assumed", text)] if self.protocol(imported) == "aseg" else []

    def judge_unnamed(
        self, imported: ImportedLabels, position: int, numbers: Sequence[int]
    ) -> list[Note]:
        """An aseg has the rest of the brain too, and a side's image has the amygdala."""
        path = imported.images[position]
        unknown = [str(number) for number in numbers if number < _FIRST_AMYGDALA_LABEL]
        text = f"Unknown labels of {path.name} were left out: {listing(unknown)}."
        return [Note("warning", text, code="labels-unknown")] if _side(path) and unknown else []
