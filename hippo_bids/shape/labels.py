"""Checks that a label is suitable for the shape model."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.notes import Code, Note
from hippo_bids.core.regions import is_cut_by
from hippo_bids.imaging.mesh import ShapeError

_VOLUME_RANGE_MM3 = (300.0, 10_000.0)
_LEAST_ELONGATION = 1.3
_LEAST_MAIN_SHARE = 0.6
_FLAGGED_MAIN_SHARE = 0.95
_END_DEPTH_MM = 1.0
# The largest accepted area of an end slice, relative to the largest slice. Complete hippocampi
# reach about 0.5; the stricter limit applies to short labels.
_END_SHARE, _SHORT_END_SHARE = 0.6, 0.3
_SHORT_MM = 29.0


def _cropped(mask: Image) -> Image:
    mask = mask.canonical()
    inside = np.nan_to_num(mask.data) != 0
    if not inside.any():
        raise ShapeError("the label is empty")
    return mask.with_data(inside).crop(ndimage.find_objects(inside.view(np.uint8))[0]).padded(2)


def close_gaps(mask: Image, radius_mm: float) -> Image:
    """Fill cavities and apply a morphological closing; a radius of 0 only crops the mask."""
    label = _cropped(mask)
    if radius_mm == 0:
        return label
    voxel_mm = label.grid.voxel_size_mm
    label = label.padded(int(radius_mm / voxel_mm.min()))
    grown = ndimage.distance_transform_edt(~label.data, voxel_mm) <= radius_mm
    depths_mm = ndimage.distance_transform_edt(ndimage.binary_fill_holes(grown), voxel_mm)
    return label.with_data(depths_mm > radius_mm)


def _main_piece(label: Image) -> tuple[Array, float]:
    """The largest connected piece, and its fraction of the voxels."""
    pieces = ndimage.label(label.data, np.ones((3, 3, 3)))[0]
    sizes = np.bincount(pieces.ravel())[1:]
    return pieces == 1 + sizes.argmax(), float(sizes.max() / sizes.sum())


def usable_label(mask: Image) -> Image:
    """The largest component, cropped and in RAS order. Raises `ShapeError` if it is implausible."""
    label = _cropped(mask)
    main, share = _main_piece(label)
    if share < _LEAST_MAIN_SHARE:
        raise ShapeError(f"the label is fragmented, and its largest piece holds only {share:.0%}")
    volume_mm3 = main.sum() * label.grid.voxel_volume_mm3
    smallest, largest = _VOLUME_RANGE_MM3
    if not smallest <= volume_mm3 <= largest:
        raise ShapeError(
            f"the label's {volume_mm3:.0f} mm³ cannot be a hippocampus "
            f"({smallest:.0f} to {largest:.0f} mm³ are accepted)"
        )
    _, across, along = np.linalg.eigvalsh(np.cov(label.grid.to_world(np.argwhere(main)).T))
    if along < _LEAST_ELONGATION**2 * across:
        raise ShapeError("the label has no long axis, so it cannot be a whole hippocampus")
    return label.with_data(main)


def _ends_bluntly(label: Image) -> bool:
    """Whether an end slice along the long axis is so large that the label seems truncated."""
    indices = np.argwhere(label.data)
    indices -= indices.min(axis=0)
    voxel_mm = label.grid.voxel_size_mm
    spread_mm = indices.std(axis=0) * voxel_mm
    is_short = (indices.max(axis=0) * voxel_mm).max() < _SHORT_MM
    for axis in np.flatnonzero(spread_mm > 0.75 * spread_mm.max()):
        areas = np.bincount(indices[:, axis])
        depth = max(1, round(_END_DEPTH_MM / voxel_mm[axis]))
        share = max(areas[:depth].max(), areas[-depth:].max()) / areas.max()
        # Thick slices make every end look blunt.
        allowed = (_SHORT_END_SHARE if is_short else _END_SHARE) * max(1, voxel_mm[axis]) ** 0.35
        if share > allowed:
            return True
    return False


def check_label(mask: Image, hemi: str, field_of_view: Grid | None = None) -> list[Note]:
    """Flags for a label that is in pieces or cut off."""
    label = _cropped(mask)
    main, share = _main_piece(label)
    label = label.with_data(main)
    problems: dict[str, Code] = {}
    if share < _FLAGGED_MAIN_SHARE:
        text = f"is fragmented: the model describes only its largest piece ({share:.0%})"
        problems[text] = "label-malformed"
    if field_of_view is not None and is_cut_by(label, field_of_view):
        problems["reaches the edge of the image and is probably cut off"] = "label-cut"
    elif _ends_bluntly(label):
        problems["ends in a broad flat face and is probably cut off"] = "label-malformed"
    advice = "Its lamellae and unfolded maps may not match other people's; check the segmentation."
    return [
        Note("flag", f"The label {problem}. {advice}", hemi, code=code)
        for problem, code in problems.items()
    ]
