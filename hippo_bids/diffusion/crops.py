"""The acquired voxels around one hippocampus: denoising and unringing, then resampling."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hippo_bids.core.image import Array, Image, transform_points
from hippo_bids.core.scratch import VolumeStack, read_floats
from hippo_bids.core.threads import ordered_map
from hippo_bids.diffusion.geometry import Distortion, Sampler
from hippo_bids.diffusion.kernels import denoising
from hippo_bids.diffusion.kernels.unringing import unring
from hippo_bids.diffusion.series import Series, group_numbers
from hippo_bids.imaging.interpolation import (
    evaluate_spline,
    is_inside,
    nearest_values,
    sample_band_limited,
    spline_coefficients,
)
from hippo_bids.imaging.resample import filled

Denoising = Literal["none", "magnitude", "complex"]

_SPLINE_MARGIN_VOXELS = 2
# Real-valued data, which have no Rician floor, have at least this fraction of negative values.
_NEGATIVE_SHARE = 0.002
# How far a volume that has moved may be extrapolated beyond its field of view.
_TOLERATED_OVERHANG_VOXELS = 0.5


@dataclass(frozen=True, eq=False)
class Crop:
    """A window of one series. ``measured`` is False where it was masked or padded with zeros."""

    image: Image
    measured: Array
    noise_sd: Array | None
    has_noise_floor: bool = True


@dataclass(frozen=True)
class Cleaning:
    """``estimate_noise`` is False for series that another tool has already interpolated."""

    denoise: bool
    unring: bool
    partial_fourier: bool
    estimate_noise: bool

    @classmethod
    def of(cls, active: Collection[str], estimate_noise: bool = True) -> Cleaning:
        """From the names of the steps that are not skipped."""
        return cls(
            "denoise" in active, "unring" in active, "partial-fourier" in active, estimate_noise
        )


def _denoised_together(one: Series, other: Series) -> bool:
    """Whether the voxels of both hold the same tissue and the same noise."""
    apart = np.linalg.solve(one.motion[0], other.motion[-1]) - np.eye(4)
    moved_mm = np.abs(transform_points(apart, one.grid.corners_mm())).mean()
    is_still = moved_mm < 2 * one.grid.voxel_size_mm.min()
    return one.grid.matches(other.grid) and one.is_like(other) and bool(is_still)


def _denoising_of(members: Sequence[Series]) -> Denoising:
    if sum(map(len, members)) < denoising.FEWEST_VOLUMES:
        return "none"
    has_phase = all(one.phase and one.phase.grid.matches(one.grid) for one in members)
    return "complex" if has_phase else "magnitude"


def possible_denoising(series: Sequence[Series]) -> list[Denoising]:
    """What can be denoised of each series, together with those that it resembles."""
    kinds = {
        number: _denoising_of([series[member] for member in block])
        for block in group_numbers(series, _denoised_together)
        for number in block
    }
    return [kinds[number] for number in range(len(series))]


def _needed_voxels(series: Series, distortion: Distortion, points: Array) -> Array:
    """The first and the last-plus-one voxel (volumes, 2, 3) that each volume needs for points."""
    few = points[tuple(np.s_[:: max(1, size // 12)] for size in points.shape[:3])]
    corners = points[np.ix_([0, -1], [0, -1], [0, -1])]
    sampler = Sampler(
        series, distortion, np.concatenate([p.reshape(-1, 3) for p in (few, corners)])
    )
    every = map(sampler.indices, range(len(series)))
    low, high = np.rint([(i.min(axis=0), i.max(axis=0)) for i in every]).transpose(1, 0, 2)
    shape = np.array(series.grid.shape)
    starts = np.clip(low - _SPLINE_MARGIN_VOXELS, 0, shape - 1)
    stops = np.clip(high + _SPLINE_MARGIN_VOXELS + 1, starts + 1, shape)
    return np.stack([starts, stops], axis=1).astype(int)


def _as_window(starts: Array, stops: Array) -> tuple[slice, ...]:
    return tuple(map(slice, starts.tolist(), stops.tolist()))


def _unring_crop(
    series: Series, corner: Array, data: Array, needed: Array, partial_fourier: bool, threads: int
) -> None:
    """Unring the ``needed`` voxels of a crop in place, amid the rest of each acquired slice."""
    axes = [*(axis for axis in range(3) if axis != series.slice_axis), series.slice_axis]
    fraction = series.partial_fourier if partial_fourier else 1.0
    phase_axis = axes.index(series.phase_axis) if fraction < 1 else 1
    whole = np.array([corner, corner + data.shape[:3]])
    cropped = _as_window(*whole[:, axes[:2]])

    def work(volume: int) -> None:
        bounds = whole if volume in series.slice_motion else needed[volume]
        window, local = (_as_window(*(bounds - origin)[:, axes]) for origin in (0, corner))
        slab = tuple(window[2] if axis == series.slice_axis else slice(None) for axis in range(3))
        slices = series.volume(volume, slab, order="K").transpose(axes)
        part = data[..., volume].transpose(axes)
        slices[cropped] = part[..., local[2]]
        part[local] = unring(slices, (window[0], window[1]), fraction, phase_axis)

    list(ordered_map(work, range(len(series)), threads))


def _stacked(volumes: Iterable[Array], count: int, window: tuple[slice, ...]) -> Array:
    """An array (x, y, z, volumes) of C-ordered volumes. It may be a read-only scratch file."""
    stack = VolumeStack((*(axis.stop - axis.start for axis in window[::-1]), count), np.float32)
    for index, volume in enumerate(volumes):
        stack.put(index, volume.T)
    return stack.finish().transpose(2, 1, 0, 3)


def _offsets_voxels(series: Sequence[Series], distortion: Distortion, points_mm: Array) -> Array:
    """The position (volumes, 3) of the points' centre in each volume, less its median position."""
    middle_mm = points_mm.reshape(-1, 3).mean(axis=0, keepdims=True)
    samplers = [Sampler(one, distortion, middle_mm) for one in series]
    places = np.concatenate([s.indices(v) for s in samplers for v in range(len(s.series))])
    return places - np.median(places, axis=0)


