"""Finding a visit's label images in the folders of other tools."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Grid
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.findings import Findings
from hippo_bids.io.bids.index import BidsName, Inheritance, in_natural_order, list_folder, names_in
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.formats.headers import read_header
from hippo_bids.io.formats.text import listing
from hippo_bids.io.labels.tables import label_meanings, label_protocol
from hippo_bids.settings.general import InputOptions

_TEMPLATE_SPACES = ("MNI", "ICBM", "IXI", "OASIS", "NKI", "UNC", "Talairach", "fsaverage", "fsLR")
_OWN_SPACES = ("corobl", "unfold", "ACPC")
_ASHS_SIDES = ("left", "right")
# Also the runs with a second scan, whose name stands after the T1.
_OTHER_RELEASE = re.compile(r"[lr]h\.hippo(Amyg|Sf)Labels-[\w-]+\.v\d+\.mgz")


@dataclass(frozen=True)
class Imports:
    """``session`` is the one whose T1w and labels serve the visit.

    ``grids`` are the labels', and that of the tool's input if it kept one.
    """

    session: str | None
    labels: ImportedLabels | None = None
    hippunfold: ImportedLabels | None = None
    grids: tuple[Grid, ...] = ()


def _preferred(names: list[BidsName], entity: str, values: Sequence[str | None]) -> list[BidsName]:
    """Those with the first of the values that occurs; all if none does."""
    for value in values:
        if chosen := [name for name in names if name.entities.get(entity) == value]:
            return chosen
    return names


def _one_a_side(names: list[BidsName]) -> tuple[Path, ...]:
    sides = [name.entities.get("hemi") for name in names]
    if len(set(sides)) < len(sides) or (None in sides and len(sides) > 1):
        raise InputError(
            names[0].path.parent,
            f"it has several segmentations: {listing([name.path.name for name in names])}",
            "Give a folder with one for both sides, or one for each side",
        )
    return tuple(name.path for name in names)


def _native_segmentations(folder: Path) -> list[BidsName]:
    names = [name for name in names_in(folder) if name.suffix == "dseg" and name.is_image]
    foreign = _TEMPLATE_SPACES + _OWN_SPACES
    native = [name for name in names if not name.entities.get("space", "").startswith(foreign)]
    if names and not native:
        cause = f"it is in space-{names[0].entities['space']}, not in that of the raw images"
        raise InputError(names[0].path, cause, "Give labels in the participant's own space")
    return native


def _find_labels(root: Path, visit: VisitId) -> ImportedLabels | None:
    names = _native_segmentations(root / visit.folder / "anat")
    names = _preferred(names, "desc", ["subfields"])
    images = _one_a_side(_preferred(names, "space", [None, "T1w"]))
    if not images:
        return None
    tables = []
    for image in images:
        if not (found := Inheritance(root).files(image, ".tsv")):
            remedy = f"Add {root / 'dseg.tsv'} with the columns index and name"
            raise InputError(image, "no dseg.tsv names its labels", remedy)
        tables.append(found[-1])
    return ImportedLabels("labels", root, images, tuple(tables))


def _find_hippunfold(root: Path, visit: VisitId) -> ImportedLabels | None:
    root = root / "hippunfold" if (root / "hippunfold" / visit.folder).is_dir() else root
    folder = root / visit.folder
    names = [
        name
        for name in _native_segmentations(folder / "anat")
        if name.entities.get("desc") == "subfields" and name.entities.get("label", "hipp") == "hipp"
    ]
    names = _preferred(names, "space", ["cropT1w", "T1w", "cropT2w", "T2w"])
    names = _preferred(names, "atlas", ["multihist7", "bigbrain"])
    if not names:
        return None
    tables = [
        name.path
        for name in names_in(root)
        if (name.suffix, name.extension) == ("dseg", ".tsv")
        and name.entities.get("desc") == "subfields"
        and name.entities.get("atlas") == names[0].entities.get("atlas")
    ]
    surfaces = [
        name.path
        for subfolder in ("surf", "metric")
        for name in names_in(folder / subfolder)
        if name.extension.endswith(".gii")
    ]
    images = _one_a_side(names)
    return ImportedLabels("hippunfold", root, images, tuple(tables[:1] * len(images)), (*surfaces,))


def _identifiers(visit: VisitId) -> tuple[str, str]:
    """What a tool that knows nothing of BIDS may have been told to call a visit."""
    return str(visit), visit.subject + (f"_{visit.session}" if visit.session else "")


def _subject_folders(root: Path, visit: VisitId) -> list[Path]:
    folders = [root / visit.folder, *(root / name for name in _identifiers(visit))]
    return [*folders, root] if root.name in _identifiers(visit) else folders


def _find_freesurfer(root: Path, visit: VisitId) -> ImportedLabels | None:
    for folder in _subject_folders(root, visit):
        present = set(list_folder(folder / "mri"))
        for stem in (
            *(f"hippoAmygLabels{version}" for version in ("-T1.v22", "-T1.v21", "-T1.v20", "")),
            "hippoSfLabels-T1.v10",
            *sorted(name[3:-4] for name in present if _OTHER_RELEASE.fullmatch(name)),
        ):
            if names := sorted(present & {f"lh.{stem}.mgz", f"rh.{stem}.mgz"}):
                return ImportedLabels("freesurfer", root, tuple(folder / "mri" / n for n in names))
        for name in ("aseg.mgz", "aseg.nii.gz", "aparc+aseg.mgz"):
            if name in present:
                return ImportedLabels("freesurfer", root, (folder / "mri" / name,))
    return None


def _find_ashs(root: Path, visit: VisitId) -> ImportedLabels | None:
    ending = "lfseg_corr_usegray.nii.gz"
    candidates = [(folder, "*") for folder in _subject_folders(root, visit)]
    candidates += [(root, identifier) for identifier in _identifiers(visit)]
    for folder, identifier in candidates:
        found = [sorted(folder.glob(f"final/{identifier}_{side}_{ending}")) for side in _ASHS_SIDES]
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
                return ImportedLabels("ashs", root, images, (tables[0],) * len(images))
    raise InputError(
        images[0],
        "its numbers depend on the ASHS atlas, whose label file was not found",
        f"Copy snap/snaplabels.txt from the atlas into {root}",
    )


_Finder = Callable[[Path, VisitId], ImportedLabels | None]
# In order of precedence, each with what it looks for.
_SOURCES: dict[str, tuple[_Finder, str]] = {
    "labels": (_find_labels, "{folder}/anat/*_dseg.nii.gz"),
    "ashs": (_find_ashs, "{visit}/final/*_lfseg_corr_usegray.nii.gz"),
    "freesurfer": (_find_freesurfer, "{visit}/mri/[lr]h.hippo*Labels*.mgz or aseg.mgz"),
    # Last, since beside another source it still gives its surfaces.
    "hippunfold": (_find_hippunfold, "{folder}/anat/*_desc-subfields*_dseg.nii.gz"),
}


def _locate(
    kind: str, root: Path, visit: VisitId, t1w_session: str | None, is_only_anatomy: bool
) -> tuple[ImportedLabels, str | None]:
    """The labels, and the session whose images they are aligned with."""
    finder, pattern = _SOURCES[kind]
    for session in dict.fromkeys([visit.session, t1w_session]):
        if found := finder(root, VisitId(visit.subject, session)):
            return found, session
    expected = pattern.format(folder=visit.folder, visit=visit)
    if found := finder(root, VisitId(visit.subject)):
        if is_only_anatomy:
            return found, t1w_session
        cause = "it names no session, and the participant has images in several"
        raise InputError(found.images[0], cause, f"Give labels for each session, as {expected}")
    raise InputError(root, f"it has no {expected}", f"Check --derivatives {kind}=")


def find_imports(
    options: InputOptions,
    visit: VisitId,
    t1w_session: str | None,
    is_only_anatomy: bool,
    findings: Findings,
) -> Imports:
    """Find the imported labels, and check their headers and tables.

    Labels without a session are accepted if ``is_only_anatomy``: one session can be meant.
    """
    found: dict[str, tuple[ImportedLabels, str | None]] = {}
    roots = {kind: root for kind in _SOURCES if (root := options.derivative(kind))}
    for kind, root in roots.items():
        with findings.reading("labels"):
            found[kind] = _locate(kind, root, visit, t1w_session, is_only_anatomy)
    if not roots or findings.has_problem("labels"):
        return Imports(t1w_session)
    labels, session = next(iter(found.values()))
    if len(found) > 1:
        findings.note("info", f"Of {' and '.join(found)}, {labels.kind}= gives the regions.")
    grids = []
    for position, image in enumerate(labels.images):
        with findings.reading("labels"):
            grids.append(read_header(image, findings.notes)[0])
            label_meanings(labels, position, findings.notes)
    if labels.kind == "freesurfer":
        with suppress(InputError):  # it only helps to choose among several T1w protocols
            grids.append(read_header(labels.images[0].with_name("rawavg.mgz"))[0])
        if label_protocol(labels) == "aseg":
            findings.note(
                "assumed",
                f"FreeSurfer's subfields were not found, so {labels.images[0].name} gives the "
                "whole hippocampus alone. Do not pool its volumes with those of the subfields.",
            )
    hippunfold = found["hippunfold"][0] if "hippunfold" in found else None
    return Imports(session, labels, hippunfold, tuple(grids))
