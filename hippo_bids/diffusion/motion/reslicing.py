"""Rebuilding a volume whose slices lay in different poses."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.diffusion.geometry import Distortion, Sampler
from hippo_bids.diffusion.motion.dropouts import Dropout
from hippo_bids.diffusion.motion.shells import Predictor, volume_sets
from hippo_bids.diffusion.motion.within_volume import slice_step_mm
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.interpolation import is_inside, sample_band_limited
from hippo_bids.imaging.resample import filled


def _nearest_slices(
    series: Series, volume: int, sampler: Sampler, points_mm: Array, usable: Array
) -> tuple[Array, Array]:
    """For each point, the slice that passed nearest to it, and its place in that slice's pose."""
    to_voxel = np.linalg.solve(series.grid.affine, series.motion[volume])[:3]
    at_rest = sampler.indices(volume)
    changes = to_voxel @ (series.slice_motion[volume][usable] - np.eye(4))
    homogeneous = np.c_[points_mm, np.ones(len(points_mm))]
    places = at_rest[:, series.slice_axis] + changes[:, series.slice_axis] @ homogeneous.T
    nearest = np.abs(places - usable[:, None]).argmin(axis=0)
    return usable[nearest], at_rest + np.einsum("nij,nj->ni", changes[nearest], homogeneous)


def _rebuilt(
    series: Series,
    volume: int,
    crop: Image,
    sampler: Sampler,
    points_mm: Array,
    prediction: Array,
    lost: Collection[int],
) -> Array:
    """The prediction plus the residual of the nearest acquired slice.

    That keeps the volume's own noise and anisotropy wherever a slice passed, and fills the gaps.
    """
    axis, shape, flat_mm = series.slice_axis, prediction.shape, points_mm.reshape(-1, 3)
    corner = np.rint(series.grid.to_voxel(crop.affine[:3, 3])).astype(int)
    usable = np.setdiff1d(corner[axis] + np.arange(crop.grid.shape[axis]), list(lost))
    if not usable.size:
        return prediction
    slices, indices = _nearest_slices(series, volume, sampler, flat_mm, usable)
    apart = slices - indices[:, axis]
    indices[:, axis] = slices
    measured = sample_band_limited(crop.data[..., volume], indices - corner) * sampler.scale(volume)
    edges_mm = np.stack([np.diff(points_mm, axis=a).mean(axis=(0, 1, 2)) for a in range(3)], 1)
    step = np.linalg.solve(edges_mm, slice_step_mm(series, volume))
    where = np.indices(shape).reshape(3, -1).T + np.outer(apart, step)
    residual = measured - sample_band_limited(prediction, where)
    trust = np.clip(3 - 2 * np.abs(apart), 0, 1) * is_inside(indices - corner, crop.grid.shape)
    return prediction + (trust * residual).reshape(shape)


def reslice_moved(
    data: Array,
    crops: Sequence[Image],
    series: Sequence[Series],
    distortion: Distortion,
    points_mm: Array,
    dropouts: Collection[Dropout],
) -> None:
    """Overwrite the volumes with ``slice_motion`` in ``data``, which lies at ``points_mm``."""
    known = np.isfinite(data[..., 0])
    if not any(one.slice_motion for one in series) or not known.any() or min(known.shape) < 2:
        return
    samplers = [Sampler(one, distortion, points_mm) for one in series]
    for volumes in volume_sets(series):
        is_moved = np.array([v in series[n].slice_motion for n, v in volumes.members])
        if not is_moved.any():
            continue
        donors, rows = np.flatnonzero(~is_moved), volumes.rows(series)
        signals = data[known][:, rows[donors]].T
        predictor = Predictor(volumes, signals, donors)
        for row in np.flatnonzero(is_moved).tolist():
            number, volume = volumes.members[row]
            prediction = np.zeros(known.shape, np.float32)
            prediction[known] = predictor.weights(row, donors) @ signals
            lost = [index for n, v, index in dropouts if (n, v) == (number, volume)]
            geometry = (series[number], volume, crops[number], samplers[number], points_mm)
            rebuilt = _rebuilt(*geometry, filled(prediction, known), lost)
            data[..., rows[row]] = np.where(known, rebuilt, np.nan)
