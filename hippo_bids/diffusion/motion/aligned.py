"""A set's volumes at the same points of the head, each read from its nearest acquired slice."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Image
from hippo_bids.diffusion.geometry import Distortion, Sampler
from hippo_bids.diffusion.motion.coarse_volumes import CoarseVolumes
from hippo_bids.diffusion.motion.shells import VolumeSet
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.interpolation import evaluate_spline, is_inside, spline_coefficients
from hippo_bids.imaging.resample import resample_labels


@dataclass(frozen=True, eq=False)
class AlignedSet:
    """``signals`` and ``slices`` are (volumes, points); ``seen`` marks the points that all have."""

    volumes: VolumeSet
    signals: Array
    slices: Array
    seen: Array


class SliceReader:
    """Reads the coarse copies that keep every slice, inside the brain of the head frame."""

    def __init__(
        self, series: Sequence[Series], distortion: Distortion, mask: Image, coarse: CoarseVolumes
    ) -> None:
        self.series, self.distortion, self.coarse = series, distortion, coarse
        self.grid = coarse.in_plane_reducers[0].grid
        core = mask.with_data(ndimage.binary_erosion(mask.data, border_value=1))
        self.brain = resample_labels(core, self.grid).data > 0
        self.points_mm = self.grid.to_world(np.argwhere(self.brain))
        self.samplers = [Sampler(one, distortion, self.points_mm) for one in series]

    def read(self, number: int, volume: int) -> tuple[Array, Array, Array]:
        """At each point: the signal, the place among the slices, and whether it was imaged."""
        grid, sampler = self.coarse.in_plane_reducers[number].grid, self.samplers[number]
        indices, axis = sampler.indices(volume, grid), self.series[number].slice_axis
        seen, places = is_inside(indices, grid.shape, margin=0.01), indices[:, axis].copy()
        indices[:, axis] = np.rint(places)
        data = self.coarse.in_plane[number, volume]
        signal = ndimage.map_coordinates(data, indices.T, order=1, mode="nearest")
        return signal * sampler.scale(volume), places, seen

    def read_set(self, volumes: VolumeSet) -> AlignedSet:
        signals = np.empty((len(volumes), len(self.points_mm)), np.float32)
        slices, seen = np.empty(signals.shape, np.int16), np.ones(signals.shape[1], bool)
        for row, member in enumerate(volumes.members):
            signals[row], places, inside = self.read(*member)
            slices[row] = np.rint(places)
            seen &= inside
        return AlignedSet(volumes, signals[:, seen], slices[:, seen].astype(int), seen)

    def read_smoothly(self, volumes: VolumeSet, rows: Array) -> tuple[Array, Array]:
        """Some volumes (rows, points), interpolated between slices too, and what all have seen."""
        signals, seen = [], np.ones(len(self.points_mm), bool)
        for number, volume in (volumes.members[row] for row in rows):
            grid, sampler = self.coarse.in_plane_reducers[number].grid, self.samplers[number]
            indices = sampler.indices(volume, grid)
            spline = spline_coefficients(self.coarse.in_plane[number, volume], interpolating=False)
            signals.append(evaluate_spline(spline, indices) * sampler.scale(volume))
            seen &= is_inside(indices, grid.shape, margin=1.0)
        return np.array(signals), seen

    def image_of(self, values: Array) -> Array:
        """A value for each point, on the grid."""
        image = np.zeros(self.grid.shape, np.float32)
        image[self.brain] = values
        return image
