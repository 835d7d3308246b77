"""Any tool's 3D maps in the reference's coordinates: perfusion, PET, relaxometry and the like."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy import ndimage

from hippo_bids.core.box import window_around
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array, Image, voxel_centres_mm
from hippo_bids.core.maps import ScalarMap, is_own_metric
from hippo_bids.core.notes import Note
from hippo_bids.core.regions import Segmentation
from hippo_bids.core.text import listing
from hippo_bids.core.visit_id import VisitId
from hippo_bids.imaging.resample import sample
from hippo_bids.io.bids.index import BidsName, Inheritance, list_folder, names_in
from hippo_bids.io.bids.visit import STRUCTURAL, ImportedMap, Scan
from hippo_bids.io.formats.headers import claims_template_space
from hippo_bids.io.formats.images import read_image
from hippo_bids.io.importers.contract import Importer, Search
from hippo_bids.io.importers.label_files import side_in_name

_METRIC_ENTITIES = ("model", "param", "trc", "desc")
_LABEL = re.compile("[A-Za-z0-9+]+")
_NOT_QUANTITIES = ("mask", "dseg")
# Tools' names for the space of the structural scan that they were given.
_STRUCTURAL_SPACES = ("anat", "native", "orig", "individual", "fsnative", "scanner")
_PADDING_MM = 6.0


class _LeftOutError(Exception):
    """Why a file is not used as a map. This need not be an error, since tools write many files."""


def _images_in(folder: Path) -> list[BidsName]:
    subfolders = sorted(name for name in list_folder(folder) if not name.startswith("ses-"))
    return [name for sub in subfolders for name in names_in(folder / sub) if name.is_image]


def _metric(name: BidsName) -> str:
    labels = [name.entities[key] for key in _METRIC_ENTITIES if key in name.entities]
    parts = [name.suffix.lower(), *labels]
    if not all(map(_LABEL.fullmatch, [*parts, name.entities.get("acq", "none")])):
        remedy = "Use only letters and digits in its suffix and labels, as in sub-01_desc-pvc_cbf"
        raise InputError(name.path, "its name gives no metric", remedy)
    if is_own_metric(metric := "_".join(parts)):
        cause = f"its metric would be {metric}, a name that hippo-bids reserves for its own results"
        raise InputError(name.path, cause, "Give it another suffix, or a desc- label")
    return metric


def _check_space(name: BidsName, reference: Scan) -> None:
    own = (reference.suffix, *(_STRUCTURAL_SPACES if reference.suffix in STRUCTURAL else ()))
    remedy = f"Give it in the world coordinates of {reference.path.name}"
    space = name.entities.get("space")
    if space is not None and space.removeprefix("crop").casefold() not in map(str.casefold, own):
        raise _LeftOutError(f"it is in space-{space}. {remedy}")
    if space is None and claims_template_space(name.path) > claims_template_space(reference.path):
        raise _LeftOutError(f"its header says that it is in a template's space. {remedy}")


def _unit(scan: Scan, notes: list[Note]) -> str:
    unit = scan.sidecar.get("Units")
    if isinstance(unit, str) and unit.strip():
        return " ".join(unit.split())
    if unit == 1:
        return "1"
    if unit not in (None, ""):
        raise InputError(scan.path, f"Units in its sidecar is {unit!r:.40}", "Give it as text")
    text = f"{scan.path.name} has no Units in a sidecar, so its unit is given as arbitrary."
    notes.append(Note("assumed", text))
    return "arbitrary"


def _describe(name: BidsName, root: Inheritance, reference: Scan, notes: list[Note]) -> ImportedMap:
    _check_space(name, reference)
    scan = root.scan(name.path, notes)
    if scan.volume_count > 1:
        raise _LeftOutError(
            f"it is 4D, with {scan.volume_count} volumes. Give each map as a 3D file"
        )
    return ImportedMap(scan, _metric(name), _unit(scan, notes), side_in_name(name.path))


def _one_of_each(maps: list[ImportedMap], search: Search) -> tuple[ImportedMap, ...]:
    """If several files give one metric, keep the one that names the reference's space, or none."""
    rivals: dict[tuple[str, str | None, str], list[ImportedMap]] = defaultdict(list)
    for item in maps:
        # File names in a template's space drop the underscores, and some file systems ignore case.
        name = re.sub("[_+]", "", item.metric).casefold()
        for hemi in item.sides:
            rivals[name, item.acq, hemi].append(item)
    dropped = set()
    for group in rivals.values():
        placed = [item for item in group if "space" in item.scan.entities] or group
        names = listing([item.scan.path.name for item in placed])
        if len(placed) > 1:
            cause = f"{names} would all give the metric {group[0].metric}"
            remedy = "Keep one, or distinguish them with desc- or acq-"
            search.findings.refuse("maps", InputError(group[0].scan.path.parent, cause, remedy))
            dropped |= set(group)
        for item in (item for item in group if item not in placed):
            search.findings.note(
                "skipped", f"{item.scan.path.name} is left out in favour of {names}."
            )
            dropped.add(item)
    return tuple(item for item in maps if item not in dropped)


