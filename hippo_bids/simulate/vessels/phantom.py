"""A physical phantom: vessels with dipole fields, under rising doses of ferumoxytol."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from hippo_bids.core.image import Array, Grid, Image, nearest_rotation, transform_points
from hippo_bids.imaging.dipole import PROTON_MHZ_PER_T, convolve_dipole

ECHO_TIMES_S = (0.0075, 0.015)
FIELD_STRENGTH_T = 3.0
TISSUE_R2STAR_PER_S = 20.0
# What ferumoxytol adds to the blood's susceptibility at each time point.
DOSES_PPM = (0.0, 0.6, 1.4, 1.8)
MAJOR_RADIUS_MM = 0.4
_VENOUS_PPM = 0.45
_FINE_MM = 0.125
_TISSUE_SIGNAL = 400.0


@dataclass(frozen=True, eq=False)
class Vessel:
    """A straight cylinder, in world millimetres."""

    start_mm: Array
    end_mm: Array
    radius_mm: float
    is_artery: bool

    @property
    def is_major(self) -> bool:
        return self.radius_mm >= MAJOR_RADIUS_MM

    @property
    def length_mm(self) -> float:
        return float(np.linalg.norm(self.end_mm - self.start_mm))

    def centreline_mm(self, step_mm: float = 0.1) -> Array:
        return np.linspace(self.start_mm, self.end_mm, round(self.length_mm / step_mm) + 1)

    def distance_mm(self, points_mm: Array) -> Array:
        axis, offsets = self.end_mm - self.start_mm, points_mm - self.start_mm
        along = np.clip(offsets @ axis / (axis @ axis), 0, 1)
        return np.linalg.norm(offsets - along[..., None] * axis, axis=-1)


@dataclass(frozen=True, eq=False)
class SimulatedScan:
    """Echoes last. ``motion`` takes the head's first position to its position in this scan."""

    magnitude: Image
    phase_rad: Image
    dose_ppm: float
    motion: Array
    echo_times_s: tuple[float, ...] = ECHO_TIMES_S


def centred_grid(size_mm: Sequence[float], voxel_mm: Sequence[float], tilt_deg: float = 0) -> Grid:
    """A slab around the origin, tilted about the left–right axis."""
    shape = np.rint(np.divide(size_mm, voxel_mm)).astype(int)
    tilt = Rotation.from_euler("x", tilt_deg, degrees=True).as_matrix()
    return Grid.centred(shape, tilt * voxel_mm, np.zeros(3))


def random_vessels(
    half_size_mm: Sequence[float],
    count: int,
    rng: np.random.Generator,
    beside: Sequence[Vessel] = (),
    radii_mm: tuple[float, float] = (0.06, 0.15),
) -> list[Vessel]:
    """Micro-vessels 4 to 9 mm long in any direction, half of them arteries, that do not touch."""
    vessels = list(beside)
    for _ in range(200 * count):
        if len(vessels) == len(beside) + count:
            break
        start, direction = rng.uniform(-1, 1, 3) * half_size_mm, rng.normal(size=3)
        end = start + rng.uniform(4, 9) * direction / np.linalg.norm(direction)
        new = Vessel(start, end, rng.uniform(*radii_mm), len(vessels) % 2 == 0)
        line = new.centreline_mm(0.5)
        if np.all(np.abs(end) < half_size_mm) and all(
            old.distance_mm(line).min() > 1 + 2 * old.radius_mm for old in vessels
        ):
            vessels.append(new)
    if len(vessels) < len(beside) + count:
        raise ValueError(f"{count} vessels do not fit")
    return vessels[len(beside) :]


def blood_fraction(vessels: Sequence[Vessel], grid: Grid) -> Array:
    """The fraction of each voxel of a fine grid that the vessels fill."""
    fraction = np.zeros(grid.shape, np.float32)
    edge_mm = grid.voxel_size_mm.max()
    for vessel in vessels:
        reach = np.ceil((vessel.radius_mm + edge_mm) / grid.voxel_size_mm).astype(int)
        around = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        line = np.rint(grid.to_voxel(vessel.centreline_mm(vessel.radius_mm))).astype(int)
        near = np.ravel_multi_index((line[:, None] + around).reshape(-1, 3).T, grid.shape, "clip")
        voxels = np.unravel_index(np.unique(near), grid.shape)
        distance_mm = vessel.distance_mm(grid.to_world(np.transpose(voxels)))
        # A soft edge adds edge²/12 to the squared radius, which is taken back here.
        share = np.clip((vessel.radius_mm - distance_mm) / edge_mm + 0.5, 0, 1)
        fraction[voxels] += share / (1 + edge_mm**2 / 12 / vessel.radius_mm**2)
    return np.minimum(fraction, 1)


def tissue_signal(points_mm: Array) -> Array:
    """Proton density with a soft texture and sharp-edged patches a tenth darker, as in brain."""
    rng = np.random.default_rng(7)
    waves = rng.normal(size=(3, 12)) * np.repeat([0.8, 0.25], 6)
    ripples = np.sin((points_mm @ waves + rng.uniform(0, 7, 12)).astype(np.float32))
    patches = np.tanh(6 * ripples[..., 6:].sum(axis=-1))
    return _TISSUE_SIGNAL * (1 + 0.015 * ripples[..., :6].sum(axis=-1) + 0.05 * patches)


def _background_ppm(points_mm: Array) -> Array:
    """The field of a ball of air, like a sinus, 45 mm from the centre."""
    offsets = points_mm - np.array([10.0, 30.0, -32.0])
    distance = np.maximum(np.linalg.norm(offsets, axis=-1), 12)
    return 9.4 / 3 * (12 / distance) ** 3 * (3 * (offsets[..., 2] / distance) ** 2 - 1)


