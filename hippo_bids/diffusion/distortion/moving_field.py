"""How the field changes as the head pitches and rolls (Andersson et al. 2018, NeuroImage 171:277).

A rotation about B0 leaves the field unchanged. For the other two rotations θ, the field is

    f(x, θ) = f(x) + θ · D(x)

and D is found by regressing each volume's residual on its rotation.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from hippo_bids.core.image import Array, Image
from hippo_bids.diffusion.geometry import Distortion, tilts_rad
from hippo_bids.diffusion.motion.aligned import SliceReader
from hippo_bids.diffusion.motion.coarse_volumes import CoarseVolumes
from hippo_bids.diffusion.motion.dropouts import Dropout
from hippo_bids.diffusion.motion.shells import Predictor, VolumeSet, volume_sets
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.filters import along_axes

_LEAST_TILT_SD_DEGREES = 0.7
_FEWEST_VOLUMES = 10
_MOST_SETS = 3
_SMOOTHNESS_MM = 7.0
# Near the sinuses the field changes by about 1 Hz a degree.
_PRIOR_SD_HZ_PER_RAD = 60.0
_POINTS_PER_MEASUREMENT = 4.0
_LEAST_AGREEMENT = 0.3


@dataclass(frozen=True, eq=False)
class _Evidence:
    """Of some volumes of one set: normal equations for the change of signal with each rotation."""

    mean: Array
    weights: Array
    moments: Array
    spread: Array
    axis: int
    voxels_per_hz: float


def _halves(reader: SliceReader, volumes: VolumeSet, rows: Array) -> list[_Evidence]:
    """From the even and from the odd ones of these rows."""
    tilts = np.array([tilts_rad(reader.series[n].motion[v]) for n, v in volumes.members])
    series = reader.series[volumes.members[0][0]]
    signals, seen = reader.interpolate(volumes, rows, smooth=True)
    predictor = Predictor(volumes, signals, rows)
    # A prediction also inherits the rotations of the volumes that it is made from.
    residuals, turns = (v - predictor.each_from(rows, v)[rows] for v in (signals, tilts[rows]))
    shift = np.linalg.solve(reader.grid.affine[:3, :3], series.shift_mm_per_hz)
    axis = int(np.abs(shift).argmax())
    variance = reader.image_of(np.mean(residuals**2, axis=0) * seen)
    inside = reader.image_of(seen) > 0
    variance = ndimage.gaussian_filter(variance, 1) + 0.3 * np.median(variance[inside])
    weights = ndimage.binary_erosion(inside) / variance / _POINTS_PER_MEASUREMENT
    mean = reader.image_of(signals.mean(axis=0))
    return [
        _Evidence(
            mean,
            weights.astype(np.float32),
            np.array([reader.image_of(m) for m in turns[half::2].T @ residuals[half::2]]),
            turns[half::2].T @ turns[half::2],
            axis,
            float(shift[axis]),
        )
        for half in (0, 1)
    ]


def _solve(evidence: Sequence[_Evidence], voxel_mm: Array) -> Array:
    """D (2, x, y, z), under a smooth Gaussian prior. A shift u changes the signal by −∂(S u)."""
    shape = evidence[0].mean.shape
    kernels = [
        ndimage.gaussian_filter1d(np.eye(size, dtype="f4"), _SMOOTHNESS_MM / mm, mode="constant")
        for size, mm in zip(shape, voxel_mm, strict=True)
    ]
    kernels = [kernel / np.linalg.norm(kernel, axis=1).max() for kernel in kernels]

    def smooth(fields: Array) -> Array:
        fields = fields.reshape(2, *shape).astype(np.float32)
        return _PRIOR_SD_HZ_PER_RAD * np.array([along_axes(kernels, field) for field in fields])

    def slope(values: Array, part: _Evidence) -> Array:
        stencil = part.voxels_per_hz * np.array([-0.5, 0, 0.5])
        return ndimage.correlate1d(values, stencil, part.axis + 1, mode="constant")

    def back(changes: Array, part: _Evidence) -> Array:
        return part.mean * slope(part.weights * changes, part)

    def normal(coefficients: Array) -> Array:
        fields = smooth(coefficients)
        total = sum(
            back(-np.tensordot(part.spread, slope(part.mean * fields, part), 1), part)
            for part in evidence
        )
        return coefficients + smooth(np.asarray(total)).ravel()

    target = smooth(np.asarray(sum(back(part.moments, part) for part in evidence))).ravel()
    operator = LinearOperator((target.size, target.size), normal, dtype=np.float32)
    return smooth(cg(operator, target, rtol=1e-2, maxiter=30)[0])


def _is_tilted(series: Sequence[Series], volumes: VolumeSet) -> bool:
    tilts = [tilts_rad(series[number].motion[volume]) for number, volume in volumes.members]
    is_encoded = series[volumes.members[0][0]].phase_step_mm.any()
    return bool(is_encoded and np.degrees(np.std(tilts, axis=0)).max() > _LEAST_TILT_SD_DEGREES)


def field_change(
    series: Sequence[Series],
    distortion: Distortion,
    mask: Image,
    coarse: CoarseVolumes,
    dropouts: Collection[Dropout],
) -> Image | None:
    """D (x, y, z, 2) in Hz a radian; None unless two halves of the volumes agree on it."""
    damaged = {lost[:2] for lost in dropouts}
    damaged |= {
        (number, volume) for number, one in enumerate(series) for volume in one.slice_motion
    }
    usable = {
        volumes: rows
        for volumes in volume_sets(series)
        if len(rows := np.flatnonzero([m not in damaged for m in volumes.members]))
        >= _FEWEST_VOLUMES
        and _is_tilted(series, volumes)
    }
    if not usable:
        return None
    reader = SliceReader(series, distortion, mask, coarse)
    pairs = [_halves(reader, *chosen) for chosen in list(usable.items())[:_MOST_SETS]]
    first, second = (_solve(half, reader.grid.voxel_size_mm) for half in zip(*pairs, strict=True))
    one, other = first[:, reader.brain].ravel(), second[:, reader.brain].ravel()
    agreement = float(2 * one @ other / (one @ one + other @ other + 1e-20))
    if agreement < _LEAST_AGREEMENT:
        return None
    both = _solve([half for pair in pairs for half in pair], reader.grid.voxel_size_mm)
    # The reliability of the whole, from that of its halves (Spearman–Brown).
    return Image(np.moveaxis(both, 0, -1) * 2 * agreement / (1 + agreement), reader.grid.affine)
