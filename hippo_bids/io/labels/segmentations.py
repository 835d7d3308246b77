"""Imported label images as one segmentation per side."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array, Image
from hippo_bids.core.notes import Note
from hippo_bids.core.regions import HEMISPHERES, WHOLE, Segmentation
from hippo_bids.core.text import listing
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.formats.images import read_label_image
from hippo_bids.io.formats.limits import MAX_REGIONS_PER_SIDE
from hippo_bids.io.importers.label_names import Meaning
from hippo_bids.io.labels.checks import check_lone_side, check_overlap, check_pair
from hippo_bids.io.labels.sources import LABEL_IMPORTERS

_PADDING_MM = 3.0
_LARGEST_HIPPOCAMPUS_MM3 = 12_000.0


def _crop(image: Image, keep: Array) -> Image:
    """The kept voxels in RAS order, with a background margin even at the image's edge."""
    image = image.with_data(np.where(keep, image.data, 0)).canonical()
    spans = [np.flatnonzero(image.data.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    tight = image.crop(tuple(slice(int(span[0]), int(span[-1]) + 1) for span in spans))
    return tight.padded(np.ceil(_PADDING_MM / image.grid.voxel_size_mm - 1e-3).astype(int))


def _meanings_by_side(
    imported: ImportedLabels, position: int, image: Image, notes: list[Note]
) -> dict[str, dict[int, Meaning]]:
    """The meanings of the numbers that occur in the image."""
    path = imported.images[position]
    tool = LABEL_IMPORTERS[imported.kind]
    meanings, file_hemi = tool.meanings(imported, position, [])
    present = [int(index) for index in np.unique(image.data[image.data > 0])]
    if unnamed := [index for index in present if index not in meanings]:
        notes += tool.check_unnamed_labels(imported, position, unnamed)

    sides: dict[str, dict[int, Meaning]] = {}
    sideless = []
    for index in present:
        if (meaning := meanings.get(index)) is None:
            continue
        if file_hemi and meaning.hemi not in (None, file_hemi):
            cause = f"its name says side {file_hemi}, but that of label {index} says {meaning.hemi}"
            raise InputError(path, cause, "Correct one of the two")
        if hemi := file_hemi or meaning.hemi:
            sides.setdefault(hemi, {})[index] = meaning
        elif meaning.in_whole:
            cause = f"label {index} ({meaning.region}) has no side"
            raise InputError(path, cause, "Add Left or Right to its name")
        else:
            sideless.append(meaning.region)
    if sideless:
        notes.append(Note("skipped", f"Labels of {path.name} without a side: {listing(sideless)}."))
    return sides


def _segmentation(
    path: Path, hemi: str, image: Image, meanings: Mapping[int, Meaning], notes: list[Note]
) -> Segmentation:
    if len(meanings) > MAX_REGIONS_PER_SIDE:
        cause = (
            f"it has {len(meanings)} labels on one side, above the limit of {MAX_REGIONS_PER_SIDE}"
        )
        raise InputError(path, cause, "Keep those of the hippocampus and its neighbours")
    labels = _crop(image, np.isin(image.data, list(meanings)))
    # If one label is called hippocampus, unknown names are other structures. Otherwise they are its
    # parts.
    has_whole = any(meaning.region == WHOLE for meaning in meanings.values())
    inside = [
        i for i, m in meanings.items() if m.in_whole or (m.in_whole is None and not has_whole)
    ]
    if not inside:
        found = listing([meaning.region for meaning in meanings.values()])
        cause = f"none of its labels of side {hemi} ({found}) is part of the hippocampus"
        raise InputError(path, cause, "Check the names of the labels")
    if guessed := [meanings[index].region for index in inside if not meanings[index].in_whole]:
        text = f"These labels are assumed to be part of the hippocampus: {listing(guessed, 30)}."
        # In an atlas that names neighbours too, an unknown name may well be one more.
        if any(meaning.in_whole is False for meaning in meanings.values()):
            remedy = "If one is not, name it 'background' in the table."
            notes.append(Note("warning", f"{text} {remedy}", hemi, code="labels-unknown"))
        else:
            notes.append(Note("assumed", text, hemi))
    if outside := [meaning.region for index, meaning in meanings.items() if index not in inside]:
        text = f"These labels do not count towards the whole hippocampus: {listing(outside, 30)}."
        notes.append(Note("info", text, hemi))

    parts = None
    if all(meanings[index].part for index in inside):
        parts = labels.with_data(np.zeros(labels.data.shape, np.uint8))
        for index in inside:
            parts.data[labels.data == index] = meanings[index].part
    names = {
        index: meaning.region for index, meaning in meanings.items() if meaning.region != WHOLE
    }
    named = np.where(np.isin(labels.data, list(names)), labels.data, 0)
    mask = labels.with_data(np.isin(labels.data, inside))
    volume_mm3 = np.count_nonzero(mask.data) * mask.grid.voxel_volume_mm3
    if 0 < len(guessed) < len(inside) and volume_mm3 > _LARGEST_HIPPOCAMPUS_MM3:
        cause = f"with {listing(guessed)}, hippocampus {hemi} would measure {volume_mm3:.0f} mm³"
        raise InputError(path, cause, "Name the labels that are not part of it 'background'")
    return Segmentation(hemi, mask, labels.with_data(named), names, parts)


def load_labels(
    imported: ImportedLabels, reference: Image, t2w_to_reference: Array | None = None
) -> tuple[dict[str, Segmentation], list[Note]]:
    """Each side's labels, cropped at their own resolution and checked against the reference.

    ``t2w_to_reference`` is the rigid world transform for labels that were drawn on the T2w.
    """
    if reference.data.ndim == 4:
        reference = reference.with_data(reference.data[..., 0])
    notes: list[Note] = []
    if imported.drawn_on_t2w and t2w_to_reference is None:
        text = (
            "The labels were drawn on the T2w, and are placed by its scanner coordinates: "
            "any head motion between the T2w and the T1w misplaces them."
        )
        notes.append(Note("warning", text, code="labels-placed-by-header"))
    segmentations: dict[str, Segmentation] = {}
    is_named_hippocampus = False
    for position, path in enumerate(imported.images):
        image = read_label_image(path)
        if imported.drawn_on_t2w and t2w_to_reference is not None:
            image = Image(image.data, t2w_to_reference @ image.affine)
        for hemi, meanings in _meanings_by_side(imported, position, image, notes).items():
            segmentations[hemi] = _segmentation(path, hemi, image, meanings, notes)
            notes += check_overlap(path, hemi, segmentations[hemi].mask, reference)
            is_named_hippocampus |= any(meaning.in_whole for meaning in meanings.values())
    masks = {hemi: segmentation.mask for hemi, segmentation in segmentations.items()}
    path = imported.images[0]
    if not masks:
        raise InputError(path, "it has no labelled voxel of a hippocampus", "Segment it again")
    if len(masks) == 2:
        check_pair(path, masks)
    else:
        ((hemi, mask),) = masks.items()
        if is_named_hippocampus:
            check_lone_side(path, hemi, mask, reference)
        notes.append(
            Note("warning", f"The imported labels have only side {hemi}.", code="labels-one-side")
        )
    return {hemi: segmentations[hemi] for hemi in HEMISPHERES if hemi in masks}, notes
