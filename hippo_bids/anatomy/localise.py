"""Locating the brain of a T1w, and then each hippocampus, by registration to the template."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from hippo_bids.anatomy.template import (
    LEVELS_MM,
    HeadModel,
    head_models,
    load_template,
    template_mask,
)
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import CUBE_CORNERS, Array, Image
from hippo_bids.core.threads import ordered_map
from hippo_bids.imaging.filters import local_contrast
from hippo_bids.imaging.registration.matching import AffineMatcher, search_poses
from hippo_bids.imaging.regrid import coarsen, nearest_mask

_STARTS = 10
# The MNI template is larger than nearly every real brain; the last sizes are those of children.
_SEARCH_SCALES = (0.9, 0.82, 1.0, 0.72)
_CERTAIN_MATCH = 0.55
_LEFT_CENTRE_MM = np.array([-26.0, -22.0, -14.0])
_NEIGHBOURHOOD_RADII_MM = np.array([24.0, 36.0, 26.0])
_NEIGHBOURHOOD_VOXEL_MM = 1.5
_MIRROR = np.diag([-1.0, 1.0, 1.0, 1.0])
_LEAST_MATCH = 0.4
_SCALE_RANGE = (0.55, 1.3)
_FIELD_OF_VIEW_RANGE_MM = (30, 800)


@dataclass(frozen=True, eq=False)
class BrainPose:
    """The affine from MNI152NLin2009aSym to a scan's world, and how well the brains then match.

    ``match`` is the correlation of local contrast deep in the brain, which an outline alone
    cannot raise.
    """

    mni_to_world: Array
    match: float

    @property
    def world_to_mni(self) -> Array:
        return np.linalg.inv(self.mni_to_world)

    @property
    def intracranial_volume_mm3(self) -> float:
        """Estimated from the affine alone (Buckner et al. 2004)."""
        return self.template_volume_mm3

    @property
    def template_volume_mm3(self) -> float:
        """The template's brain and CSF, scaled by the determinant."""
        mask = template_mask()
        template_mm3 = np.count_nonzero(mask.data) * mask.grid.voxel_volume_mm3
        return float(template_mm3 * np.linalg.det(self.mni_to_world))

    def side_to_world(self, hemi: str) -> Array:
        """From the symmetric template's left side to this one: for the right, by a reflection."""
        return self.mni_to_world @ (_MIRROR if hemi == "R" else np.eye(4))

    def brain_mask(self, reference: Image) -> Image:
        """The template's mask on the reference's grid: for registration, not for morphometry."""
        mask = template_mask()
        return nearest_mask(Image(mask.data, self.mni_to_world @ mask.affine), reference.grid)


def clean_intensities(t1w: Image) -> Image:
    """In RAS order, finite, and scaled to about 0-1 whatever the scanner's units and offset."""
    t1w = t1w.canonical()
    data = np.empty(t1w.data.shape, np.float32)
    # Plane by plane, a change of memory order stays within the cache.
    for index in range(t1w.grid.shape[1]):
        data[:, index] = t1w.data[:, index]
    finite = np.isfinite(data)
    values = data.ravel() if finite.all() else data[finite]
    low, high = np.percentile(values[::7], [0.5, 99.9]) if values.size else (0, 0)
    if values.size < data.size:
        data[~finite] = low
    data -= np.float32(low)
    data /= np.float32(high - low if high > low else 1)
    return t1w.with_data(np.clip(data, 0, 2, out=data))


def _refine(model: HeadModel, levels: list[Image], start: Array) -> BrainPose:
    coarse, middle, _ = model.matchers
    pose = middle.refine(levels[1], coarse.refine(levels[0], start), 6)
    return BrainPose(pose, model.interior.correlation(levels[1], pose))


