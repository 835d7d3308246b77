"""Rigid registration of two structural scans of one head, by their local contrast."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Image
from hippo_bids.imaging.filters import local_contrast
from hippo_bids.imaging.registration.matching import AffineMatcher, search_poses
from hippo_bids.imaging.regrid import coarsen
from hippo_bids.imaging.resample import resample

_LEVELS_MM = (6.0, 4.0, 2.0)
_LEAST_SHARED_VOXELS = 500
_LEAST_MATCH = 0.5
_CERTAIN_MATCH = 0.65


@dataclass(frozen=True, eq=False)
class Aligned:
    """A scan with its affine moved into the reference's world, and not yet resampled.

    ``match`` correlates their local contrast in the brain; it is negative for T1w against T2w.
    """

    image: Image
    scan_to_reference: Array
    match: float

    @property
    def succeeded(self) -> bool:
        return abs(self.match) >= _LEAST_MATCH


class _Level:
    """Both scans' local contrast at one resolution."""

    def __init__(self, reference: Image, scan: Image, region: Image, voxel_mm: float) -> None:
        self.fixed = local_contrast(coarsen(reference, reference.grid.corners_mm(), voxel_mm))
        self.region = resample(region, self.fixed.grid, order=0, fill=0).data
        # A brain is brighter than bone in T1w and T2w alike: only its interior is inverted.
        self.interior = ndimage.binary_erosion(ndimage.binary_closing(self.region), iterations=3)
        coarse = coarsen(scan, scan.grid.corners_mm(), voxel_mm)
        self.moving = local_contrast(coarse)
        # The edge of a slab or of a stripped brain has contrast of its own.
        self.scanned = coarse.with_data(ndimage.binary_erosion(coarse.data != 0, iterations=2))

    def refine(self, pose: Array, sign: int) -> tuple[float, Array]:
        """The match, 0 if too little overlaps, and a better reference-to-scan transform."""
        to_scan = np.linalg.solve(self.scanned.affine, pose @ self.fixed.affine)
        shape = self.region.shape
        region = self.interior & ndimage.affine_transform(
            self.scanned.data, to_scan, 0, shape, order=0
        )
        if region.sum() < _LEAST_SHARED_VOXELS or self.fixed.data[region].std() < 0.01:
            return 0.0, pose
        matcher = AffineMatcher(self.fixed.with_data(sign * self.fixed.data), region, is_rigid=True)
        pose = matcher.refine(self.moving, pose)
        return matcher.correlation(self.moving, pose), pose


def _starts(coarse: _Level) -> Iterator[tuple[Array, int]]:
    """Poses and signs of contrast: the headers' alignment, then what a search finds."""
    for sign in (1, -1):
        yield np.eye(4), sign
        yield coarse.refine(np.eye(4), sign)[1], sign
    if coarse.fixed.affine[0, 0] < _LEVELS_MM[0] / 2:
        return  # the search spans a whole head, which would take minutes at a specimen's scale
    for weights in (-1.0 * coarse.interior, 1.0 * coarse.region):
        pattern = coarse.fixed.with_data(weights * coarse.fixed.data)
        for pose in search_poses(coarse.moving, pattern, 1.0, 5) if pattern.data.any() else []:
            yield from ((coarse.refine(pose, sign)[1], sign) for sign in (1, -1))


def align_scan(reference: Image, scan: Image, region: Image) -> Aligned:
    """Register rigidly by the local contrast within ``region``, a mask in the reference's world."""
    if not scan.data.max() > scan.data.min():
        return Aligned(scan, np.eye(4), 0.0)
    # A specimen needs finer levels than a whole brain of a litre or more.
    scale = np.clip(np.cbrt(region.data.sum() * region.grid.voxel_volume_mm3 / 1e6), 0.2, 1)
    coarse, middle, fine = (_Level(reference, scan, region, scale * mm) for mm in _LEVELS_MM)
    best = (0.0, np.eye(4), 1)
    for start, sign in _starts(coarse):
        match, pose = middle.refine(start, sign)
        best = max(best, (match, pose, sign), key=lambda trial: trial[0])
        if match > _CERTAIN_MATCH:
            break
    _, pose, sign = best
    match, pose = fine.refine(pose, sign)
    to_reference = np.linalg.inv(pose)
    return Aligned(Image(scan.data, to_reference @ scan.affine), to_reference, sign * match)
