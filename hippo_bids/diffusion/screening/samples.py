"""A sparse sample of every slice of a series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.masks import signal_mask

_POINTS_ALONG_SLICE = 48
FEWEST_SLICE_POINTS = 60


@dataclass(frozen=True, eq=False)
class RawSamples:
    """``values`` is (volumes, slices, rows, columns), and ``mask`` the brain in any one volume.

    ``roughness`` (volumes, slices) is the mean squared difference between neighbouring voxels.
    """

    values: Array
    mask: Array
    roughness: Array

    @classmethod
    def of(cls, series: Series) -> RawSamples:
        order = [series.slice_axis, *(axis for axis in range(3) if axis != series.slice_axis)]
        data = series.image.data.transpose(3, *order)
        rows, columns = (max(1, round(size / _POINTS_ALONG_SLICE)) for size in data.shape[2:])
        values = data[..., ::rows, ::columns].astype(np.float32, order="C")
        roughness = np.zeros(values.shape[:2], np.float32)
        for beside in (data[..., 1::rows, ::columns], data[..., ::rows, 1::columns]):
            for volume, own in enumerate(values):
                steps = beside[volume] - own[:, : beside.shape[2], : beside.shape[3]]
                roughness[volume] += (steps**2).sum(axis=(1, 2)) / own[0].size
        # Each volume counts alike, so that no faulty one decides where the brain is.
        levels = np.maximum(np.abs(values).mean(axis=(1, 2, 3)), 1e-20)
        mean = np.tensordot(1 / levels, values, 1)
        affine = series.grid.affine[:, [*order, 3]] * [1, rows, columns, 1]
        return cls(values, signal_mask(Image(mean, affine), 0.35).data, roughness)

    @property
    def full_slices(self) -> Array:
        """Those with enough of the brain to be judged."""
        return np.flatnonzero(self.mask.sum(axis=(1, 2)) >= FEWEST_SLICE_POINTS)