def _is_real_valued(data: Array) -> bool:
    return bool(np.mean(data[..., ::4] < 0) >= _NEGATIVE_SHARE)


def _denoised(
    data: Array, members: Sequence[Series], window: tuple[slice, ...], offsets: Array, threads: int
) -> tuple[Array, Array, bool]:
    """The denoised data, the level of the Gaussian noise, and whether a noise floor remains."""
    if _denoising_of(members) == "complex":
        phases = [one.phase.data[window] for one in members if one.phase]
        volumes = (read_floats(volume) for own in phases for volume in np.moveaxis(own, 3, 0))
        phase = _stacked(volumes, data.shape[3], window)
        return *denoising.denoise_complex(data, phase, members[0].slice_axis, threads), False
    is_real = _is_real_valued(data)
    denoised, noise_sd = denoising.denoise_moving(data, offsets, threads)
    if is_real:
        return denoised, noise_sd, False
    return denoised, denoising.gaussian_noise_sd(denoised, noise_sd), True


def clean_crops(
    series: Sequence[Series],
    distortion: Distortion,
    points_mm: Array,
    steps: Cleaning,
    threads: int = 1,
) -> list[Crop]:
    """The denoised and unringed window of each series around head-frame points (x, y, z, 3)."""
    crops = {}
    for block in group_numbers(series, _denoised_together):
        members = [series[number] for number in block]
        needed = {n: _needed_voxels(series[n], distortion, points_mm) for n in block}
        bounds = np.concatenate(list(needed.values()))
        corner = bounds[:, 0].min(axis=0)
        window = _as_window(corner, bounds[:, 1].max(axis=0))
        volumes = (s.gain * s.volume(v, window, "K") for s in members for v in range(len(s)))
        data = _stacked(volumes, sum(map(len, members)), window)
        measured, noise_sd = np.asarray(data.any(axis=3)), None
        has_floor = not _is_real_valued(data)
        if steps.estimate_noise and _denoising_of(members) != "none":
            offsets = _offsets_voxels(members, distortion, points_mm)
            denoised, noise_sd, floor_remains = _denoised(data, members, window, offsets, threads)
            noise_sd = filled(noise_sd, noise_sd > 0)
            data, has_floor = (denoised, floor_remains) if steps.denoise else (data, has_floor)
        data = data if data.flags.writeable else read_floats(data, order="K")
        edges = np.cumsum([len(one) for one in members])[:-1]
        for number, one, own in zip(block, members, np.split(data, edges, axis=3), strict=True):
            own /= one.gain
            if steps.unring:
                _unring_crop(one, corner, own, needed[number], steps.partial_fourier, threads)
            image = one.image.crop(window).with_data(filled(own, measured))
            own_noise = None if noise_sd is None else noise_sd / one.gain
            crops[number] = Crop(image, measured, own_noise, has_floor)
    return [crops[number] for number in range(len(series))]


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
        known &= is_inside(indices, crop.measured.shape) & nearest_values(crop.measured, indices)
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
        values = sample_band_limited(crop.image.data[..., volume], indices)
        rows[volume] = values * sampler.scale(volume)
        return is_inside(indices, crop.measured.shape, -_TOLERATED_OVERHANG_VOXELS)

    seen = np.ones(rows.shape[1], bool)
    for inside in ordered_map(work, range(len(rows)), threads):
        seen &= inside
    return seen
