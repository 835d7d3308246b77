"""One diffusion series as it was acquired, and where the head lay in each of its volumes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hippo_bids.core.dwi import NOMINAL_READOUT_S, DwiSeries
from hippo_bids.core.gradients import SAME_ECHO_TIME_S, GradientTable
from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.scratch import read_floats
from hippo_bids.core.text import listing

EDDY_TERMS = 9


@dataclass(frozen=True, eq=False)
class Repairs:
    """The intensity faults of a series, each as the ratio of the measured to the expected signal.

    ``drift`` and ``volume_faults`` have a number for each volume, and ``slice_faults`` (volumes,
    slices) for each slice. ``lost`` marks the slices that rescaling cannot repair.
    """

    drift: Array
    volume_faults: Array
    slice_faults: Array
    lost: Array

    @classmethod
    def none(cls, volumes: int, slices: int) -> Repairs:
        shape = (volumes, slices)
        return cls(np.ones(volumes), np.ones(volumes), np.ones(shape), np.zeros(shape, bool))

    def gains(self, volume: int) -> Array:
        """The factors that undo them in each slice of one volume."""
        faults = self.drift[volume] * self.volume_faults[volume] * self.slice_faults[volume]
        return (1 / faults).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Series:
    """A 4D image in canonical orientation, with what is known of its geometry.

    The *head frame* is the undistorted head as it lay during the first b=0 volumes. ``motion``
    (n, 4, 4) takes it to the scanner's world for each volume. ``eddy_mm`` (n, 9) weighs the terms
    of :func:`geometry.eddy_terms`. ``phase_step_mm`` is the world vector of one voxel in the
    phase-encoding direction, zero if that is not known. ``gain`` multiplies the intensities,
    which may be stored as integers.

    ``slice_motion`` has the volumes within which the head moved. For each of their slices, a
    transform (4, 4) takes a point of the head to where the volume's own ``motion`` shows it.
    The last three fields are as in ``DwiSeries``; ``phase`` stays on the stored matrix.
    """

    name: str
    image: Image
    gradients: GradientTable
    slice_axis: int
    phase_step_mm: Array
    readout_s: float
    motion: Array
    eddy_mm: Array
    repairs: Repairs
    gain: float = 1.0
    slice_motion: Mapping[int, Array] = field(default_factory=dict)
    slice_times_s: Array | None = None
    partial_fourier: float = 1.0
    phase: Image | None = None

    @classmethod
    def create(
        cls,
        name: str,
        image: Image,
        gradients: GradientTable,
        slice_axis: int = 2,
        phase_axis: int | None = None,
        phase_sign: int = 1,
        readout_s: float = NOMINAL_READOUT_S,
        slice_times_s: Array | None = None,
    ) -> Series:
        """A series without motion; the axes are those of ``image`` as stored."""
        data = image.data.reshape(*image.grid.shape, -1)
        canonical = image.with_data(data).canonical()
        normal = np.linalg.solve(canonical.affine[:3, :3], image.affine[:3, slice_axis])
        axis = int(np.abs(normal).argmax())
        if slice_times_s is not None and normal[axis] < 0:
            slice_times_s = slice_times_s[::-1]
        return cls(
            name,
            canonical,
            gradients,
            axis,
            np.zeros(3) if phase_axis is None else phase_sign * image.affine[:3, phase_axis],
            readout_s,
            np.tile(np.eye(4), (len(gradients), 1, 1)),
            np.zeros((len(gradients), EDDY_TERMS)),
            Repairs.none(len(gradients), canonical.grid.shape[axis]),
            slice_times_s=slice_times_s,
        )

    @classmethod
    def from_acquired(cls, raw: DwiSeries, others: Sequence[DwiSeries]) -> Series:
        """A series without motion. An unknown readout time is taken from the ``others``."""
        readout_s = next(filter(None, (one.readout_s for one in (raw, *others))), NOMINAL_READOUT_S)
        axes = (raw.slice_axis, raw.phase_axis, raw.phase_sign or 1)
        series = cls.create(raw.name, raw.image, raw.gradients, *axes, readout_s, raw.slice_times_s)
        fraction = 1.0 if raw.phase_axis is None else raw.partial_fourier
        return replace(series, partial_fourier=fraction, phase=raw.phase and raw.phase.canonical())

    @classmethod
    def of_volume(cls, image: Image, pose: Array, shift_mm_per_hz: Array) -> Series:
        """A single unweighted volume, whose phase encoding may point any way."""
        series = cls.create("", image, GradientTable.create(np.zeros(1), np.zeros((1, 3))))
        readout_s = float(np.linalg.norm(shift_mm_per_hz) / image.grid.voxel_size_mm.min()) or 1.0
        step_mm = shift_mm_per_hz / readout_s
        return replace(series, motion=pose[None], phase_step_mm=step_mm, readout_s=readout_s)

    def __len__(self) -> int:
        return len(self.gradients)

    @property
    def grid(self) -> Grid:
        return self.image.grid

    @property
    def phase_direction(self) -> Array:
        return self.phase_step_mm / (np.linalg.norm(self.phase_step_mm) or 1.0)

    @property
    def shift_mm_per_hz(self) -> Array:
        """How far, and which way, an off-resonance of 1 Hz displaces the signal."""
        return self.phase_step_mm * self.readout_s

    @property
    def echo_time_s(self) -> float:
        """NaN if it is not known."""
        return float(np.median(self.gradients.echo_time_s))

    @property
    def least_weighted(self) -> Array:
        """The b=0 volumes, or else the lowest shell; only the undamaged ones, if there are any."""
        volumes = np.flatnonzero(self.gradients.is_b0)
        if not volumes.size:
            volumes = min(self.gradients.shells(), key=lambda shell: shell.bval).volumes
        intact = volumes[~self.repairs.lost[volumes].any(axis=1)]
        return intact if intact.size else volumes

    @property
    def phase_axis(self) -> int:
        return int(np.abs(np.linalg.solve(self.grid.affine[:3, :3], self.phase_step_mm)).argmax())

    def volume(
        self, index: int, window: tuple[slice, ...] = (slice(None),) * 3, order: str = "C"
    ) -> Array:
        """A float32 copy of one volume, with its repairs but without the series' ``gain``.

        ``order`` is NumPy's. "K" keeps the stored order of the voxels, which is the quickest.
        """
        data = read_floats(self.image.data[..., index][window], order)
        gains = self.repairs.gains(index)[window[self.slice_axis]]
        if (gains != 1).any():
            data *= np.expand_dims(gains, [axis for axis in range(3) if axis != self.slice_axis])
        return data

    def is_like(self, other: Series) -> bool:
        """Whether both are distorted alike and have one echo time, or both an unknown one."""
        times_s = (self.echo_time_s, other.echo_time_s)
        return is_same_shift(self.shift_mm_per_hz, other.shift_mm_per_hz) and bool(
            np.isclose(*times_s, rtol=0, atol=SAME_ECHO_TIME_S, equal_nan=True)
        )


def name_volumes(volumes: Iterable[int]) -> str:
    """For a message, as in "volumes 3, 7, 12"."""
    numbers = [str(volume) for volume in sorted(volumes)]
    return f"volume{'s' * (len(numbers) > 1)} {listing(numbers, 12)}"


def is_same_shift(first_mm_per_hz: Array, second_mm_per_hz: Array) -> bool:
    return bool(np.allclose(first_mm_per_hz, second_mm_per_hz, atol=0.004))


def group_numbers(
    series: Sequence[Series], joins: Callable[[Series, Series], bool]
) -> list[list[int]]:
    """Groups of series numbers. A series enters the first group whose first member it ``joins``."""
    groups: list[list[int]] = []
    for number, one in enumerate(series):
        if found := [group for group in groups if joins(one, series[group[0]])]:
            found[0].append(number)
        else:
            groups.append([number])
    return groups
