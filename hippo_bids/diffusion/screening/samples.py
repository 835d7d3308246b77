"""A sparse sample of every slice of a series."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.core.scratch import release_pages
from hippo_bids.core.threads import ordered_map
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
    def of(cls, series: Series, threads: int = 1) -> RawSamples:
        order = [series.slice_axis, *(axis for axis in range(3) if axis != series.slice_axis)]
        count, *sizes = (series.grid.shape[axis] for axis in order)
        rows, columns = (max(1, round(size / _POINTS_ALONG_SLICE)) for size in sizes)
        shape = (count, -(-sizes[0] // rows), -(-sizes[1] // columns))
        values, levels = np.empty((len(series), *shape), np.float32), np.empty(len(series), "f4")
        roughness = np.zeros(values.shape[:2], np.float32)

        def read(volume: int) -> None:
            data = series.image.data[..., volume].transpose(order)
            own = data[:, ::rows, ::columns].astype(np.float32)
            for beside in (data[:, 1::rows, ::columns], data[:, ::rows, 1::columns]):
                steps = beside.astype(np.float32)
                steps -= own[:, : beside.shape[1], : beside.shape[2]]
                roughness[volume] += np.einsum("ijk,ijk->i", steps, steps) / own[0].size
            release_pages(data)
            values[volume], levels[volume] = own, max(np.abs(own).mean(), 1e-20)

        list(ordered_map(read, range(len(series)), threads))
        # Each volume counts alike, so that no faulty one decides where the brain is.
        mean = np.tensordot(1 / levels, values, 1)
        affine = series.grid.affine[:, [*order, 3]] * [1, rows, columns, 1]
        return cls(values, signal_mask(Image(mean, affine), 0.35).data, roughness)

    @cached_property
    def brain_levels(self) -> Array:
        """Each volume's mean signal in the brain."""
        return np.array([volume[self.mask].mean() for volume in self.values])

    @property
    def full_slices(self) -> Array:
        """Those with enough of the brain to be judged."""
        return np.flatnonzero(self.mask.sum(axis=(1, 2)) >= FEWEST_SLICE_POINTS)