def _keep_centre_of_k_space(fine: Array, shape: Sequence[int]) -> Array:
    for axis, size in enumerate(shape):
        central = np.rint(fft.fftfreq(size) * size).astype(int)
        spectrum = fft.fft(fine, axis=axis, norm="forward").take(central, axis)
        fine = fft.ifft(spectrum, axis=axis, norm="forward")
    return fine


def vessel_signals(vessels: Sequence[Vessel], grid: Grid, dose_ppm: float) -> Array:
    """Each echo's complex signal relative to plain tissue, from a grid of about 0.125 mm.

    Spins precess in the vessels' dipole fields and the scanner keeps the centre of k-space, so
    dephasing, blooming and ringing arise by themselves. The slab is periodic.
    """
    factors = np.maximum(1, np.rint(grid.voxel_size_mm / _FINE_MM)).astype(int)
    fine = Grid(tuple(grid.shape * factors), grid.affine @ np.diag([*1 / factors, 1]))
    veins = blood_fraction([v for v in vessels if not v.is_artery], fine)
    still = blood_fraction([v for v in vessels if v.is_artery and not v.is_major], fine)
    flowing = blood_fraction([v for v in vessels if v.is_artery and v.is_major], fine)
    blood = np.minimum(veins + still + flowing, 1)
    b0 = nearest_rotation(grid.affine)[2]
    field_ppm = convolve_dipole(_VENOUS_PPM * veins + dose_ppm * blood, fine.voxel_size_mm, b0)
    t1_gain = 0.9 + 1.8 * (1 - np.exp(-dose_ppm / 0.4))
    echoes = []
    for time, flow_loss in zip(ECHO_TIMES_S, (1.0, 0.45), strict=True):
        # Inflow brightens the major arteries; only the first echo is flow compensated.
        arterial = np.exp((TISSUE_R2STAR_PER_S - 18 - 70 * dose_ppm) * time)
        venous = arterial * np.exp(-30 * time)
        gains = np.array([t1_gain * venous, t1_gain * arterial, 2.7 * flow_loss * arterial], "f4")
        density = 1 - blood + gains[0] * veins + gains[1] * still + gains[2] * flowing
        angle = np.float32(2 * np.pi * PROTON_MHZ_PER_T * FIELD_STRENGTH_T * time) * field_ppm
        signal = density * (np.cos(angle) + 1j * np.sin(angle))
        echoes.append(_keep_centre_of_k_space(signal, grid.shape))
    return np.stack(echoes, axis=-1)


def add_noise(signal: Array, sd: float, rng: np.random.Generator) -> Array:
    real, imaginary = sd * rng.standard_normal((2, *signal.shape), np.float32)
    return (signal + real + 1j * imaginary).astype(np.complex64)


def simulate_time_points(
    vessels: Sequence[Vessel],
    grid: Grid,
    rng: np.random.Generator,
    doses_ppm: Sequence[float] = DOSES_PPM,
    snr: float = 20.0,
    motion: float = 0.7,
) -> list[SimulatedScan]:
    """Dual-echo scans at 3 T with coil bias, a phase offset, a background field and noise.

    ``snr`` is the tissue's at the first echo. After the first scan the head shifts and rotates by
    about ``motion`` millimetres and degrees along each axis, and the receiver's gain changes.
    """
    scans = []
    points, times = grid.points_mm(), np.array(ECHO_TIMES_S)
    decay = np.exp(-TISSUE_R2STAR_PER_S * times)
    coil = np.exp(points @ [0.006, -0.004, 0.003] + 1j * (1 + points @ [0.02, 0.01, -0.03]))
    for index, dose_ppm in enumerate(doses_ppm):
        moved = np.eye(4)
        if index:
            turn_deg, moved[:3, 3] = rng.normal(0, motion, (2, 3))
            moved[:3, :3] = Rotation.from_rotvec(turn_deg, degrees=True).as_matrix()
        in_place = [
            replace(
                vessel,
                start_mm=transform_points(moved, vessel.start_mm),
                end_mm=transform_points(moved, vessel.end_mm),
            )
            for vessel in vessels
        ]
        in_head = transform_points(np.linalg.inv(moved), points)
        background_hz = PROTON_MHZ_PER_T * FIELD_STRENGTH_T * _background_ppm(in_head)
        signal = (
            vessel_signals(in_place, grid, dose_ppm)
            * (coil * tissue_signal(in_head))[..., None]
            * (decay * np.exp(2j * np.pi * background_hz[..., None] * times))
        )
        signal = add_noise(signal, _TISSUE_SIGNAL * decay[0] / snr, rng) * (1 + 0.1 * (index % 2))
        magnitude, phase = (Image(part, grid.affine) for part in (np.abs(signal), np.angle(signal)))
        scans.append(SimulatedScan(magnitude, phase, dose_ppm, moved))
    return scans


def standard_vessels(count: int, rng: np.random.Generator) -> list[Vessel]:
    """Two major arteries, two major veins and micro-vessels, within ±10 × ±10 × ±7 mm."""
    large = [
        Vessel(np.array([-8.0, -10, -4]), np.array([-6.0, 10, -2]), 0.6, True),
        Vessel(np.array([7.0, -8, -7]), np.array([5.0, -6, 7]), 0.45, True),
        Vessel(np.array([-10.0, 6, 5]), np.array([10.0, 8, 3]), 0.6, False),
        Vessel(np.array([-2.0, -9, 6]), np.array([2.0, -2, -7]), 0.45, False),
    ]
    return large + random_vessels((10, 10, 7), count, rng, beside=large)
