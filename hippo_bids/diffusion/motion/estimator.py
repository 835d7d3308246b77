"""Head motion and eddy currents of every volume."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.core.threads import ordered_map
from hippo_bids.diffusion.distortion.field_fit import View
from hippo_bids.diffusion.geometry import Distortion, Sampler
from hippo_bids.diffusion.motion import shell_offsets
from hippo_bids.diffusion.motion.coarse_volumes import WORKING_VOXEL_MM, CoarseVolumes
from hippo_bids.diffusion.motion.dropouts import known_dropouts
from hippo_bids.diffusion.motion.fit import PARAMETERS, Lattice, Samples, align_within
from hippo_bids.diffusion.motion.shells import VolumeSet, volume_sets
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.interpolation import evaluate_spline, is_inside
from hippo_bids.imaging.masks import signal_mask
from hippo_bids.imaging.registration.coregister import coregister
from hippo_bids.imaging.rigid import HEAD_RADIUS_MM, rigid_matrices, rigid_parameters

_FEWEST_POINTS = 500
_MOST_ITERATIONS = 15
_CONVERGED_MM = 0.05
_FD_RADIUS_MM = 50.0
_MOST_LOST_FRACTION = 0.6


class MotionEstimator:
    """Refines the ``motion`` and sets the ``eddy_mm`` of some series.

    The first series' least weighted volumes keep their mean pose. ``mask`` is the brain in the
    head frame, on a grid of about ``WORKING_VOXEL_MM``. Sets of volumes that show too little of
    it are left as they were and listed in ``unaligned``.
    """

    def __init__(
        self,
        series: Sequence[Series],
        distortion: Distortion,
        mask: Image,
        threads: int = 1,
        coarse: CoarseVolumes | None = None,
    ) -> None:
        self._start, self._distortion, self._threads = list(series), distortion, threads
        self._lattice = Lattice(mask)
        self._coarse = coarse or CoarseVolumes(series)
        self._sets = volume_sets(series)
        self._parameters = {s: np.zeros((len(s), PARAMETERS)) for s in self._sets}
        self._means: dict[VolumeSet, tuple[Array, Array]] = {}
        self.unaligned: set[VolumeSet] = set()

    def align_b0(self) -> list[Series]:
        """Align only the volumes of the lowest set with each other."""
        self._align_set(self._sets[0], known_dropouts(self._start))
        return self._placed(self._sets[:1])

    def align(self, dropouts: Collection[tuple[int, int, int]] = ()) -> list[Series]:
        """Align all volumes, ignoring the dropouts. A second call starts from the first result.

        ``dropouts`` holds triples of series, volume and slice.
        """
        damaged = {dropout[:2] for dropout in dropouts}
        due = [s for s in self._sets if s not in self._means or damaged.intersection(s.members)]
        due.sort(key=len, reverse=True)
        list(ordered_map(lambda volumes: self._align_set(volumes, dropouts), due, self._threads))
        return self._align_sets()

    def _align_sets(self) -> list[Series]:
        """The series after each set has been registered to those of lower b-values."""
        placed = self._placed(self._sets)
        guides: list[tuple[Array, Array]] = []
        settled: set[tuple[int, int]] = set()
        for volumes in self._sets:
            if volumes not in self.unaligned:
                self._separate_eddy_translation(volumes, placed)
                guides.append(self._align_mean(volumes, placed, guides, settled))
                settled.update(volumes.members)
        return placed

    def _placed(self, sets: Sequence[VolumeSet]) -> list[Series]:
        placed = [replace(s, motion=s.motion.copy(), eddy_mm=s.eddy_mm.copy()) for s in self._start]
        for volumes in sets:
            parameters = self._parameters[volumes]
            matrices = rigid_matrices(parameters[:, :6], self._lattice.centre_mm)
            for row, (number, volume) in enumerate(volumes.members):
                placed[number].motion[volume] = self._start[number].motion[volume] @ matrices[row]
                placed[number].eddy_mm[volume, :-1] = parameters[row, 6:]
        return placed

    def _splines(self, volumes: VolumeSet, dropouts: Collection[tuple[int, ...]]) -> list[Array]:
        """For a volume with most slices lost, those of its nearest neighbour in time stand in."""
        lost = {m: [each[2] for each in dropouts if each[:2] == m] for m in volumes.members}
        splines = []
        for number, volume in volumes.members:
            series = self._start[number]
            most = _MOST_LOST_FRACTION * series.grid.shape[series.slice_axis]
            intact = np.array([v for n, v in lost if n == number and len(lost[n, v]) < most])
            nearest = int(intact[np.abs(intact - volume).argmin()]) if intact.size else volume
            splines.append(
                self._coarse.spline(number, nearest, lost[number, nearest] if intact.size else ())
            )
        return splines

    def _align_set(self, volumes: VolumeSet, dropouts: Collection[tuple[int, ...]]) -> None:
        splines = self._splines(volumes, dropouts)
        samplers = {
            number: Sampler(self._start[number], self._distortion, self._lattice.points_mm)
            for number in dict(volumes.members)
        }
        for _ in range(_MOST_ITERATIONS):
            for number, series in enumerate(self._placed([volumes])):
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
            if np.abs(self._parameters[volumes] - before).max() < _CONVERGED_MM:
                return

    def _sample(
        self, volumes: VolumeSet, splines: list[Array], samplers: dict[int, Sampler]
    ) -> Samples:
        values = np.empty((len(volumes), len(self._lattice.used)), np.float32)
        valid = self._lattice.used.copy()
        grids = {number: self._coarse.reducers[number].grid for number in samplers}
        every = {
            number: sampler.each_indices(
                [v for n, v in volumes.members if n == number], grids[number]
            )
            for number, sampler in samplers.items()
        }
        for row, (number, volume) in enumerate(volumes.members):
            grid, sampler, indices = grids[number], samplers[number], next(every[number])
            values[row] = evaluate_spline(splines[row], indices) * sampler.scale(volume)
            valid &= is_inside(indices, grid.shape, margin=1.0)
        direction = sampler.series.motion[volume, :3, :3].T @ sampler.series.phase_direction
        return Samples(values, valid, direction, sampler.eddy_terms, sampler.eddy_slopes)

    def _separate_eddy_translation(self, volumes: VolumeSet, placed: Sequence[Series]) -> None:
        """Attribute to eddy currents the translation that is linear in the diffusion gradient.

        This only moves a term from the motion parameters to the eddy-current ones.
        """
        direction = placed[volumes.members[0][0]].phase_direction
        along = self._parameters[volumes][:, :3] @ direction
        shifts = shell_offsets.eddy_shifts(volumes.directions, along)
        for (number, volume), shift in zip(volumes.members, shifts, strict=True):
            placed[number].motion[volume, :3, 3] -= shift * placed[number].phase_direction
            placed[number].eddy_mm[volume, -1] = shift

    def _align_mean(
        self,
        volumes: VolumeSet,
        placed: Sequence[Series],
        guides: list[tuple[Array, Array]],
        settled: set[tuple[int, int]],
    ) -> tuple[Array, Array]:
        """Register a whole set to those already aligned, and return its aligned mean."""
        lattice, (mean, valid) = self._lattice, self._means[volumes]
        if not guides:
            return mean, valid

        def changes(pairs: Sequence[tuple[tuple[int, int], tuple[int, int]]]) -> Array:
            poses = np.array([[placed[n].motion[v] for n, v in pair] for pair in pairs])
            return rigid_parameters(np.linalg.solve(poses[:, 0], poses[:, 1]), lattice.centre_mm)

        joins = [
            ((number, volume), (number, neighbour))
            for number, volume in volumes.members
            for neighbour in (volume - 1, volume + 1)
            if (number, neighbour) in settled
        ]
        expected, offset = None, np.zeros(6)
        if joins:
            steps = [pair for pair in pairwise(volumes.members) if pair[0][0] == pair[1][0]]
            moves = changes(steps) if steps else np.zeros((0, 6))
            expected = shell_offsets.continuous_offset(changes(joins), moves)
            offset = expected.value
        guides = guides if len(guides) < 4 else [guides[0], *guides[-3:]]
        shared = np.logical_and.reduce([lattice.deep, valid, *(guide[1] for guide in guides)])
        if shared.sum() >= _FEWEST_POINTS:
            means = [guide[0] for guide in guides]
            registered = shell_offsets.registered_offset(lattice, mean, means, shared, offset)
            offset = shell_offsets.combined(registered, expected)
        (matrix,) = rigid_matrices(offset[None], lattice.centre_mm)
        for number, volume in volumes.members:
            placed[number].motion[volume] = placed[number].motion[volume] @ matrix
        return shell_offsets.moved(lattice, mean, offset), valid


def with_aligned_b0(series: Series, distortion: Distortion) -> Series:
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
        # A translation in this direction cannot be told from a constant field.
        centre = np.append(fixed.grid.corners_mm().mean(axis=0), 1)
        pose[:3, 3] -= apart * (apart @ (pose @ centre - centre)[:3]) / (apart @ apart)
    return pose


def motion_parameters(motion: Array, centre_mm: Array) -> tuple[Array, Array, Array]:
    """Translations (mm), rotation vectors (rad) and framewise displacement (mm) of poses.

    They are relative to the first pose, about the head's centre and along the world's axes.
    Framewise displacement is that of Power et al. 2012 (NeuroImage 59:2142), NaN at the start.
    """
    centre_mm = motion[0, :3, :3] @ centre_mm + motion[0, :3, 3]
    parameters = rigid_parameters(motion @ np.linalg.inv(motion[0]), centre_mm)
    translations, rotations = parameters[:, :3], parameters[:, 3:] / HEAD_RADIUS_MM
    steps = np.diff(np.hstack([translations, _FD_RADIUS_MM * rotations]), axis=0)
    return translations, rotations, np.concatenate([[np.nan], np.abs(steps).sum(axis=1)])
