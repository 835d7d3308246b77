"""All geometric corrections, composed into one mapping from the head frame to acquired voxels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hippo_bids.core.image import Array, Grid, Image, transform_points
from hippo_bids.core.threads import ordered_map
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.interpolation import evaluate_spline, is_inside, spline_coefficients
from hippo_bids.imaging.masks import working_grid
from hippo_bids.imaging.rigid import (
    HEAD_RADIUS_MM,
)

_SMALLEST_JACOBIAN = 0.05
_MOST_B0 = 8
_SPLINES_HELD = 8
_VOLUMES_AT_ONCE = 8
_POINTS_IN_CACHE = 50_000


@dataclass(frozen=True, eq=False)
class Distortion:
    """The distortions that all volumes share.

    ``field_hz`` is the off-resonance in the head frame, and moves with the head. ``coil`` gives
    the displacement (n, 3) by gradient non-linearity at scanner positions (n, 3).
    ``hz_per_radian`` (x, y, z, 2) is the field's change with the head's pitch and roll.
    """

    field_hz: Image | None = None
    coil: Callable[[Array], Array] | None = None
    hz_per_radian: Image | None = None

    @cached_property
    def _spline(self) -> Array:
        assert self.field_hz is not None
        return spline_coefficients(self.field_hz.data)

    def field_at(self, points_mm: Array) -> Array:
        if self.field_hz is None:
            return np.zeros(len(points_mm))
        return evaluate_spline(self._spline, self.field_hz.grid.to_voxel(points_mm))

    def changes_at(self, points_mm: Array) -> Array:
        """In Hz a radian, shape (n, 2)."""
        assert self.hz_per_radian is not None
        indices = self.hz_per_radian.grid.to_voxel(points_mm)
        fields = np.moveaxis(self.hz_per_radian.data, -1, 0)
        return np.column_stack(
            [evaluate_spline(spline_coefficients(f, False), indices) for f in fields]
        )


def tilts_rad(pose: Array) -> Array:
    """Pitch and roll, the rotations of the head away from the direction of B0."""
    return np.array([pose[2, 1], -pose[2, 0]])


def eddy_terms(offsets_mm: Array) -> Array:
    """The solid harmonics of degrees 1, 2 and 0, shape (n, 9)."""
    x, y, z = np.ascontiguousarray(offsets_mm.T) / HEAD_RADIUS_MM
    squares = [(x * x - y * y) / 2, (2 * z * z - x * x - y * y) / 4]
    return np.array([x, y, z, x * y, x * z, y * z, *squares, np.ones_like(x)]).T


def _derivative(function: Callable[[Array], Array], points: Array, step: Array) -> Array:
    return function(points + step / 2) - function(points - step / 2)


class Sampler:
    """Where fixed points of the head frame lie in the volumes of one series.

    position = motion · point + coil displacement + (field · readout + eddy) along phase encoding
    """

    def __init__(self, series: Series, distortion: Distortion, points_mm: Array) -> None:
        self.series = series
        points = points_mm.reshape(-1, 3)
        pose = series.motion[len(series) // 2]
        in_scanner = transform_points(pose, points)
        displacement, stretch = np.zeros_like(points), np.ones(len(points))
        self._coil_jacobian: Array | float = 1.0
        if distortion.field_hz is not None:
            displacement += distortion.field_at(points)[:, None] * series.shift_mm_per_hz
            step = pose[:3, :3].T @ series.phase_step_mm
            stretch += series.readout_s * _derivative(distortion.field_at, points, step)
        if distortion.coil is not None:
            # It changes by about 2% of the head's movement, so one pose serves all volumes.
            displacement += distortion.coil(in_scanner)
            slopes = [_derivative(distortion.coil, in_scanner, step) for step in np.eye(3)]
            self._coil_jacobian = np.linalg.det(np.eye(3) + np.stack(slopes, axis=-1))
        offsets = (in_scanner - series.grid.corners_mm().mean(axis=0)).astype(np.float32)
        self.eddy_terms = eddy_terms(offsets)
        self.eddy_slopes = _derivative(eddy_terms, offsets, series.phase_direction.astype("f4"))
        columns = [points, np.ones((len(points), 1)), displacement, self.eddy_terms]
        self._tilt_stretch = None
        if distortion.hz_per_radian is not None:
            step = pose[:3, :3].T @ series.phase_step_mm
            self._tilt_stretch = series.readout_s * _derivative(distortion.changes_at, points, step)
            columns.append(distortion.changes_at(points))
        # One row a feature, which makes the product for each volume several times quicker.
        self._features = np.concatenate([np.ascontiguousarray(c.T, "f4") for c in columns])
        self._stretch = stretch.astype(np.float32)

    def _weights(self, volume: int, grid: Grid | None) -> Array:
        to_voxel = np.linalg.inv((grid or self.series.grid).affine)[:3]
        eddy = np.outer(self.series.phase_direction, self.series.eddy_mm[volume])
        weights = [to_voxel @ self.series.motion[volume], to_voxel[:, :3], to_voxel[:, :3] @ eddy]
        if self._tilt_stretch is not None:
            tilts = tilts_rad(self.series.motion[volume])
            weights.append(np.outer(to_voxel[:, :3] @ self.series.shift_mm_per_hz, tilts))
        return np.hstack(weights).astype(np.float32)

    def indices(self, volume: int, grid: Grid | None = None) -> Array:
        """Voxel indices (n, 3) in the series' grid, or in another grid of the scanner's world."""
        return (self._weights(volume, grid) @ self._features).T

    def each_indices(self, volumes: Sequence[int], grid: Grid) -> Iterator[Array]:
        """The :meth:`indices` of many volumes, a few of which share one pass over the points."""
        for first in range(0, len(volumes), _VOLUMES_AT_ONCE):
            batch = volumes[first : first + _VOLUMES_AT_ONCE]
            rows = np.vstack([self._weights(volume, grid) for volume in batch]) @ self._features
            yield from (part.T for part in np.split(rows, len(batch)))

    def scale(self, volume: int) -> Array:
        """The gain times the Jacobian, which undoes the compression and stretching of signal."""
        stretch = self._stretch + self.series.eddy_mm[volume].astype("f4") @ self.eddy_slopes.T
        if self._tilt_stretch is not None:
            stretch = stretch + self._tilt_stretch @ tilts_rad(self.series.motion[volume])
        jacobian = np.maximum(stretch * self._coil_jacobian, _SMALLEST_JACOBIAN)
        return (self.series.gain * jacobian).astype(np.float32)


def head_points(series: Series, distortion: Distortion, volume: int, indices: Array) -> Array:
    """The points of the head frame that were imaged at these voxel indices (n, 3)."""
    to_head = np.linalg.solve(series.motion[volume], series.grid.affine)
    points = transform_points(to_head, indices)
    for _ in range(12):
        missed = indices - Sampler(series, distortion, points).indices(volume)
        points += 0.7 * missed @ to_head[:3, :3].T
    return points


def corrected_mean(
    series: Series, volumes: Array, distortion: Distortion, grid: Grid, threads: int = 1
) -> Image:
    """The mean of some volumes on a grid of the head frame; NaN where none lies."""
    points = grid.points_mm().reshape(-1, 3)
    total, count = np.zeros((2, len(points)), np.float32)

    def add(splines: dict[int, Array], start: int) -> None:
        block = slice(start, start + _POINTS_IN_CACHE)
        sampler = Sampler(series, distortion, points[block])
        for volume, spline in splines.items():
            indices = sampler.indices(volume)
            inside = is_inside(indices, series.grid.shape)
            total[block] += inside * evaluate_spline(spline, indices) * sampler.scale(volume)
            count[block] += inside

    for first in range(0, len(volumes), _SPLINES_HELD):
        batch = volumes[first : first + _SPLINES_HELD]
        splines = {volume: spline_coefficients(series.volume(volume)) for volume in batch}
        list(ordered_map(partial(add, splines), range(0, len(points), _POINTS_IN_CACHE), threads))
    means = total / np.where(count > 0, count, np.nan)
    return Image(means.reshape(grid.shape), grid.affine)


def head_grid(series: Series) -> Grid:
    """The working grid around the head in the first of the least weighted volumes."""
    return working_grid(series.image.with_data(series.volume(series.least_weighted[0])))


def mean_b0(
    series: Series, distortion: Distortion, grid: Grid | None = None, threads: int = 1
) -> Image:
    """The corrected mean of the least weighted volumes, by default on a grid around the head."""
    volumes = series.least_weighted
    if series.gradients.is_b0.any():
        volumes = volumes[:_MOST_B0]
    return corrected_mean(series, volumes, distortion, grid or head_grid(series), threads)
