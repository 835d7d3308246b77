"""The acquired voxels round one hippocampus: cleaned as they lie, then interpolated once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array, Image, transform_points
from hippo_bids.core.threads import ordered_map
from hippo_bids.diffusion.geometry import Distortion, Sampler
from hippo_bids.diffusion.kernels import denoising
from hippo_bids.diffusion.kernels.unringing import unring
from hippo_bids.diffusion.series import Series, group_numbers
from hippo_bids.imaging.interpolation import evaluate_spline, is_inside, spline_coefficients
from hippo_bids.imaging.resample import filled

_SPLINE_MARGIN_VOXELS = 2
# How far beyond its field of view a volume that has moved may be continued.
_TOLERATED_OVERHANG_VOXELS = 0.5


@dataclass(frozen=True, eq=False)
class Crop:
    """A window of one series. ``measured`` is False where it was masked or padded with zeros."""

    image: Image
    measured: Array
    noise_sd: Array | None
    is_real_valued: bool = False


def _denoised_together(one: Series, other: Series) -> bool:
    """Whether the voxels of both hold the same tissue and the same noise."""
    apart = np.linalg.solve(one.motion[0], other.motion[-1]) - np.eye(4)
    moved_mm = np.abs(transform_points(apart, one.grid.corners_mm())).mean()
    is_still = moved_mm < 2 * one.grid.voxel_size_mm.min()
    return one.grid.matches(other.grid) and one.is_like(other) and bool(is_still)


def _window(series: Sequence[Series], distortion: Distortion, points: Array) -> tuple[slice, ...]:
    """The voxels that any volume of some series on one grid needs for these points."""
    few = points[tuple(np.s_[:: max(1, size // 12)] for size in points.shape[:3])]
    corners = points[np.ix_([0, -1], [0, -1], [0, -1])]
    few = np.concatenate([few.reshape(-1, 3), corners.reshape(-1, 3)])
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for one in series:
        sampler = Sampler(one, distortion, few)
        for volume in range(len(one)):
            indices = sampler.indices(volume).T.copy()
            low, high = np.minimum(low, indices.min(axis=1)), np.maximum(high, indices.max(axis=1))
    shape = np.array(series[0].grid.shape)
    starts = np.clip(np.rint(low) - _SPLINE_MARGIN_VOXELS, 0, shape - 1)
    stops = np.clip(np.rint(high) + _SPLINE_MARGIN_VOXELS + 1, starts + 1, shape)
    return tuple(slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True))


def _unring_window(series: Series, window: tuple[slice, ...], data: Array, threads: int) -> None:
    """Unring ``data`` in place, with the rest of each acquired slice as its surroundings."""
    axes = [*(axis for axis in range(3) if axis != series.slice_axis), series.slice_axis]
    in_plane = (window[axes[0]], window[axes[1]])

    def work(volume: int) -> None:
        whole = series.image.data[..., volume].transpose(axes)[:, :, window[series.slice_axis]]
        slices, part = np.array(whole, np.float32, order="C"), data[..., volume].transpose(axes)
        slices[in_plane] = part
        part[:] = unring(slices, in_plane)

    list(ordered_map(work, range(len(series)), threads))


def clean_crops(
    series: Sequence[Series],
    distortion: Distortion,
    points_mm: Array,
    *,
    estimate_noise: bool,
    denoise: bool,
    unring: bool,
    threads: int = 1,
) -> list[Crop]:
    """What each series holds round a grid of head-frame points (x, y, z, 3), in its own units."""
    crops = {}
    for block in group_numbers(series, _denoised_together):
        members = [series[number] for number in block]
        window = _window(members, distortion, points_mm)
        data = np.concatenate([one.image.data[window] * np.float32(one.gain) for one in members], 3)
        measured, noise_sd = np.asarray(data.any(axis=3)), None
        # Real-valued data, a sizeable share of which is negative, have no Rician floor.
        is_real_valued = bool(np.mean(data[..., ::4] < 0) >= 0.002)
        if estimate_noise and data.shape[3] >= denoising.FEWEST_VOLUMES:
            denoised, noise_sd = denoising.denoise(data, threads)
            if not is_real_valued:
                noise_sd = denoising.gaussian_noise_sd(denoised, noise_sd)
            noise_sd = filled(noise_sd, noise_sd > 0)
            data = denoised if denoise else data
        edges = np.cumsum([len(one) for one in members])[:-1]
        for number, one, part in zip(block, members, np.split(data, edges, axis=3), strict=True):
            own = np.moveaxis(np.array(np.moveaxis(part, 3, 0), order="C"), 0, 3)
            own /= one.gain
            if unring:
                _unring_window(one, window, own, threads)
            image = one.image.crop(window).with_data(filled(own, measured))
            own_noise = None if noise_sd is None else noise_sd / one.gain
            crops[number] = Crop(image, measured, own_noise, is_real_valued)
    return [crops[number] for number in range(len(series))]


def _nearest(values: Array, indices: Array) -> Array:
    return values[tuple(np.clip(np.rint(indices).astype(int), 0, np.array(values.shape) - 1).T)]


def resample_crops(
    crops: Sequence[Crop],
    series: Sequence[Series],
    distortion: Distortion,
    points_mm: Array,
    threads: int = 1,
) -> tuple[Array, Array | None]:
    """All volumes at head-frame points (x, y, z, 3), and the raw noise level there.

    A point that some volume did not measure is NaN in all of them.
    """
    shape = points_mm.shape[:3]
    data = np.empty((sum(map(len, series)), np.prod(shape)), np.float32)
    known = np.ones(data.shape[1], bool)
    variance, noisy_count, first_row = np.zeros(data.shape[1], np.float32), 0, 0
    for one, crop in zip(series, crops, strict=True):
        sampler = Sampler(one, distortion, points_mm)
        known &= _resample(crop, sampler, data[first_row : first_row + len(one)], threads)
        first_row += len(one)
        indices = sampler.indices(0, crop.image.grid)
        known &= is_inside(indices, crop.measured.shape) & _nearest(crop.measured, indices)
        if crop.noise_sd is not None:
            noise_sd = evaluate_spline(spline_coefficients(crop.noise_sd, False), indices)
            variance += len(one) * (noise_sd * sampler.scale(0)) ** 2
            noisy_count += len(one)
    data[:, ~known] = variance[~known] = np.nan
    volumes = np.moveaxis(data.reshape(-1, *shape), 0, 3)
    if not np.any(variance > 0):
        return volumes, None
    return volumes, np.sqrt(variance / noisy_count).reshape(shape)


def _resample(crop: Crop, sampler: Sampler, rows: Array, threads: int) -> Array:
    def work(volume: int) -> Array:
        indices = sampler.indices(volume, crop.image.grid)
        spline = spline_coefficients(crop.image.data[..., volume])
        rows[volume] = evaluate_spline(spline, indices) * sampler.scale(volume)
        return is_inside(indices, crop.measured.shape, -_TOLERATED_OVERHANG_VOXELS)

    seen = np.ones(rows.shape[1], bool)
    for inside in ordered_map(work, range(len(rows)), threads):
        seen &= inside
    return seen
