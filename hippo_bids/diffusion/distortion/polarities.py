"""Whether a reverse-polarity scan is what its sidecar says."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.diffusion.distortion.field_fit import View
from hippo_bids.diffusion.motion.coarse_volumes import WORKING_VOXEL_MM
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.filters import detail
from hippo_bids.imaging.masks import signal_mask
from hippo_bids.imaging.registration.coregister import coregister
from hippo_bids.imaging.resample import resample

_MOST_VOLUMES = 12
_DETAIL_MM = 12.0
_ALIKE = 0.03
_CLEARLY_NEARER = 0.4


def _distance(first: Image, second: Image, mask: Array, transform: Array | None = None) -> float:
    """One less the correlation of the two images' local contrast."""
    values = resample(second, first.grid, transform).data
    shared = mask & np.isfinite(values)
    if shared.sum() < 100:
        return 1.0
    return float(1 - np.nan_to_num(np.corrcoef(first.data[shared], values[shared])[0, 1]))


def unreversed_volumes(anchor: View, reverse: Series) -> Array:
    """The volumes of a reverse-polarity file that are in fact distorted like the anchor.

    If all its volumes look alike, they are not compared with the anchor, which saves registrations.
    """
    volumes, none = reverse.least_weighted[:_MOST_VOLUMES], np.zeros(0, int)
    if len(volumes) < 2:
        return none
    images = [
        reduced(reverse.image.with_data(reverse.volume(v)), WORKING_VOXEL_MM) for v in volumes
    ]
    details = [detail(image, _DETAIL_MM) for image in images]
    mask = signal_mask(images[0]).data
    between = np.array([[_distance(one, other, mask) for other in details] for one in details])
    if between.max() < _ALIKE:
        return none
    fixed = reduced(anchor.image, WORKING_VOXEL_MM)
    own, own_mask = detail(fixed, _DETAIL_MM), signal_mask(fixed).data
    ends = np.unravel_index(between.argmax(), between.shape)
    apart = [
        _distance(own, details[end], own_mask, coregister(fixed, images[end]).transform)
        for end in ends
    ]
    near, far = ends if apart[0] < apart[1] else ends[::-1]
    if min(apart) > _CLEARLY_NEARER * max(apart):
        return none
    return volumes[between[near] < between[far]]
