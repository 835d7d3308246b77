"""Resampling through a warp, once, onto the part of the template's grid that is needed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.imaging.downsample import blurred_to
from hippo_bids.imaging.resample import sample
from hippo_bids.spaces.warp import Warp


def _reader(
    image: Image, present: Array, warp: Warp, grid: Grid
) -> tuple[tuple[slice, ...], Callable[[Array], Array]]:
    """The window of ``grid`` that the ``present`` voxels reach, and how to read values into it."""
    outline = present & ~ndimage.binary_erosion(present)
    reached_mm = warp.to_template(image.grid.to_world(np.argwhere(outline)))
    window = window_around(grid, reached_mm, 2 * image.grid.voxel_size_mm.max())
    indices = np.moveaxis(np.mgrid[window], 0, -1)
    points_mm = warp.to_scan(grid.to_world(indices))
    voxel_mm = np.cbrt(grid.voxel_volume_mm3 * abs(np.linalg.det(warp.template_to_scan)))

    def read(values: Array) -> Array:
        return sample(blurred_to(image.with_data(values), voxel_mm), points_mm, fill=0)

    return window, read


def carry_map(image: Image, warp: Warp, grid: Grid) -> Image:
    """Trilinear means of the known voxels, NaN where they make up less than half a voxel."""
    result, known = np.full(grid.shape, np.nan, np.float32), np.isfinite(image.data)
    if known.any():
        window, read = _reader(image, known, warp, grid)
        share = read(known)
        np.divide(read(np.where(known, image.data, 0)), share, result[window], where=share >= 0.5)
    return Image(result, grid.affine)


def carry_labels(labels: Image, warp: Warp, grid: Grid) -> Image:
    """Each voxel that is at least half labelled gets the label with the largest share of it."""
    numbers = np.unique(labels.data[labels.data != 0])
    result = np.zeros(grid.shape, labels.data.dtype)
    if numbers.size:
        window, read = _reader(labels, labels.data != 0, warp, grid)
        shares = np.stack([read(labels.data == number) for number in numbers])
        result[window] = np.where(read(labels.data != 0) >= 0.5, numbers[shares.argmax(axis=0)], 0)
    return Image(result, grid.affine)
