"""Further structural scans of one head: more T1w runs, and a T2w."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Grid, Image
from hippo_bids.imaging.resample import resample

# A T2w darker than this share of its median is a vessel or bone, where the ratio is unbounded.
_DARKEST_T2W = 0.1


def average_runs(reference: Image, runs: Sequence[Image], brain_mask: Image) -> Image:
    """The mean of aligned runs on the reference's grid and in its units, each where it has data."""
    total, count = reference.data.astype(np.float32), np.ones(reference.data.shape, np.float32)
    for run in runs:
        to_run = np.linalg.solve(run.affine, reference.affine)
        moved = ndimage.affine_transform(run.data, to_run, 0, total.shape, mode="nearest")
        seen = ndimage.affine_transform(run.data != 0, to_run, 0, total.shape, order=0)
        seen &= reference.data != 0  # a defaced reference stays defaced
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
