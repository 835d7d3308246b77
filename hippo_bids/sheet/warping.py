"""Moving the sheet by smooth deformations, which cannot make it intersect itself."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import CUBE_CORNERS, Array

# The deformation tapers to zero far from the control points.
_FADING_SHARE = 0.03


def displace(points_mm: Array, at_mm: Array, pulls_mm: Array, sigma_mm: float) -> Array:
    """Move ``points_mm`` (n, 3) by the Gaussian-weighted mean of the displacements at ``at_mm``.

    Each displacement is limited to ``sigma_mm``, which keeps the deformation one-to-one.
    """
    origin = np.minimum(points_mm.min(axis=0), at_mm.min(axis=0)) - 2 * sigma_mm
    targets, sources = (points_mm - origin) / sigma_mm, (at_mm - origin) / sigma_mm
    shape = tuple(np.maximum(targets.max(axis=0), sources.max(axis=0)).astype(int) + 4)
    corners = sources.astype(int) + CUBE_CORNERS[:, None]
    gaps = 1 - np.abs(corners - sources)
    shares = gaps[..., 0] * gaps[..., 1] * gaps[..., 2]
    cells = (corners @ [shape[1] * shape[2], shape[2], 1]).ravel()
    limited = pulls_mm / np.maximum(np.linalg.norm(pulls_mm, axis=1, keepdims=True) / sigma_mm, 1)
    sums = [
        np.bincount(cells, (shares * values).ravel(), np.prod(shape)).astype(np.float32)
        for values in (1, *limited.T)
    ]
    # Spreading onto the grid and reading from it do the rest of the smoothing.
    weights, *fields = (
        ndimage.gaussian_filter(total.reshape(shape), 0.8, radius=2, mode="constant")
        for total in sums
    )
    weights += _FADING_SHARE * np.mean(weights, where=weights > 0)
    steps = [ndimage.map_coordinates(field / weights, targets.T, order=1) for field in fields]
    return points_mm + np.column_stack(steps)
