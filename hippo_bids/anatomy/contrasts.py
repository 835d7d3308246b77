"""Further structural scans of one head: more T1w runs, and a T2w."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from hippo_bids.anatomy.matching import coarsen, local_contrast
from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.registration import register_rigid
from hippo_bids.core.resample import resample

_CHECK_VOXEL_MM = 2.5
_LEAST_CHECKED_VOXELS = 500
_LEAST_MATCH = 0.3
_CERTAIN_MATCH = 0.55
# A T2w darker than this share of its median is a vessel or bone, where the ratio is unbounded.
_DARKEST_T2W = 0.1


@dataclass(frozen=True, eq=False)
class Aligned:
    """A scan with its affine moved into the reference's world, and not yet resampled.

    ``match`` correlates their local contrast in the brain; it is negative for T1w against T2w.
    """

    image: Image
    match: float

    @property
    def succeeded(self) -> bool:
        return abs(self.match) >= _LEAST_MATCH


def _match(reference: Image, scan: Image, region: Image) -> float:
    corners_mm = reference.grid.corners_mm()
    fixed, moved = (coarsen(image, corners_mm, _CHECK_VOXEL_MM) for image in (reference, scan))
    inside = resample(region, fixed.grid, order=0, fill=0).data & (moved.data > 0)
    # Away from the edges of the brain and of a slab, which would match whatever lay within.
    inside = ndimage.binary_erosion(inside, iterations=3)
    if inside.sum() < _LEAST_CHECKED_VOXELS:
        return 0.0
    first, second = (local_contrast(image).data[inside] for image in (fixed, moved))
    return float(np.corrcoef(first, second)[0, 1]) if min(first.std(), second.std()) > 1e-3 else 0.0


def _bright_centre_mm(image: Image) -> Array:
    return image.grid.to_world(np.argwhere(image.data > image.data.mean())[::7].mean(axis=0))


def align_scan(reference: Image, scan: Image, region: Image, hint: Array | None = None) -> Aligned:
    """Register rigidly within ``region``, from the headers and, should that fail, other starts.

    ``hint`` is a rough transform from the reference's world to the scan's.
    """
    if not scan.data.max() > scan.data.min():
        return Aligned(scan, 0.0)
    centring = from_matvec(np.eye(3), _bright_centre_mm(scan) - _bright_centre_mm(reference))
    best = Aligned(scan, 0.0)
    for start in [*([] if hint is None else [hint]), np.eye(4), centring]:
        try:
            transform = register_rigid(reference, scan, region, start)
        except RuntimeError:  # ITK's word for images that do not overlap
            continue
        moved = Image(scan.data, np.linalg.solve(transform, scan.affine))
        if abs(match := _match(reference, moved, region)) > abs(best.match):
            best = Aligned(moved, match)
        if abs(best.match) > _CERTAIN_MATCH:
            break
    return best


def average_runs(reference: Image, runs: Sequence[Image], brain_mask: Image) -> Image:
    """The mean of aligned runs on the reference's grid and in its units, each where it has data."""
    total, count = reference.data.astype(np.float32), np.ones(reference.data.shape, np.float32)
    for run in runs:
        to_run = np.linalg.solve(run.affine, reference.affine)
        moved = ndimage.affine_transform(run.data, to_run, 0, total.shape, mode="nearest")
        seen = ndimage.affine_transform(run.data != 0, to_run, 0, total.shape, order=0)
        shared = seen & brain_mask.data
        total += seen * moved * (reference.data[shared].mean() / moved[shared].mean())
        count += seen
    return reference.with_data(total / count)


def intensity_ratio(t1w: Image, t2w: Image, grid: Grid) -> Image:
    """T1w / T2w (Glasser and Van Essen 2011) in the scanner's units; NaN where it is not known."""
    numerator, denominator = (resample(image, grid).data for image in (t1w, t2w))
    lit = denominator[denominator > 0]
    known = denominator > (_DARKEST_T2W * np.median(lit) if lit.size else np.inf)
    return Image(numerator / np.where(known, denominator, np.nan), grid.affine)
