"""One gradient-echo scan."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hippo_bids.core.image import Array, Grid, Image, nearest_rotation


@dataclass(frozen=True, eq=False)
class GradientEcho:
    """The echoes of one scan, shortest first, as arrays of shape (x, y, z, echo).

    ``affine`` is the scanner's, so B0 lies along world z. ``phase_rad`` may be wrapped and must
    rise with the field; :func:`hippo_bids.vessels.phase_sign.sign_evidence` tells whether it does.
    """

    magnitude: Array
    affine: Array
    phase_rad: Array | None = None
    echo_times_s: tuple[float, ...] | None = None
    field_strength_t: float | None = None
    has_contrast: bool = False

    @property
    def grid(self) -> Grid:
        return Grid(self.magnitude.shape[:3], self.affine)

    @property
    def echo_count(self) -> int:
        return self.magnitude.shape[3]

    @property
    def short_echo(self) -> Image:
        return Image(self.magnitude[..., 0], self.affine)

    @property
    def b0_direction(self) -> Array:
        """The main field's unit vector along the voxel axes."""
        return nearest_rotation(self.affine[:3, :3] / self.grid.voxel_size_mm)[2]

    @property
    def slice_axis(self) -> int:
        """The thickest axis; among equals, the one nearest to B0."""
        sizes = self.grid.voxel_size_mm
        return int(np.argmax((sizes > 0.9 * sizes.max()) + 0.5 * np.abs(self.b0_direction)))

    def signal(self, echo: int) -> Array:
        """One echo as complex numbers of up to 1, zero where it is not known."""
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
        return self if self.phase_rad is None else replace(self, phase_rad=-self.phase_rad)