class Maps(Importer[tuple[ImportedMap, ...]]):
    kind = "maps"

    def _names(self, root: Path, search: Search) -> list[BidsName]:
        visit, expected = search.visit, f"{search.visit.folder}/*/*.nii.gz"
        if names := _images_in(root / visit.folder):
            return names
        if names := _images_in(root / VisitId(visit.subject).folder):
            if search.is_only_visit:
                return names
            cause = "it names no session, and the participant has images in several"
            raise InputError(names[0].path, cause, f"Give maps for each session, as {expected}")
        if not any(root.glob("sub-*/*/*.nii*")) and not any(root.glob("sub-*/ses-*/*/*.nii*")):
            raise InputError(root, f"it has no {expected}", "Check --derivatives maps=")
        # A study often has PET or perfusion for only some of its people.
        text = f"{root} has no maps of this visit ({expected})."
        search.findings.note("warning", text, code="map-unusable")
        return []

    def find(self, root: Path, search: Search) -> tuple[ImportedMap, ...]:
        assert search.reference is not None
        findings, inheritance, maps, left_out = search.findings, Inheritance(root), [], []
        names = self._names(root, search)
        for name in names:
            if name.suffix in _NOT_QUANTITIES:
                findings.note("skipped", f"{name.path.name} holds labels, so it is not measured.")
                continue
            with findings.reading("maps"):
                try:
                    maps.append(_describe(name, inheritance, search.reference, findings.notes))
                except _LeftOutError as reason:
                    left_out.append(f"{name.path} is not measured: {reason}.")
        if maps:
            findings.notes += [Note("warning", text, code="map-unusable") for text in left_out]
        elif left_out:
            findings.problems += [("maps", text) for text in left_out]
        elif names and not findings.has_problem("maps"):
            raise InputError(names[0].path.parent, "it has only labels", "Give those as labels=")
        return _one_of_each(maps, search)


def _blank_background(values: Array) -> Array:
    """The zeros that reach the image's edge, also through NaN, as masks and slabs leave them."""
    blank = (values == 0) | np.isnan(values)
    pieces, _ = ndimage.label(np.pad(blank, 1, constant_values=True))
    return (pieces[1:-1, 1:-1, 1:-1] == pieces[0, 0, 0]) & (values == 0)


def read_map(
    item: ImportedMap, segmentations: Mapping[str, Segmentation], notes: list[Note]
) -> list[ScalarMap]:
    """Crop the map around each side that it covers, without resampling; NaN where unknown."""
    path, image = item.scan.path, read_image(item.scan.path, keep_gaps=True)
    values = image.data
    values[np.isinf(values)] = np.nan
    # In a probability or a binary map, zero is a value like any other.
    has_true_zeros = (
        item.scan.suffix == "probseg" or np.isin(values[~np.isnan(values)], (0, 1)).all()
    )
    blank = image.with_data(
        np.zeros(values.shape, bool) if has_true_zeros else _blank_background(values)
    )
    values[blank.data] = np.nan
    padding_mm, maps = max(_PADDING_MM, 2 * image.grid.voxel_size_mm.max()), []
    for hemi in (hemi for hemi in item.sides if hemi in segmentations):
        points_mm = voxel_centres_mm(segmentations[hemi].extent)
        if share := sample(blank, points_mm, order=0, fill=0).mean():
            text = (
                f"In {share:.1%} of this hippocampus, {path.name} has background zeros. They are "
                "treated as missing, and lower the coverage."
            )
            notes.append(Note("assumed", text, hemi))
        if np.isnan(sample(image, points_mm, order=0)).all():
            text = f"{path.name} has no value in this hippocampus."
            notes.append(Note("warning", text, hemi, code="outside-field-of-view"))
            continue
        box = image.crop(window_around(image.grid, points_mm, padding_mm))
        maps.append(
            ScalarMap(item.metric, item.unit, hemi, Image(box.data.copy(), box.affine), item.acq)
        )
    if not maps and set(item.sides) & set(segmentations):
        remedy = "Check that it is in the world coordinates of the reference image"
        raise InputError(path, "it has no value in either hippocampus", remedy)
    return maps
