"""Further structural scans of one head: more runs of the reference, and a T2w."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from hippo_bids.anatomy.hippocampus_box import place_box
from hippo_bids.anatomy.localise import BrainPose
from hippo_bids.core.image import Grid, Image
from hippo_bids.core.regions import HEMISPHERES
from hippo_bids.imaging.registration.local import align_near
from hippo_bids.imaging.registration.structural import Aligned as Aligned
from hippo_bids.imaging.registration.structural import align_scan
from hippo_bids.imaging.resample import resample

# A T2w darker than this fraction of its median is a vessel or bone, where the ratio is unbounded.
_DARKEST_T2W = 0.1


def _region(reference: Image, brain_mask: Image | None) -> Image:
    """The brain or, in a scan without one, whatever is bright."""
    return brain_mask or reference.with_data(reference.data > reference.data.mean())


def align_with_reference(reference: Image, scan: Image, brain_mask: Image | None) -> Aligned:
    return align_scan(reference, scan, _region(reference, brain_mask))


def unmoved(reference: Image) -> Aligned:
    return Aligned(reference, np.eye(4), 1.0)


def align_fine_scan(reference: Image, scan: Image, brain: BrainPose, brain_mask: Image) -> Aligned:
    """Rigidly, around the hippocampi: from the headers or, failing that, from the whole brain."""
    centres_mm = np.array([place_box(brain.side_to_world(hemi))[:3, 3] for hemi in HEMISPHERES])
    near = align_near(reference, scan, centres_mm)
    if near.succeeded or not (whole := align_scan(reference, scan, brain_mask)).succeeded:
        return near
    near = align_near(reference, whole.image, centres_mm)
    if not near.succeeded:
        return whole
    return replace(near, scan_to_reference=near.scan_to_reference @ whole.scan_to_reference)


def average_runs(reference: Image, runs: Sequence[Image], brain_mask: Image | None) -> Image:
    """The mean of aligned runs on the reference's grid and in its units, each where it has data."""
    total, count = reference.data.astype(np.float32), np.ones(reference.data.shape, np.float32)
    region = _region(reference, brain_mask)
    for run in runs:
        to_run = np.linalg.solve(run.affine, reference.affine)
        moved = ndimage.affine_transform(run.data, to_run, 0, total.shape, mode="nearest")
        seen = ndimage.affine_transform(run.data != 0, to_run, 0, total.shape, order=0)
        seen &= reference.data != 0  # a defaced reference stays defaced
        shared = seen & region.data
        total += seen * moved * (reference.data[shared].mean() / moved[shared].mean())
        count += seen
    return reference.with_data(total / count)


def intensity_ratio(t1w: Image, t2w: Image, grid: Grid) -> Image:
    """T1w / T2w (Glasser and Van Essen 2011) in the scanner's units; NaN where it is not known."""
    numerator, denominator = (resample(image, grid).data for image in (t1w, t2w))
    foreground = denominator[denominator > 0]
    known = denominator > (_DARKEST_T2W * np.median(foreground) if foreground.size else np.inf)
    return Image(numerator / np.where(known, denominator, np.nan), grid.affine)
