"""Rigid registration whose result is checked against the headers' alignment."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Image, centroid_mm, transform_points
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.filters import detail, gaussian
from hippo_bids.imaging.interpolation import evaluate_spline, is_inside, spline_coefficients
from hippo_bids.imaging.masks import interior, signal_mask, spread_subset
from hippo_bids.imaging.registration.itk import register_rigid
from hippo_bids.imaging.rigid import HEAD_RADIUS_MM, rigid_derivatives, rigid_matrices

_BINS = 48
_FEWEST_POINTS = 300
_MOST_POINTS = 30_000
_MOST_STEPS = 25
_DETAIL_VOXELS = 3.0
_WIDEST_DETAIL_MM = 12.0
# The scalp, and the fluid and distortion at the surface, pull a registration off.
_DEPTH_MM = 18.0
# Aligned heads share 0.3 nat or more, and about a quarter of that when four voxels apart.
_LEAST_INFORMATION = 0.05
CONVINCING_INFORMATION = 0.2
_LEAST_PEAK_RATIO = 1.6
_PEAK_VOXELS = 4.0
_NEAR_VOXELS = 3.0
_WORTHWHILE_GAIN = 0.015
# Beyond a small movement, the further a result lies from the start, the more it must gain.
_SMALL_MOVEMENT_MM, _GAIN_PER_MM, _LARGEST_GAIN = 4.0, 0.03, 0.6
# Few points agree by chance, so a pose that drops many of them from the overlap does not count.
_LEAST_KEPT_OVERLAP = 0.7


@dataclass(frozen=True, eq=False)
class Alignment:
    """``transform`` takes the fixed image's world to the moving image's.

    ``outcome`` is *registered*, *kept* when the start was as good, or *unverified* when no
    alignment stood out, in which case the start is kept too.
    """

    transform: Array
    information: float
    outcome: Literal["registered", "kept", "unverified"]


def _fine_detail(image: Image, like: Image) -> Image:
    """The image's local contrast at the scale of ``like``'s voxels, which is what is registered."""
    return detail(
        image, min(_DETAIL_VOXELS * like.grid.voxel_volume_mm3 ** (1 / 3), _WIDEST_DETAIL_MM)
    )


def _information(first: Array, second: Array) -> float:
    joint = np.bincount(first * _BINS + second, minlength=_BINS**2).reshape(_BINS, _BINS)
    joint = ndimage.gaussian_filter(joint / joint.sum(), 0.8) + 1e-12
    independent = joint.sum(axis=1, keepdims=True) * joint.sum(axis=0, keepdims=True)
    return float(np.sum(joint * np.log(joint / independent)))


def _binned(values: Array) -> Array:
    low, high = np.percentile(values, [0.2, 99.8])
    return ((np.clip(values, low, high) - low) / (high - low + 1e-3) * (_BINS - 1)).astype(int)


class _Similarity:
    """Mutual information, in nats above chance, of two detail images within a mask of the first."""

    def __init__(self, fixed: Image, mask: Array, moving: Image, start: Array) -> None:
        indices = spread_subset(mask, _MOST_POINTS)
        # Off the voxel centres, both images are smoothed alike under every transform.
        jitter = np.modf(indices @ np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]]))[0] - 0.5
        self._points_mm = fixed.grid.to_world(indices + jitter)
        self._values = evaluate_spline(spline_coefficients(fixed.data, False), indices + jitter)
        self._grid, self._spline = moving.grid, spline_coefficients(moving.data, False)
        self._step_mm = _PEAK_VOXELS * fixed.grid.voxel_volume_mm3 ** (1 / 3)
        self._fewest = max(_FEWEST_POINTS, _LEAST_KEPT_OVERLAP * self._overlap(start)[1].sum())

    def _overlap(self, transform: Array) -> tuple[Array, Array]:
        indices = self._grid.to_voxel(transform_points(transform, self._points_mm))
        return indices, is_inside(indices, self._grid.shape)

    def __call__(self, transform: Array, is_candidate: bool = True) -> float:
        indices, inside = self._overlap(transform)
        if np.count_nonzero(inside) < (self._fewest if is_candidate else _FEWEST_POINTS):
            return 0.0
        fixed = _binned(self._values[inside])
        moving = _binned(evaluate_spline(self._spline, indices[inside]))
        shuffled = np.random.default_rng(0).permutation(moving)
        return _information(fixed, moving) - _information(fixed, shuffled)

    def is_peak(self, transform: Array) -> bool:
        """Whether the images agree far better here than a few voxels away."""
        shifts = np.tile(np.eye(4), (6, 1, 1))
        shifts[:, :3, 3] = self._step_mm * np.concatenate([np.eye(3), -np.eye(3)])
        around = np.mean([self(transform @ shift, is_candidate=False) for shift in shifts])
        return bool(self(transform) > max(_LEAST_INFORMATION, _LEAST_PEAK_RATIO * around))

    def convinces(self, transform: Array) -> bool:
        return self(transform) >= CONVINCING_INFORMATION and self.is_peak(transform)


class _Descent:
    """Gauss–Newton fit of the fixed detail by a cubic function of the moved detail."""

    def __init__(self, fixed: Image, mask: Array, moving: Image, blur_voxels: float) -> None:
        self._voxel_mm = fixed.grid.voxel_volume_mm3 ** (1 / 3)
        indices = spread_subset(mask, _MOST_POINTS // (3 if blur_voxels else 1))
        fixed_data, moving_data = (
            gaussian(i.data, blur_voxels * self._voxel_mm / i.grid.voxel_size_mm)
            for i in (fixed, moving)
        )
        self._points_mm = fixed.grid.to_world(indices)
        self._values = evaluate_spline(spline_coefficients(fixed_data, False), indices)
        self._grid, self._spline = moving.grid, spline_coefficients(moving_data, False)

    def _step(self, transform: Array, centre_mm: Array) -> Array:
        to_voxel = np.linalg.solve(self._grid.affine, transform)
        indices = transform_points(to_voxel, self._points_mm)
        inside = is_inside(indices, self._grid.shape)
        if np.count_nonzero(inside) < _FEWEST_POINTS // 3:
            return np.zeros(6)
        indices, target, step_mm = indices[inside], self._values[inside], 0.02 * self._voxel_mm
        moved = evaluate_spline(self._spline, indices).astype(float)
        ahead = [evaluate_spline(self._spline, indices + step_mm * a) for a in to_voxel[:3, :3].T]
        spread = moved.std() + 1e-6
        gradient = (np.column_stack(ahead) - moved[:, None]) / (step_mm * spread)
        powers = np.vander(np.clip((moved - moved.mean()) / spread, -3, 3), 4, increasing=True)
        curve = np.linalg.lstsq(powers.T @ powers, powers.T @ target, rcond=1e-9)[0]
        residual = target - powers @ curve
        weights = 1 / (1 + residual**2 / (4 * residual.var() + 1e-12))
        gradient *= (powers[:, :3] @ (curve[1:] * [1, 2, 3]))[:, None]
        design = rigid_derivatives(gradient, self._points_mm[inside] - centre_mm)
        normal = (design.T * weights) @ design
        # The damping leaves alone what the images do not determine, such as a sphere's rotation.
        normal += np.eye(6) * (1e-3 * np.trace(normal) + 1e-12)
        step = np.linalg.solve(normal, (design.T * weights) @ residual)
        return step / max(1.0, np.abs(step).max() / (2 * self._voxel_mm))

    def __call__(self, transform: Array) -> Array:
        centre_mm = self._points_mm.mean(axis=0)
        for _ in range(_MOST_STEPS):
            step = self._step(transform, centre_mm)
            transform = transform @ rigid_matrices(step[None], centre_mm)[0]
            if np.abs(step).max() < 0.002 * self._voxel_mm:
                break
        return transform


def _by_outline(fixed: Image, moving: Image, mask: Array, start: Array) -> Array:
    voxel_mm = fixed.grid.voxel_volume_mm3 ** (1 / 3)
    try:
        return register_rigid(fixed, moving, fixed.with_data(mask), start, (2 * voxel_mm, voxel_mm))
    except RuntimeError:  # ITK's way of saying that the images do not overlap
        return start


def _other_starts(
    fixed: Image, moving: Image, start: Array, centre_mm: Array | None
) -> Iterator[list[Array]]:
    """Batches of starts: the heads' outlines aligned, then a spread of heights and nods."""
    voxel_mm = 2 * fixed.grid.voxel_volume_mm3 ** (1 / 3)
    fixed, moving = reduced(fixed, voxel_mm), reduced(moving, voxel_mm)
    mask = signal_mask(fixed)
    if not mask.data.any():
        return
    if centre_mm is None:
        other = signal_mask(moving)
        centre_mm = centroid_mm(other) if other.data.any() else moving.grid.corners_mm().mean(0)
    centred = start.copy()
    centred[:3, 3] += centre_mm - transform_points(start, centroid_mm(mask))
    region = ndimage.binary_dilation(mask.data)
    yield [centred, *(_by_outline(fixed, moving, region, each) for each in (start, centred))]
    # The neck, or a field of view that cuts the head, moves a centre of mass mostly up or down.
    changes = [
        [0, 0, 3 * height * voxel_mm, nod * 0.25 * HEAD_RADIUS_MM, 0, 0]
        for height, nod in product(range(-2, 3), range(-1, 2))
    ]
    yield list(rigid_matrices(np.array(changes), centre_mm) @ centred)


