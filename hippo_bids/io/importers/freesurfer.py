"""FreeSurfer's hippocampal subfields, or its aseg."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Grid
from hippo_bids.core.notes import Note
from hippo_bids.core.regions import FREESURFER_CA3_CAVEAT, WHOLE
from hippo_bids.core.text import listing
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.index import list_folder
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.formats.headers import read_header
from hippo_bids.io.importers.contract import LabelImporter, Search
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

# After the dash stands T1, T1-ID or ID, where ID is the name of an analysis with a second scan.
_SUBFIELDS = re.compile(r"[lr]h\.(hippo(?:Amyg|Sf)Labels(?:-[\w+-]+\.v\d+)?)\.mgz")
_T1_ALONE = (
    *(f"hippoAmygLabels{version}" for version in ("-T1.v22", "-T1.v21", "-T1.v20", "")),
    "hippoSfLabels-T1.v10",
)


def _side(path: Path) -> str | None:
    return {"lh.": "L", "rh.": "R"}.get(path.name[:3])


def _results(folder: Path) -> dict[str, tuple[Path, ...]]:
    """The images of each segmentation in ``mri``, by its name; the default first."""
    present = set(list_folder(folder))
    stems = sorted(match[1] for name in present if (match := _SUBFIELDS.fullmatch(name)))
    results = {
        stem: tuple(folder / name for name in names)
        for stem in (*_T1_ALONE, *stems)
        if (names := sorted(present & {f"lh.{stem}.mgz", f"rh.{stem}.mgz"}))
    }
    asegs = [name for name in ("aseg.mgz", "aseg.nii.gz", "aparc+aseg.mgz") if name in present]
    return results | ({"aseg": (folder / asegs[0],)} if asegs else {})


def _is_called(stem: str, name: str) -> bool:
    """hippoAmygLabels-T1-T2.v22 is also T1-T2.v22 and T1-T2. Without a dash, it is of the T1."""
    analysis = stem.partition("-")[2] or ("T1" if stem != "aseg" else stem)
    return name in (stem, analysis, analysis.partition(".")[0])


class FreeSurfer(LabelImporter):
    kind = "freesurfer"
    pattern = "{visit}/mri/[lr]h.hippo*Labels*.mgz or aseg.mgz"
    advice_on_sessions = (
        "fMRIPrep makes one such folder from the mean of all sessions, unless it is run with "
        "--subject-anatomical-reference sessionwise. By default that mean is in the space of the "
        "first session's T1w: to use it for every session, keep only that T1w, with a "
        '--bids-filter-file such as {"t1w": {"session": "1"}}'
    )

    def labels_of(self, root: Path, visit: VisitId) -> ImportedLabels | None:
        for parent in (root, root / "sourcedata/freesurfer", root / "freesurfer"):
            for folder in subject_folders(parent, visit):
                if results := _results(folder / "mri"):
                    return ImportedLabels(self.kind, root, next(iter(results.values())))
        return None

    def find(self, root: Path, search: Search) -> tuple[ImportedLabels, str | None]:
        found, session = super().find(root, search)
        folder, wanted = found.images[0].parent, search.raw.options.freesurfer_labels
        results = _results(folder)
        chosen = next((stem for stem in results if not wanted or _is_called(stem, wanted)), None)
        if chosen is None:
            remedy = f"Choose --freesurfer-labels from {listing(list(results), len(results))}"
            raise InputError(folder, f"it has no segmentation called {wanted}", remedy)
        if others := [stem for stem in results if stem not in (chosen, "aseg")]:
            text = (
                f"Of FreeSurfer's segmentations, {chosen} is used, and not {listing(others)}; use "
                "--freesurfer-labels to choose another."
            )
            search.findings.note("info" if wanted else "assumed", text)
        return replace(found, images=results[chosen]), session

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
        path, protocol = imported.images[0], self.protocol(imported)
        if protocol.startswith("hippoAmyg"):
            return [Note("warning", FREESURFER_CA3_CAVEAT, code="labels-ca2-in-ca3")]
        if protocol != "aseg":
            return []
        state = "are not used" if len(_results(path.parent)) > 1 else "were not found"
        text = (
            f"FreeSurfer's subfields {state}, so {path.name} gives the whole hippocampus alone. "
            "Do not pool its volumes with those derived from the subfields."
        )
        return [Note("assumed", text)]

    def check_unnamed_labels(
        self, imported: ImportedLabels, position: int, numbers: Sequence[int]
    ) -> list[Note]:
        """An aseg has the rest of the brain too, and a side's image has the amygdala."""
        path = imported.images[position]
        unknown = [str(number) for number in numbers if number < _FIRST_AMYGDALA_LABEL]
        text = f"Unknown labels of {path.name} were left out: {listing(unknown)}."
        return [Note("warning", text, code="labels-unknown")] if _side(path) and unknown else []
