"""One gradient-echo scan."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hippo_bids.core.image import Array, Grid, Image, nearest_rotation


@dataclass(frozen=True, eq=False)
class GradientEcho:
    """One gradient-echo scan, with its echoes in order of increasing echo time.

    Attributes
    ----------
    magnitude
        The magnitudes (x, y, z, echoes), in any unit.
    affine
        The transform (4, 4) from voxels to the scanner's RAS coordinates in mm. B0 is assumed to
        lie along z.
    phase_rad
        The phase (x, y, z, echoes) in radians, or None. It may be wrapped, and must rise with the
        field; use ``with_opposite_phase`` if it falls. An echo without phase is NaN.
    echo_times_s
        The time of each echo, in seconds.
    field_strength_t
        The strength of the main field, in tesla.
    has_contrast
        Whether the scan was acquired after a contrast agent was given.
    """

    magnitude: Array
    affine: Array
    phase_rad: Array | None = None
    echo_times_s: tuple[float, ...] | None = None
    field_strength_t: float | None = None
    has_contrast: bool = False

    @property
    def grid(self) -> Grid:
        """The voxel grid of the scan."""
        return Grid(self.magnitude.shape[:3], self.affine)

    @property
    def echo_count(self) -> int:
        """The number of echoes."""
        return self.magnitude.shape[3]

    @property
    def short_echo(self) -> Image:
        """The magnitude image of the first echo."""
        return Image(self.magnitude[..., 0], self.affine)

    @property
    def b0_direction(self) -> Array:
        """The main field's unit vector along the voxel axes."""
        return nearest_rotation(self.affine[:3, :3] / self.grid.voxel_size_mm)[2]

    @property
    def slice_axis(self) -> int:
        """The axis with the largest voxel size, or in a tie the one nearest to B0."""
        sizes = self.grid.voxel_size_mm
        return int(np.argmax((sizes > 0.9 * sizes.max()) + 0.5 * np.abs(self.b0_direction)))

    def signal(self, echo: int) -> Array:
        """Combine the magnitude and phase of one echo.

        Parameters
        ----------
        echo
            The index of the echo.

        Returns
        -------
        Array
            The complex signal (x, y, z), scaled to a maximum magnitude of 1, and 0 where unknown.
        """
        if self.phase_rad is None:
            raise ValueError("the scan has no phase")
        magnitude = np.nan_to_num(self.magnitude[..., echo])
        # Products of signals would leave the range of float32 at some scanners' scales.
        signal = magnitude / (magnitude.max() or 1) * np.exp(1j * self.phase_rad[..., echo])
        return np.nan_to_num(signal).astype(np.complex64)

    def echoes_with_phase(self) -> GradientEcho:
        """The scan without the echoes whose phase is missing, which is marked by NaN."""
        if self.phase_rad is None:
            return self
        kept = np.flatnonzero(np.isfinite(self.phase_rad).any(axis=(0, 1, 2)))
        if len(kept) in (0, self.echo_count):
            return self
        times = self.echo_times_s and tuple(self.echo_times_s[echo] for echo in kept)
        magnitude, phase_rad = self.magnitude[..., kept], self.phase_rad[..., kept]
        return replace(self, magnitude=magnitude, phase_rad=phase_rad, echo_times_s=times)

    def with_opposite_phase(self) -> GradientEcho:
        """The scan with the sign of its phase reversed."""
        return self if self.phase_rad is None else replace(self, phase_rad=-self.phase_rad)
