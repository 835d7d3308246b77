"""Downsampled copies of every volume, for the estimates of motion and outliers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.core.scratch import VolumeStack, read_floats
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.downsample import Reducer
from hippo_bids.imaging.interpolation import spline_coefficients

WORKING_VOXEL_MM = 4.0
_IN_PLANE_MM = 5.0


class CoarseVolumes:
    """No estimate changes them, so :meth:`prepare` can make them while the field is fitted.

    ``reducers`` work on all axes; ``in_plane_reducers`` keep every slice.
    """

    def __init__(self, series: Sequence[Series]) -> None:
        self._series = series
        self.reducers = [Reducer(one.grid, WORKING_VOXEL_MM) for one in series]
        self.in_plane_reducers = [
            Reducer(one.grid, np.where(np.arange(3) == one.slice_axis, 0, _IN_PLANE_MM))
            for one in series
        ]
        self._splines: list[Array] = []
        self._in_plane: list[Array] = []

    def prepare(self) -> None:
        """Make and keep both copies of every volume."""
        for number, one in enumerate(self._series):
            stacks: list[VolumeStack] = []
            for volume in range(len(one)):
                data = one.volume(volume, order="K")
                # Transposed, so that they come back from the stack in C order.
                copies = self._spline_of(number, data).T, self.in_plane_reducers[number](data).T
                stacks = stacks or [VolumeStack((*c.shape, len(one)), np.float32) for c in copies]
                for stack, copy in zip(stacks, copies, strict=True):
                    stack.put(volume, copy)
            self._splines.append(stacks[0].finish().T)
            self._in_plane.append(stacks[1].finish().T)

    def in_plane(self, number: int, volume: int) -> Array:
        """The copy that keeps every slice. It needs :meth:`prepare`."""
        return read_floats(self._in_plane[number][volume])

    def _spline_of(self, number: int, data: Array) -> Array:
        return spline_coefficients(self.reducers[number](data), interpolating=False)

    def spline(self, number: int, volume: int, lost_slices: Sequence[int] = ()) -> Array:
        """A lost slice is replaced by the mean of the two nearest undamaged ones."""
        if not lost_slices and self._splines:
            return read_floats(self._splines[number][volume])
        series = self._series[number]
        data = series.volume(volume, order="K")
        slices = np.moveaxis(data, series.slice_axis, 0)
        intact = np.setdiff1d(np.arange(len(slices)), lost_slices)
        for index in lost_slices:
            slices[index] = slices[intact[np.argsort(np.abs(intact - index))[:2]]].mean(axis=0)
        return self._spline_of(number, data)
