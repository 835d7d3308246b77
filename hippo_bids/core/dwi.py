"""Diffusion series and field maps as they were acquired."""

from __future__ import annotations

from dataclasses import dataclass

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array, Image

# The default if no series states its readout time. Opposite polarities need only the ratio of their
# readout times.
NOMINAL_READOUT_S = 0.05
# The cosine below which two phase-encoding directions count as different.
SAME_DIRECTION = 0.7
# Super-resolution needs acquired voxels at least this many times the size of the output's.
LEAST_UPSAMPLING = 1.2


@dataclass(frozen=True, eq=False)
class DwiSeries:
    """One raw diffusion series with its acquisition parameters. None means unknown.

    Attributes
    ----------
    image
        The magnitude, shape (x, y, z, volumes).
    gradients
        One row for each volume, with directions along the world's axes.
    phase_axis, phase_sign
        The phase-encoding axis of ``image`` as stored (0 to 2) and its sign (1 or −1). BIDS's
        ``j-`` is axis 1 with sign −1.
    readout_s
        The total readout time in seconds.
    slice_axis
        The axis of ``image`` along which the slices were stacked.
    name
        What notes and errors call the series.
    slice_times_s
        The acquisition time of each slice in seconds, shape (slices,). The slices of one multiband
        excitation have the same time.
    partial_fourier
        The fraction of k-space that was acquired, if the rest was filled with zeros.
    interpolation_factor
        The ratio of the stored matrix size to the acquired one.
    phase
        The phase in radians, with the shape of ``image``.
    """

    image: Image
    gradients: GradientTable
    phase_axis: int | None = None
    phase_sign: int | None = None
    readout_s: float | None = None
    slice_axis: int = 2
    name: str = "the series"
    slice_times_s: Array | None = None
    partial_fourier: float = 1.0
    interpolation_factor: float = 1.0
    phase: Image | None = None


@dataclass(frozen=True, eq=False)
class MeasuredField:
    """A gradient-echo field map.

    Attributes
    ----------
    image
        The off-resonance in Hz, 3D. With ``echo_spacing_s``, it is instead the phase difference
        between two echoes in radians.
    magnitude
        A 3D magnitude image by which the map is registered to the series. Without it, the map is
        aligned by its header alone.
    echo_spacing_s
        The time between the two echoes in seconds.
    name
        What notes and errors call the map.
    """

    image: Image
    magnitude: Image | None = None
    echo_spacing_s: float | None = None
    name: str = "the field map"
