"""Resampling through a warp, once, onto the part of the template's grid that is needed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.imaging.regrid import blurred_to
from hippo_bids.imaging.resample import sample
from hippo_bids.spaces.warp import Warp


def _resampler(
    image: Image, present: Array, warp: Warp, grid: Grid
) -> tuple[tuple[slice, ...], Callable[[Array], Array]]:
    """The window of ``grid`` that the ``present`` voxels map to, and a resampler for it."""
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
    """Resample a map into a template's space by trilinear interpolation of its known voxels.

    Parameters
    ----------
    image
        A 3D map in the scan's world coordinates. NaN marks unknown values.
    warp
        The transform between the template and the scan.
    grid
        The template's grid.

    Returns
    -------
    Image
        The map on ``grid``, in its own units and not modulated by the Jacobian. It is NaN where
        less than half of a voxel is known.
    """
    result, known = np.full(grid.shape, np.nan, np.float32), np.isfinite(image.data)
    if known.any():
        window, read = _resampler(image, known, warp, grid)
        share = read(known)
        np.divide(read(np.where(known, image.data, 0)), share, result[window], where=share >= 0.5)
    return Image(result, grid.affine)


def carry_labels(labels: Image, warp: Warp, grid: Grid) -> Image:
    """Resample labels into a template's space, interpolating each label separately.

    Parameters
    ----------
    labels
        A 3D label image in the scan's world coordinates, with 0 as background.
    warp
        The transform between the template and the scan.
    grid
        The template's grid.

    Returns
    -------
    Image
        The labels on ``grid``. A voxel that is at least half labelled takes the label with the
        largest partial volume.
    """
    numbers = np.unique(labels.data[labels.data != 0])
    result = np.zeros(grid.shape, labels.data.dtype)
    if numbers.size:
        window, read = _resampler(labels, labels.data != 0, warp, grid)
        shares = np.stack([read(labels.data == number) for number in numbers])
        result[window] = np.where(read(labels.data != 0) >= 0.5, numbers[shares.argmax(axis=0)], 0)
    return Image(result, grid.affine)
