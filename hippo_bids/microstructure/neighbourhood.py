"""The voxels of a box that are fitted: those in and near the labels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Grid, Image, voxel_centres_mm
from hippo_bids.imaging.resample import resample_labels

# Enough for linear interpolation anywhere in the labels, and on surfaces just outside them.
_MARGIN_VOXELS = 2
_MARGIN_MM = 2.0


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """``near`` marks the voxels to fit; ``labelled`` says which of those lie in the labels."""

    near: Image
    labelled: Array

    @classmethod
    def of(cls, extent: Image, grid: Grid) -> Neighbourhood:
        labelled = resample_labels(extent.with_data(extent.data.astype(np.uint8)), grid).data > 0
        # Labels thinner than a voxel of the grid may hold no voxel's centre.
        indices = np.rint(grid.to_voxel(voxel_centres_mm(extent)) + 1e-3)
        indices = indices[np.all((indices >= 0) & (indices < grid.shape), axis=1)].astype(int)
        touched = labelled.copy()
        touched[tuple(indices.T)] = True
        near = touched
        if touched.any():
            margin_mm = np.maximum(_MARGIN_VOXELS * grid.voxel_size_mm, _MARGIN_MM)
            near = ndimage.distance_transform_edt(~touched, grid.voxel_size_mm / margin_mm) < 1.001
        return cls(Image(near, grid.affine), (labelled if labelled.any() else touched)[near])

    def points_mm(self) -> Array:
        return voxel_centres_mm(self.near)

    def image(self, values: Array) -> Image:
        """An image with the values of the fitted voxels, and NaN elsewhere."""
        data = np.full(self.near.data.shape + values.shape[1:], np.nan, np.float32)
        data[self.near.data] = values
        return self.near.with_data(data)
