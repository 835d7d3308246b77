"""Finding the brain and the inner skull in a scan of any contrast, with the whole-head network."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from hippo_bids.anatomy.head_box import (
    FLUID_CHANNEL,
    HEAD_BOX_TO_MNI,
    HEAD_VOXEL_MM,
    INTRACRANIAL_CHANNEL,
    WHITE_CHANNEL,
)
from hippo_bids.anatomy.head_pose import HeadView, converge, predict_pose, starting_poses
from hippo_bids.anatomy.localise import BrainPose, check_could_be_a_head
from hippo_bids.anatomy.template import load_template
from hippo_bids.anatomy.tissue_levels import TissueLevels
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array, Image
from hippo_bids.core.threads import ordered_map
from hippo_bids.imaging.filters import local_contrast
from hippo_bids.imaging.masks import largest_piece
from hippo_bids.imaging.registration.matching import AffineMatcher
from hippo_bids.imaging.regrid import coarsen, probable_mask, transformed

# Sampling this grid smooths the box as much as it was smoothed in training.
_WORKING_VOXEL_MM = 3.0
_MATCH_VOXEL_MM = 4.0
_MATCH_DEPTH_MM = 12.0
_LEAST_MATCHED_VOXELS = 500
_CERTAIN_MATCH = 0.5
_LEAST_MATCH = 0.3
_MOST_STEP_MM = 5.0
# Test-time augmentation: half of the views are mirrored, and each is shifted by a quarter of a
# voxel along every axis.
_AUGMENTATIONS = tuple(
    from_matvec(np.diag([signs[0], 1, 1]), HEAD_VOXEL_MM / 4 * np.array(signs))
    for signs in ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))
)
_LEAST_SCALP_LEVEL = 0.1
_BLANK_LEVEL = 0.02


@dataclass(frozen=True, eq=False)
class FoundHead(BrainPose):
    """A brain's pose, its intracranial space, and the evidence for both.

    ``intracranial`` is a probability map on a coarse grid that may extend beyond the scan.
    ``in_view`` is the fraction of it inside the field of view. ``scatter_mm`` is the RMS residual
    of the affine fitted to the network's predicted coordinates, and ``view_volumes_mm3`` is the
    volume in each augmented view.
    """

    intracranial: Image
    levels: TissueLevels
    in_view: float
    has_skull: bool
    scatter_mm: float
    view_volumes_mm3: tuple[float, ...]

    @property
    def intracranial_volume_mm3(self) -> float:
        """The integral of the probability map, averaged over the views."""
        return float(np.mean(self.view_volumes_mm3))

    def intracranial_mask(self, reference: Image) -> Image:
        return probable_mask(self.intracranial, reference.grid)


@cache
def coarse_template() -> tuple[Image, Array]:
    """The template at the matching resolution, and a mask of its deep brain voxels."""
    template = load_template()
    coarse = coarsen(template, template.grid.corners_mm(), _MATCH_VOXEL_MM)
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(coarse.data > 0.2))
    return coarse, _MATCH_VOXEL_MM * depth > _MATCH_DEPTH_MM


def _tissue_levels(view: HeadView) -> TissueLevels:
    inside = ndimage.binary_erosion(view.prediction[INTRACRANIAL_CHANNEL] > 0, iterations=2)
    inside &= ndimage.binary_erosion(view.box.data > 0)
    fractions = (view.probability(channel).data for channel in (FLUID_CHANNEL, WHITE_CHANNEL))
    return TissueLevels.fitted(view.box, inside, *fractions)


def _template_match(head: Image, view: HeadView) -> float:
    """Correlation with the template in the brain: a check largely independent of the network."""
    template, deep = coarse_template()
    mni_to_world = view.pose @ np.linalg.inv(HEAD_BOX_TO_MNI)
    to_voxel = np.linalg.solve(head.affine, mni_to_world @ template.affine)
    aligned = transformed(head.data, to_voxel, deep.shape)
    region = deep & ndimage.binary_erosion(aligned > 0, iterations=2)
    expected = local_contrast(_tissue_levels(view).in_this_contrast(template))
    if region.sum() < _LEAST_MATCHED_VOXELS or not expected.data[region].any():
        return 0.0
    matcher = AffineMatcher(expected, region, stiffness=0.3)
    seen = local_contrast(template.with_data(aligned))
    return matcher.correlation(seen, matcher.refine(seen, np.eye(4), 8))


def _search(head: Image) -> tuple[float, HeadView | None]:
    """Try each starting pose until one matches the template clearly."""
    best_match, best = 0.0, None
    for start in starting_poses(head):
        view = converge(head, start)
        if view and view.step_mm < _MOST_STEP_MM:
            match = _template_match(head, view)
            if match > best_match:
                best_match, best = match, view
        if best_match > _CERTAIN_MATCH:
            break
    return best_match, best


def _largest_component(probability: Image) -> Image:
    """Keep the largest connected component of a probability map, with its soft edge."""
    largest = ndimage.binary_fill_holes(largest_piece(probability.data > 0.5))
    near, deep = (
        ndimage.binary_dilation(largest, iterations=2),
        ndimage.binary_erosion(largest, iterations=2),
    )
    return probability.with_data(np.where(deep, 1, near * probability.data))


def _fraction_in_view(scan: Image, soft: Image, view: HeadView, tissue_level: float) -> float:
    """The fraction scanned. Only deep zeros count as padding, as skull stripping zeroes the rim."""
    voxels = scan.grid.to_voxel(soft.grid.points_mm())
    in_field = ((voxels > -0.5) & (voxels < np.array(scan.grid.shape) - 0.5)).all(axis=-1)
    deep = ndimage.binary_erosion(soft.data > 0.5, iterations=2)
    has_signal = view.box.data[deep] > _BLANK_LEVEL * tissue_level
    return float(
        min(np.average(in_field, weights=soft.data), has_signal.mean() if deep.any() else 0)
    )


def _has_skull(soft: Image, view: HeadView, tissue_level: float) -> bool:
    inside = soft.data > 0.5
    scalp = ndimage.binary_dilation(inside, iterations=4) & ~ndimage.binary_dilation(
        inside, iterations=2
    )
    low, high = np.percentile(view.box.data[scalp], [5, 80])
    return bool(high - low > _LEAST_SCALP_LEVEL * tissue_level)


def find_head(scan: Image, source: str = "scan", threads: int = 1) -> FoundHead:
    """Locate the head in a scan from ``clean_intensities``; ``source`` names it in an error."""
    check_could_be_a_head(scan, source)
    head = coarsen(scan, scan.grid.corners_mm(), _WORKING_VOXEL_MM)
    match, converged = _search(head)
    views = (
        ordered_map(partial(predict_pose, head, converged.pose), _AUGMENTATIONS, threads)
        if converged
        else []
    )
    seen = [view for view in views if view]
    if match < _LEAST_MATCH or len(seen) < len(_AUGMENTATIONS):
        evidence = (
            f"the best candidate correlates with the template by {match:.2f}, and a brain should "
            f"exceed {_LEAST_MATCH}"
            if converged and match < _LEAST_MATCH
            else "the whole-head network detected none"
        )
        raise InputError(
            source,
            f"no brain was found ({evidence})",
            "Check that it is a structural image of a whole brain and that its header has the "
            "right orientation and voxel size, or give labels with --derivatives",
        )
    masks = [_largest_component(view.probability(INTRACRANIAL_CHANNEL)) for view in seen]
    first, levels = masks[0], _tissue_levels(seen[0])
    moved = [
        transformed(mask.data, np.linalg.solve(mask.affine, first.affine), first.data.shape)
        for mask in masks
    ]
    soft, tissue_level = first.with_data(np.mean(moved, axis=0)), max(levels.grey, levels.white)
    return FoundHead(
        np.mean([view.pose for view in seen], axis=0) @ np.linalg.inv(HEAD_BOX_TO_MNI),
        match,
        soft,
        levels,
        _fraction_in_view(scan, soft, seen[0], tissue_level),
        _has_skull(soft, seen[0], tissue_level),
        float(np.mean([view.scatter_mm for view in seen])),
        tuple(float(mask.data.sum() * mask.grid.voxel_volume_mm3) for mask in masks),
    )
