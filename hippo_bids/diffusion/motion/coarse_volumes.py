"""Small copies of every volume, for the estimates of motion and dropouts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hippo_bids.core.image import Array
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
        self._splines: dict[tuple[int, int], Array] = {}
        self.in_plane: dict[tuple[int, int], Array] = {}

    def prepare(self) -> None:
        """Fill ``in_plane``, by the numbers of series and volume, and keep every spline."""
        for number, one in enumerate(self._series):
            for volume in range(len(one)):
                data = one.volume(volume)
                self._splines[number, volume] = self._spline_of(number, data)
                self.in_plane[number, volume] = self.in_plane_reducers[number](data)

    def _spline_of(self, number: int, data: Array) -> Array:
        return spline_coefficients(self.reducers[number](data), interpolating=False)

    def spline(self, number: int, volume: int, lost_slices: Sequence[int] = ()) -> Array:
        """A lost slice is replaced by the mean of the two nearest sound ones."""
        if not lost_slices and self._splines:
            return self._splines[number, volume]
        series = self._series[number]
        data = series.volume(volume).copy()
        slices = np.moveaxis(data, series.slice_axis, 0)
        sound = np.setdiff1d(np.arange(len(slices)), lost_slices)
        for index in lost_slices:
            slices[index] = slices[sound[np.argsort(np.abs(sound - index))[:2]]].mean(axis=0)
        return self._spline_of(number, data)
