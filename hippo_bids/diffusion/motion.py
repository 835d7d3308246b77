"""Head motion and eddy currents of every volume."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from hippo_bids.core.image import Array, Image
from hippo_bids.diffusion.coarse import Reducer, reduced, signal_mask
from hippo_bids.diffusion.coregister import coregister
from hippo_bids.diffusion.field_fit import View
from hippo_bids.diffusion.geometry import Distortion, Sampler, rigid_matrices
from hippo_bids.diffusion.interpolation import evaluate_spline, is_inside, spline_coefficients
from hippo_bids.diffusion.motion_fit import (
    PARAMETERS,
    Lattice,
    Samples,
    align_between,
    align_within,
)
from hippo_bids.diffusion.series import Series
from hippo_bids.diffusion.shells import VolumeSet, volume_sets
from hippo_bids.diffusion.threads import ordered_map

WORKING_VOXEL_MM = 4.0
_FEWEST_POINTS = 500
_MOST_ITERATIONS = 15
_SETTLED_MM = 0.02
_FD_RADIUS_MM = 50.0


class MotionEstimator:
    """Refines the ``motion`` and sets the ``eddy_mm`` of some series.

    The first series' least weighted volumes keep their mean pose. ``mask`` is the brain in the
    head frame, on a grid of about ``WORKING_VOXEL_MM``. Sets of volumes that show too little of
    it are left as they were and listed in ``unaligned``.
    """

    def __init__(
        self, series: Sequence[Series], distortion: Distortion, mask: Image, threads: int = 1
    ) -> None:
        self._start, self._distortion, self._threads = list(series), distortion, threads
        self._lattice = Lattice(mask)
        self._reducers = [Reducer(one.grid, WORKING_VOXEL_MM) for one in series]
        self._sets = volume_sets(series)
        self._parameters = {s: np.zeros((len(s), PARAMETERS)) for s in self._sets}
        self._offsets = {s: np.zeros(6) for s in self._sets}
        self._means: dict[VolumeSet, tuple[Array, Array]] = {}
        self.unaligned: set[VolumeSet] = set()

    def align_b0(self) -> list[Series]:
        """Align only the volumes of the lowest set with each other."""
        self._align_set(self._sets[0], ())
        return self._placed(self._sets[:1])

    def align(self, dropouts: Collection[tuple[int, int, int]] = ()) -> list[Series]:
        """Align everything. A second call goes on from the first, ignoring the given slices.

        ``dropouts`` holds triples of series, volume and slice.
        """
        spoilt = {dropout[:2] for dropout in dropouts}
        due = [s for s in self._sets if s not in self._means or spoilt.intersection(s.members)]
        due.sort(key=len, reverse=True)
        list(ordered_map(lambda volumes: self._align_set(volumes, dropouts), due, self._threads))
        aligned: list[tuple[Array, Array]] = []
        for volumes in self._sets:
            if volumes not in self.unaligned:
                aligned.append(self._align_mean(volumes, aligned))
        return self._placed(self._sets)

    def _placed(self, sets: Sequence[VolumeSet], with_offsets: bool = True) -> list[Series]:
        placed = [replace(s, motion=s.motion.copy(), eddy_mm=s.eddy_mm.copy()) for s in self._start]
        centre = self._lattice.centre_mm
        for volumes in sets:
            parameters = self._parameters[volumes]
            matrices = rigid_matrices(parameters[:, :6], centre)
            if with_offsets:
                matrices = matrices @ rigid_matrices(self._offsets[volumes][None], centre)
            for (number, volume), matrix, row in zip(
                volumes.members, matrices, parameters, strict=True
            ):
                placed[number].motion[volume] = self._start[number].motion[volume] @ matrix
                placed[number].eddy_mm[volume] = row[6:]
        return placed

    def _coarse(self, number: int, volume: int, dropouts: Collection[tuple[int, ...]]) -> Array:
        series = self._start[number]
        data = series.volume(volume)
        if lost := [dropout[2] for dropout in dropouts if dropout[:2] == (number, volume)]:
            data = data.copy()
            slices = np.moveaxis(data, series.slice_axis, 0)
            sound = np.setdiff1d(np.arange(len(slices)), lost)
            for index in lost:
                slices[index] = slices[sound[np.argsort(np.abs(sound - index))[:2]]].mean(axis=0)
        return spline_coefficients(self._reducers[number](data), interpolating=False)

    def _align_set(self, volumes: VolumeSet, dropouts: Collection[tuple[int, ...]]) -> None:
        splines = [self._coarse(*member, dropouts) for member in volumes.members]
        samplers = {
            number: Sampler(self._start[number], self._distortion, self._lattice.points_mm)
            for number in dict(volumes.members)
        }
        for _ in range(_MOST_ITERATIONS):
            for number, series in enumerate(self._placed([volumes], with_offsets=False)):
                if number in samplers:
                    samplers[number].series = series
            samples = self._sample(volumes, splines, samplers)
            mean = samples.values.mean(axis=0)
            if samples.valid.sum() < _FEWEST_POINTS or not mean[samples.valid].mean() > 0:
                self._parameters[volumes][:] = 0
                self.unaligned.add(volumes)
                return
            self._means[volumes] = mean, samples.valid
            if len(volumes) == 1:
                return
            before = self._parameters[volumes]
            self._parameters[volumes] = align_within(self._lattice, volumes, samples, before)
            if np.abs(self._parameters[volumes] - before).max() < _SETTLED_MM:
                return

    def _sample(
        self, volumes: VolumeSet, splines: list[Array], samplers: dict[int, Sampler]
    ) -> Samples:
        values = np.empty((len(volumes), len(self._lattice.used)), np.float32)
        valid = self._lattice.used.copy()
        for row, (number, volume) in enumerate(volumes.members):
            grid, sampler = self._reducers[number].grid, samplers[number]
            indices = sampler.indices(volume, grid)
            values[row] = evaluate_spline(splines[row], indices) * sampler.scale(volume)
            valid &= is_inside(indices, grid.shape, margin=1.0)
        direction = sampler.series.motion[volume, :3, :3].T @ sampler.series.phase_direction
        return Samples(values, valid, direction, sampler.eddy_terms, sampler.eddy_slopes)

    def _align_mean(
        self, volumes: VolumeSet, aligned: list[tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Set the offset of a set from those aligned before it; returns its mean, aligned."""
        lattice, (mean, valid) = self._lattice, self._means[volumes]
        guides = aligned if len(aligned) < 4 else [aligned[0], *aligned[-3:]]
        shared = np.logical_and.reduce([valid, *(guide[1] for guide in guides)])
        if not guides:
            return mean, valid
        if shared.sum() < _FEWEST_POINTS:
            self.unaligned.add(volumes)
            return mean, valid
        spline = spline_coefficients(lattice.volume(mean))
        for _ in range(_MOST_ITERATIONS):
            before = self._offsets[volumes]
            (matrix,) = rigid_matrices(before[None], lattice.centre_mm)
            points = lattice.points_mm @ matrix[:3, :3].T + matrix[:3, 3]
            moved = evaluate_spline(spline, lattice.grid.to_voxel(points))
            means = [guide[0] for guide in guides]
            self._offsets[volumes] = align_between(lattice, moved, means, shared, before)
            if np.abs(self._offsets[volumes] - before).max() < _SETTLED_MM / 2:
                break
        return moved, valid