def coregister(
    fixed: Image,
    moving: Image,
    start: Array | None = None,
    moving_centre_mm: Array | None = None,
) -> Alignment:
    """Register two 3D images of one head, of any contrasts, by the detail inside the brain.

    The search begins at ``start``, by default the headers' alignment. Unless that leads to a sharp
    peak of agreement it is begun again elsewhere, as with the fixed image's centre of mass on
    ``moving_centre_mm``. An object with no inner detail is registered by its outline.
    """
    start = np.eye(4) if start is None else start
    mask, known = signal_mask(fixed), np.isfinite(fixed.data)
    fixed_detail, moving_detail = _fine_detail(fixed, fixed), _fine_detail(moving, fixed)
    information = 0.0
    for region in (interior(mask, _DEPTH_MM) & known, ndimage.binary_dilation(mask.data) & known):
        if np.count_nonzero(region) < _FEWEST_POINTS:
            continue
        similarity = _Similarity(fixed_detail, region, moving_detail, start)
        information = similarity(start)
        coarse, middle, fine = (
            _Descent(fixed_detail, region, moving_detail, blur) for blur in (2.0, 1.0, 0.0)
        )
        found = fine(max([middle(start), middle(coarse(start))], key=similarity))
        # A peak far from the start may be a chance one, however sharp.
        centre_mm = centroid_mm(mask)
        moved_mm = np.linalg.norm(transform_points(found - start, centre_mm))
        if moved_mm > _NEAR_VOXELS * fixed.grid.voxel_size_mm.max() or not similarity.convinces(
            found
        ):
            for batch in _other_starts(fixed, moving, start, moving_centre_mm):
                rough = sorted([*batch, *map(coarse, batch)], key=similarity)[-3:]
                found = max([found, fine(max(map(middle, rough), key=similarity))], key=similarity)
                if similarity.convinces(found):
                    break
        moved_mm = np.linalg.norm(transform_points(found - start, centre_mm))
        is_small = moved_mm < _SMALL_MOVEMENT_MM
        gain = _WORTHWHILE_GAIN if is_small else min(_GAIN_PER_MM * moved_mm, _LARGEST_GAIN)
        is_better = similarity(found) >= (1 + gain) * information
        if similarity.is_peak(found if is_better or is_small else start):
            if not is_better:
                return Alignment(start, information, "kept")
            return Alignment(found, similarity(found), "registered")
    return Alignment(start, information, "unverified")
