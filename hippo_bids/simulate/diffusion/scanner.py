"""An echo-planar scanner with known faults.

It shares no model with the corrections. The field is a sum of dipoles, signal is displaced along
the phase-encoding axis with its sum conserved, and eddy currents have a cubic term and carry over
from the previous volume.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array, Grid, Image, transform_points
from hippo_bids.simulate.diffusion.head import Brain

_CENTRE_MM = np.array([0.0, -18.0, 5.0])
# The sinuses and the ear canals: centre, radius and peak in Hz.
_CAVITIES = (((0, 22, -42), 20, 170), ((-46, -24, -48), 15, 150), ((46, -24, -48), 15, 150))


def scanner_grid(shape: tuple[int, int, int], voxel_mm: float, tilt_degrees: float = 0.0) -> Grid:
    """An LAS grid around the brain's centre, tilted about the left–right axis."""
    tilt = Rotation.from_euler("x", tilt_degrees, degrees=True).as_matrix()
    return Grid.centred(shape, tilt * [-voxel_mm, voxel_mm, voxel_mm], _CENTRE_MM)


def off_resonance_hz(points_mm: Array) -> Array:
    """Softened dipoles below the brain and a little shim error, at points (..., 3) of the head."""
    x, y, z = np.moveaxis(points_mm, -1, 0).astype(np.float32)
    hz = 0.12 * (y + 18) + 0.002 * x * x - 0.1 * z
    for (at_x, at_y, at_z), radius, peak in _CAVITIES:
        height, level = (z - at_z) ** 2, (x - at_x) ** 2 + (y - at_y) ** 2
        softened = height + level + 0.6 * radius**2
        hz += peak * radius**3 * (2 * height - level) / (softened**2 * np.sqrt(softened))
    return hz


def pose(translation_mm: Array, rotation_degrees: Array) -> Array:
    rotation = Rotation.from_euler("xyz", rotation_degrees, degrees=True).as_matrix()
    return from_matvec(rotation, translation_mm + _CENTRE_MM - rotation @ _CENTRE_MM)


def restless_poses(count: int, size: float, rng: np.random.Generator) -> Array:
    """Drift, jitter and a few jumps, of about ``size`` millimetres and degrees on each axis."""
    drift = np.cumsum(rng.normal(0, size / np.sqrt(count), (count, 6)), axis=0)
    jumps = rng.normal(0, 1.5 * size, (count, 6)) * (rng.random((count, 1)) < 0.05)
    path = drift + jumps + rng.normal(0, 0.3 * size, (count, 6))
    return np.array([pose(row[:3], row[3:]) for row in path - path[0]])


