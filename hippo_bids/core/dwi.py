"""Diffusion series and field maps as they were acquired."""

from __future__ import annotations

from dataclasses import dataclass

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array, Image

# Stands in where no series gives its own. Opposite polarities need only the ratio of theirs.
NOMINAL_READOUT_S = 0.05
# The cosine below which two phase-encoding directions count as different.
SAME_DIRECTION = 0.7
# Super-resolution needs acquired voxels at least this many times the size of the output's.
LEAST_UPSAMPLING = 1.2


@dataclass(frozen=True, eq=False)
class DwiSeries:
    """One raw series: a 4D ``image``, and ``gradients`` with a row a volume, in world axes.

    ``phase_axis`` and ``slice_axis`` (0 to 2) are axes of ``image`` as stored, and ``phase_sign``
    is 1 or −1: BIDS's ``j-`` is axis 1 with sign −1. ``readout_s`` is the total readout time in
    seconds. None stands for what is not known. ``name`` is what notes call the series.

    ``slice_times_s`` has the time of each slice, in the order of ``slice_axis``; the slices of one
    multiband excitation share it. ``partial_fourier`` is the share of k-space that was acquired, if
    the rest was filled with zeros. ``interpolation_factor`` is the stored matrix over the acquired
    one. ``phase`` is the phase of ``image``, in radians.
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
    """A gradient-echo field map: ``image`` is the off-resonance in Hz.

    With ``echo_spacing_s`` it is instead the phase difference in radians between two echoes that
    far apart. ``magnitude`` lets it be registered to the series; without it, its header is trusted.
    """

    image: Image
    magnitude: Image | None = None
    echo_spacing_s: float | None = None
    name: str = "the field map"
