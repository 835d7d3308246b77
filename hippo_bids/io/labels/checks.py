"""Whether imported labels lie on the participant's image, and on the side that they claim."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array, Image, centroid_mm
from hippo_bids.core.notes import Note
from hippo_bids.core.regions import SIDE_NAMES
from hippo_bids.imaging.downsample import Reducer
from hippo_bids.imaging.resample import sample

_SIDE_REMEDY = "Correct the side in the names, or the orientation in the image's header"
_MOST_POINTS = 20_000
_SIGNAL_FRACTION = 0.04
_TISSUE_FRACTION = 0.15
_HEAD_WIDTH_MM = (105.0, 220.0)
_HIPPOCAMPUS_MM3 = (1000.0, 8000.0)
# A hippocampus lies 20 to 35 mm from the midline.
_OFF_MIDLINE_MM = 12.0


def _points_mm(mask: Image) -> Array:
    indices = np.argwhere(mask.canonical().data)
    return mask.canonical().grid.to_world(indices[:: len(indices) // _MOST_POINTS + 1])


def _coarse(reference: Image) -> Image:
    """About 64 voxels along each axis."""
    reference = reference.canonical()
    reducer = Reducer(reference.grid, reference.grid.voxel_size_mm * reference.grid.shape / 64)
    return Image(reducer(np.nan_to_num(reference.data)), reducer.grid.affine)


def _level(coarse: Image, fraction: float) -> float:
    """The intensity at this fraction of the range from the background to the brightest tissue."""
    low = min(0.0, float(np.percentile(coarse.data, 1)))
    above = coarse.data[coarse.data > low]
    return low + fraction * (float(np.percentile(above, 98)) - low) if above.size else low


def check_overlap(path: Path, hemi: str, mask: Image, reference: Image) -> list[Note]:
    """Refuse labels outside the image or in its background; warn of those that its edge cuts."""
    values = sample(reference, _points_mm(mask), order=0)
    in_view = np.isfinite(values)
    on_signal = values > _level(_coarse(reference), _SIGNAL_FRACTION)
    side = SIDE_NAMES[hemi]
    # A slab may be padded with zeros, so labels need only partly lie on signal.
    if on_signal.mean() < 0.2:
        raise InputError(
            path,
            f"its {side} labels do not overlap the participant's image: {in_view.mean():.0%} of "
            f"them lie in its field of view and {on_signal.mean():.0%} on tissue",
            "Give this participant's labels, in the world coordinates of the reference image",
        )
    if on_signal.mean() > 0.9 and in_view.mean() > 0.99:
        return []
    text = (
        f"Only {on_signal.mean():.0%} of the {side} labels lie on tissue in the reference image: "
        "it covers them in part, or they are misplaced."
    )
    return [Note("warning", text, hemi, code="labels-off-tissue")]


def _midline_mm(reference: Image, centre_mm: Array) -> float | None:
    """The head's midline at this point's level; None unless the image spans the head's width."""
    coarse = _coarse(reference)
    indices = np.argwhere(coarse.data > _level(coarse, _TISSUE_FRACTION))
    points = coarse.grid.to_world(indices)
    level = (np.abs(points[:, 1:] - centre_mm[1:]) < 15).all(axis=1)
    if level.sum() < 100:
        return None
    left, right = np.percentile(points[level, 0], [1, 99])
    at_edge = np.isin(indices[level, 0], [0, coarse.grid.shape[0] - 1]).mean() > 0.01
    is_head = _HEAD_WIDTH_MM[0] < right - left < _HEAD_WIDTH_MM[1] and not at_edge
    return float(left + right) / 2 if is_head else None


def check_pair(path: Path, masks: Mapping[str, Image]) -> None:
    """Refuse two sides that are swapped, or that overlap."""
    left_to_right = centroid_mm(masks["R"]) - centroid_mm(masks["L"])
    if sample(masks["R"], _points_mm(masks["L"]), order=0, fill=0).mean() > 0.25:
        cause = "the left and the right labels lie in the same place"
        raise InputError(path, cause, "Give each side its own labels")
    if -left_to_right[0] > np.linalg.norm(left_to_right[1:]):
        cause = (
            "the side of the labels contradicts their position: those called left lie "
            f"{-left_to_right[0]:.0f} mm to the right of those called right"
        )
        raise InputError(path, cause, _SIDE_REMEDY)


def check_lone_side(path: Path, hemi: str, mask: Image, reference: Image) -> None:
    """Refuse a hippocampus on the wrong side of a head. A specimen has no midline and passes."""
    volume_mm3 = np.count_nonzero(mask.data) * mask.grid.voxel_volume_mm3
    if not _HIPPOCAMPUS_MM3[0] < volume_mm3 < _HIPPOCAMPUS_MM3[1]:
        return
    centre = centroid_mm(mask)
    midline = _midline_mm(reference, centre)
    if midline is None:
        return
    wrong_side_mm = (centre[0] - midline) * (1 if hemi == "L" else -1)
    if wrong_side_mm > _OFF_MIDLINE_MM:
        cause = (
            f"the side of the labels contradicts their position: they are called "
            f"{SIDE_NAMES[hemi]} but lie {wrong_side_mm:.0f} mm on the other side of the midline"
        )
        raise InputError(path, cause, _SIDE_REMEDY)
