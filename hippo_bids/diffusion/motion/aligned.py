"""A set's volumes at the same points of the head, each read from its nearest acquired slice."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Image
from hippo_bids.diffusion.geometry import Distortion, Sampler
from hippo_bids.diffusion.motion.coarse_volumes import CoarseVolumes
from hippo_bids.diffusion.motion.shells import VolumeSet
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.interpolation import (
    evaluate_linear,
    evaluate_spline,
    is_inside,
    spline_coefficients,
)
from hippo_bids.imaging.resample import resample_labels

_WIDER_VOXELS = 4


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
        self,
        series: Sequence[Series],
        distortion: Distortion,
        mask: Image,
        coarse: CoarseVolumes,
        margin_voxels: int = 0,
    ) -> None:
        self.series, self.distortion, self.coarse, self._mask = series, distortion, coarse, mask
        self.grid = coarse.in_plane_reducers[0].grid
        core = mask.with_data(ndimage.binary_erosion(mask.data, border_value=1))
        self.brain = resample_labels(core, self.grid).data > 0
        if margin_voxels:
            self.brain = ndimage.binary_dilation(self.brain, iterations=margin_voxels)
        self.points_mm = self.grid.to_world(np.argwhere(self.brain))
        self.samplers = [Sampler(one, distortion, self.points_mm) for one in series]

    @cached_property
    def widened(self) -> SliceReader:
        """A reader that reaches a few voxels beyond the brain, as a slice that moved does."""
        return SliceReader(self.series, self.distortion, self._mask, self.coarse, _WIDER_VOXELS)

    def read(self, number: int, volume: int) -> tuple[Array, Array, Array]:
        """At each point: the signal, the place among the slices, and whether it was imaged."""
        grid, sampler = self.coarse.in_plane_reducers[number].grid, self.samplers[number]
        indices, axis = sampler.indices(volume, grid), self.series[number].slice_axis
        seen, places = is_inside(indices, grid.shape, margin=0.01), indices[:, axis].copy()
        indices[:, axis] = np.rint(places)
        signal = evaluate_linear(self.coarse.in_plane(number, volume), indices)
        return signal * sampler.scale(volume), places, seen

    def read_set(self, volumes: VolumeSet) -> AlignedSet:
        signals = np.empty((len(volumes), len(self.points_mm)), np.float32)
        slices, seen = np.empty(signals.shape, np.int16), np.ones(signals.shape[1], bool)
        for row, member in enumerate(volumes.members):
            signals[row], places, inside = self.read(*member)
            slices[row] = np.rint(places)
            seen &= inside
        return AlignedSet(volumes, signals.compress(seen, 1), slices.compress(seen, 1), seen)

    def interpolate(self, volumes: VolumeSet, rows: Array, smooth: bool) -> tuple[Array, Array]:
        """Some volumes (rows, points), interpolated between slices too, and what all have imaged.

        The interpolation is linear, or with ``smooth`` blurs equally wherever a point lies.
        """
        signals = np.empty((len(rows), len(self.points_mm)), np.float32)
        seen = np.ones(len(self.points_mm), bool)
        for signal, row in zip(signals, rows, strict=True):
            number, volume = volumes.members[row]
            grid, sampler = self.coarse.in_plane_reducers[number].grid, self.samplers[number]
            data, indices = self.coarse.in_plane(number, volume), sampler.indices(volume, grid)
            if smooth:
                values = evaluate_spline(spline_coefficients(data, interpolating=False), indices)
            else:
                values = evaluate_linear(data, indices)
            signal[:] = values * sampler.scale(volume)
            seen &= is_inside(indices, grid.shape, margin=1.0)
        return signals, seen

    def image_of(self, values: Array) -> Array:
        """A value for each point, on the grid."""
        image = np.zeros(self.grid.shape, np.float32)
        image[self.brain] = values
        return image