@dataclass(frozen=True, eq=False)
class Acquisition:
    """One series. ``poses`` (n, 4, 4) take the template's world to the scanner's.

    ``eddy_mm`` is about the largest displacement at the brain's edge at b = 3000, and ``dropouts``
    maps a volume to a slice that keeps 40% of its signal.
    """

    grid: Grid
    gradients: GradientTable
    poses: Array
    phase_encoding: str = "j-"
    readout_s: float = 0.04
    field_scale: float = 1.0
    eddy_mm: float = 0.0
    noise_sd: float = 30.0
    shading: float = 0.0
    dropouts: dict[int, int] = field(default_factory=dict)

    @property
    def phase_axis(self) -> int:
        return "ijk".index(self.phase_encoding[0])

    @property
    def sidecar(self) -> dict[str, str | float]:
        return {"PhaseEncodingDirection": self.phase_encoding, "TotalReadoutTime": self.readout_s}

    def _shift_voxels(self, volume: int, head_mm: Array, scanner_mm: Array) -> Array:
        shift = self.field_scale * self.readout_s * off_resonance_hz(head_mm)
        table = self.gradients
        if self.eddy_mm and table.bvals[volume]:
            drives = np.sqrt(table.bvals / 3000)[:, None] * table.directions
            a, b, c = (drives[volume] + 0.1 * drives[volume - 1]).tolist()
            x, y, z = np.moveaxis(scanner_mm - _CENTRE_MM.astype("f4"), -1, 0) / 70
            eddy = a * x + b * y + c * (0.6 * z + 0.3) + 0.3 * a * x * z + 0.1 * b * y * y * y
            shift = shift + self.eddy_mm * eddy / float(self.grid.voxel_size_mm[self.phase_axis])
        return -shift if self.phase_encoding.endswith("-") else shift

    def true_indices(self, volume: int, head_mm: Array) -> Array:
        """The voxel indices (n, 3) at which points of the template are imaged."""
        scanner_mm = transform_points(self.poses[volume], head_mm)
        indices = self.grid.to_voxel(scanner_mm)
        indices[:, self.phase_axis] += self._shift_voxels(volume, head_mm, scanner_mm)
        return indices

    def acquire(self, brain: Brain, rng: np.random.Generator) -> Image:
        """Magnitude images with Rician noise, as whole numbers."""
        table, shape = self.gradients, self.grid.shape
        data = np.empty((*shape, len(table)), np.int16, order="F")
        # Coordinates first in memory, since each is used by itself.
        scanner_mm = np.moveaxis(self.grid.points_mm(), -1, 0).astype(np.float32, order="C")
        radius = np.linalg.norm(scanner_mm - _CENTRE_MM[:, None, None, None], axis=0) / 70
        shading = (1 + self.shading * (radius**2 - 0.3)).astype(np.float32)
        for volume, to_scanner in enumerate(self.poses):
            direction = to_scanner[:3, :3].T @ table.directions[volume]
            truth = brain.signal(
                float(table.bvals[volume]), float(table.bdeltas[volume]), direction
            )
            matrix = np.linalg.solve(to_scanner @ truth.affine, self.grid.affine)
            signal = shading * ndimage.affine_transform(
                truth.data, matrix, output_shape=shape, order=1
            )
            if self.field_scale or self.eddy_mm:
                to_head = np.linalg.inv(to_scanner).astype(np.float32)
                head_mm = np.tensordot(to_head[:3, :3], scanner_mm, 1) + to_head[:3, 3:, None, None]
                points = (np.moveaxis(array, 0, -1) for array in (head_mm, scanner_mm))
                signal = _push(signal, self._shift_voxels(volume, *points), self.phase_axis)
            if volume in self.dropouts:
                signal[:, :, self.dropouts[volume]] *= 0.4
            real, imaginary = self.noise_sd * rng.standard_normal((2, *shape), np.float32)
            data[..., volume] = np.rint(np.sqrt((signal + real) ** 2 + imaginary**2))
        return Image(data, self.grid.affine)


def _push(signal: Array, shift: Array, axis: int) -> Array:
    """Move each voxel's signal along an axis, by rebinning its running sum."""
    signal, shift = np.moveaxis(signal, axis, -1), np.moveaxis(shift, axis, -1)
    size = signal.shape[-1]
    shift = np.pad(shift.reshape(-1, size), ((0, 0), (1, 1)), mode="edge")
    # All lines are laid end to end, far enough apart not to meet.
    edges = np.arange(size + 1) + 3.0 * size * np.arange(len(shift))[:, None]
    moved = np.maximum.accumulate(edges + (shift[:, 1:] + shift[:, :-1]) / 2, axis=1)
    running = np.cumsum(np.pad(signal.reshape(-1, size), ((0, 0), (1, 0))), dtype=float)
    pushed = np.diff(np.interp(edges, moved.ravel(), running), axis=1).astype(np.float32)
    return np.moveaxis(pushed.reshape(signal.shape), -1, axis)


def gradient_echo(
    brain: Brain,
    grid: Grid,
    to_scanner: Array,
    echo_times_s: tuple[float, ...],
    rng: np.random.Generator,
) -> list[Image]:
    """The complex echoes of a field-map scan, with a coil phase and noise."""
    density = np.zeros(brain.grid.shape, np.float32)
    density[brain.inside] = np.array([800, 900, 600]) @ brain.fractions
    matrix = np.linalg.solve(to_scanner @ brain.grid.affine, grid.affine)
    magnitude = ndimage.affine_transform(density, matrix, output_shape=grid.shape, order=1)
    head_mm = transform_points(np.linalg.inv(to_scanner), grid.points_mm())
    echoes = []
    for time_s in echo_times_s:
        phase = 2 * np.pi * time_s * off_resonance_hz(head_mm) + 0.02 * head_mm[..., 0]
        real, imaginary = rng.normal(0, 15, (2, *grid.shape))
        echoes.append(Image(magnitude * np.exp(1j * phase) + real + 1j * imaginary, grid.affine))
    return echoes