def steadied(series: Series, distortion: Distortion) -> Series:
    """A series whose least weighted volumes are aligned with each other."""
    first, *others = series.least_weighted
    if not others:
        return series
    mask = signal_mask(reduced(series.image.with_data(series.volume(first)), WORKING_VOXEL_MM))
    return MotionEstimator([series], distortion, mask).align_b0()[0]


def rough_pose(first: View, second: View) -> Array:
    """Where the head lay in the second image, to about a millimetre."""
    if second is first:
        return np.eye(4)
    fixed, moving = (reduced(view.image, WORKING_VOXEL_MM) for view in (first, second))
    pose = coregister(fixed, moving).transform
    apart = first.shift_mm_per_hz - second.shift_mm_per_hz
    if np.linalg.norm(apart) > 0.2 * np.linalg.norm(first.shift_mm_per_hz):
        # A shift in this direction is the field's to explain.
        centre = np.append(fixed.grid.corners_mm().mean(axis=0), 1)
        pose[:3, 3] -= apart * (apart @ (pose @ centre - centre)[:3]) / (apart @ apart)
    return pose


def motion_parameters(motion: Array, centre_mm: Array) -> tuple[Array, Array, Array]:
    """Translations (mm), rotation vectors (rad) and framewise displacement (mm) of poses.

    They are relative to the first pose, about the head's centre and along the world's axes.
    Framewise displacement is that of Power et al. 2012 (NeuroImage 59:2142), NaN at the start.
    """
    centres = motion[:, :3, :3] @ centre_mm + motion[:, :3, 3]
    translations = centres - centres[0]
    rotations = Rotation.from_matrix(motion[:, :3, :3] @ motion[0, :3, :3].T).as_rotvec()
    steps = np.diff(np.hstack([translations, _FD_RADIUS_MM * rotations]), axis=0)
    return translations, rotations, np.concatenate([[np.nan], np.abs(steps).sum(axis=1)])