def _search(levels: list[Image], threads: int) -> BrainPose:
    """Try each size and kind of head until one matches the template clearly."""
    head, stripped = head_models(threads)
    best = BrainPose(np.eye(4), -1.0)
    for scale, model in product(_SEARCH_SCALES, (head, stripped)):
        starts = search_poses(levels[0], model.pattern, scale, _STARTS, threads)
        refined = ordered_map(partial(_refine, model, levels), starts, threads)
        best = max([best, *refined], key=lambda pose: pose.match)
        if best.match > _CERTAIN_MATCH:
            break
    # Every scan ends on the same model, so that its volume does not depend on the route.
    pose = best.mni_to_world
    for matcher, level in zip(stripped.matchers[1:], levels[1:], strict=True):
        pose = matcher.refine(level, pose, 30)
    return BrainPose(pose, stripped.interior.correlation(levels[1], pose))


def check_could_be_a_head(scan: Image, source: str) -> None:
    """Refuse a blank image, and one far smaller or larger than a head."""
    if not scan.data.any():
        cause = "no brain was found: the image is blank"
        raise InputError(source, cause, "Convert it again from the scanner's files")
    extent_mm = np.array(scan.grid.shape) * scan.grid.voxel_size_mm
    if extent_mm.min() < _FIELD_OF_VIEW_RANGE_MM[0] or extent_mm.max() > _FIELD_OF_VIEW_RANGE_MM[1]:
        size = " × ".join(f"{length:.3g}" for length in extent_mm)
        raise InputError(
            source,
            f"no brain was found: a field of view of {size} mm is not that of a head",
            "Check the voxel size in the header, or give labels with --derivatives",
        )


def locate_brain(t1w: Image, source: str = "T1w", threads: int = 1) -> BrainPose:
    """Search all positions and tilts for a brain; ``source`` names the image in an error."""
    check_could_be_a_head(t1w, source)
    corners_mm = t1w.grid.corners_mm()
    fine = coarsen(t1w, corners_mm, LEVELS_MM[-1])
    coarser = [coarsen(fine, corners_mm, voxel_mm) for voxel_mm in LEVELS_MM[:-1]]
    levels = [local_contrast(level) for level in (*coarser, fine)]
    best = _search(levels, threads)
    scales = np.linalg.svd(best.mni_to_world[:3, :3], compute_uv=False)
    plausible = scales.min() > _SCALE_RANGE[0] and scales.max() < _SCALE_RANGE[1]
    if not (best.match >= _LEAST_MATCH and plausible and np.linalg.det(best.mni_to_world) > 0):
        raise InputError(
            source,
            f"no brain was found (best match with the template {best.match:.2f}, at "
            f"{scales.min():.2f} to {scales.max():.2f} times its size; a T1w of a head "
            f"matches by more than {_LEAST_MATCH})",
            "Check that it is a T1-weighted image of a whole brain and that its header has the "
            "right orientation and voxel size, or give labels with --derivatives",
        )
    return best


def locate_hippocampus(
    scan: Image, brain: BrainPose, hemi: str, template: Image | None = None
) -> tuple[Array, float]:
    """The affine from the template's left hippocampus to this side's, and their correlation.

    ``template`` stands in for the T1w one, for a scan of another contrast.
    """
    start, template = brain.side_to_world(hemi), template or load_template()
    signs = 2 * CUBE_CORNERS - 1
    corners_mm = _LEFT_CENTRE_MM + signs * (_NEIGHBOURHOOD_RADII_MM + 12)
    # Matching in the template's frame treats both sides, and every tilt, alike.
    aligned = Image(scan.data, np.linalg.solve(start, scan.affine))
    pose = np.eye(4)
    for voxel_mm in (2 * _NEIGHBOURHOOD_VOXEL_MM, _NEIGHBOURHOOD_VOXEL_MM):
        fixed = local_contrast(coarsen(template, corners_mm, voxel_mm))
        moving = local_contrast(coarsen(aligned, corners_mm, voxel_mm))
        radius = (fixed.grid.points_mm() - _LEFT_CENTRE_MM) / _NEIGHBOURHOOD_RADII_MM
        matcher = AffineMatcher(fixed, np.linalg.norm(radius, axis=-1) < 1, stiffness=0.3)
        pose = matcher.refine(moving, pose, 15)
    return start @ pose, matcher.correlation(moving, pose)
