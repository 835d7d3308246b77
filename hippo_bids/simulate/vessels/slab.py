"""A quick gradient-echo slab through a given head, with venules planted by region."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Grid, Image, voxel_centres_mm
from hippo_bids.imaging.dipole import PROTON_MHZ_PER_T, convolve_dipole
from hippo_bids.imaging.resample import resample, resample_labels
from hippo_bids.simulate.vessels.phantom import (
    ECHO_TIMES_S,
    FIELD_STRENGTH_T,
    TISSUE_R2STAR_PER_S,
    SimulatedScan,
    add_noise,
)

_VOXEL_MM = np.array([0.6, 0.6, 0.8])
_PADDING_MM = 7.0
_VENULE_VOXELS = 7
_TRIES_PER_VOXEL = 3
_SNR = 60.0
_TISSUE_SIGNAL = 500.0
# A venule fills a fifth of its voxels.
_VENULE_PPM = 0.09
_VENULE_R2STAR_PER_S = 22.0
_MAJOR_RADIUS_MM = 0.7


def _slab_around(points_mm: Array) -> Grid:
    low, high = points_mm.min(axis=0) - _PADDING_MM, points_mm.max(axis=0) + _PADDING_MM
    affine = np.diag([*_VOXEL_MM, 1.0])
    affine[:3, 3] = low
    return Grid(tuple(np.ceil((high - low) / _VOXEL_MM).astype(int).tolist()), affine)


def _plant_venules(
    labels: Array, densities: Mapping[int, float], rng: np.random.Generator
) -> Array:
    """Short lines that do not touch, added until each label has its fraction of voxels."""
    wanted = np.zeros(labels.max() + 1)
    for label, density in densities.items():
        if label < len(wanted):
            wanted[label] = density * np.count_nonzero(labels == label)
    candidates = np.argwhere(wanted[labels] > 0)
    count = _TRIES_PER_VOXEL * round(wanted.sum())
    planted, taken = np.zeros((2, *labels.shape), bool)
    if not count:
        return planted
    directions = rng.normal(size=(count, 1, 3))
    steps = (np.arange(_VENULE_VOXELS) - _VENULE_VOXELS // 2)[:, None]
    offsets = np.rint(steps * directions / np.abs(directions).max(axis=-1, keepdims=True))
    around = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    wanted[0] = np.inf
    for line in rng.choice(candidates, count)[:, None] + offsets.astype(int):
        voxels = tuple(line.T)
        used = np.bincount(labels[voxels], minlength=len(wanted))
        if not taken[voxels].any() and np.all(used <= wanted + 1):
            wanted -= used
            planted[voxels] = True
            taken[tuple((line[:, None] + around).T)] = True
    return planted


def _vessel_beside(side: Array, towards: Array) -> Array:
    """A major vessel that follows the hippocampus from back to front, clear of its surface."""
    line = np.zeros(side.shape, bool)
    rows = np.flatnonzero(side.any(axis=(0, 2)))
    outermost = []
    for row in rows:
        voxels = np.argwhere(side[:, row])
        outermost.append(voxels[np.argmax(voxels @ towards)] + 3.0 * towards / _VOXEL_MM[::2])
    x, z = np.rint(ndimage.gaussian_filter1d(np.array(outermost), 6, axis=0)).astype(int).T
    line[x, rows, z] = True
    tube = ndimage.gaussian_filter(line.astype(np.float32), 0.8 * _MAJOR_RADIUS_MM / _VOXEL_MM)
    return np.minimum(1.3 * tube / np.median(tube[line]), 1)


def simulate_slab(
    anatomy: Image,
    labels: Sequence[Image],
    densities: Mapping[int, float],
    rng: np.random.Generator,
) -> SimulatedScan:
    """A dual-echo scan without contrast that covers the ``labels``, one image per side.

    ``densities`` is the fraction of each label's voxels that hold a venule, up to about 0.06. An
    artery runs below each hippocampus and a vein above it. Unlike the physical phantom, a venule
    is given its voxel's R2* and susceptibility outright.
    """
    grid = _slab_around(np.vstack([voxel_centres_mm(side) for side in labels]))
    sides = [resample_labels(side, grid).data.astype(int) for side in labels]
    venules = np.any([_plant_venules(side, densities, rng) for side in sides], axis=0)
    vein = np.max([_vessel_beside(side > 0, np.array([0, 1])) for side in sides], axis=0)
    artery = np.max([_vessel_beside(side > 0, np.array([0, -1])) for side in sides], axis=0)

    structure = resample(anatomy, grid, fill=0).data
    level = np.median(structure[np.any(sides, axis=0)])
    density = _TISSUE_SIGNAL * (0.7 + 0.3 * np.clip(structure / level, 0, 2)) * (1 + 1.2 * artery)
    r2star = TISSUE_R2STAR_PER_S + _VENULE_R2STAR_PER_S * venules + 60 * (vein + artery)
    chi_ppm = (_VENULE_PPM * venules + 0.4 * vein).astype(np.float32)
    x, y, z = np.ogrid[tuple(slice(-1, 1, size * 1j) for size in grid.shape)]
    field_hz = (
        PROTON_MHZ_PER_T * FIELD_STRENGTH_T * convolve_dipole(chi_ppm, _VOXEL_MM, np.eye(3)[2])
    )
    field_hz += 45 * y + 20 * x * z
    rates = (2j * np.pi * field_hz - r2star).astype(np.complex64)
    signal = density[..., None] * np.exp(rates[..., None] * np.array(ECHO_TIMES_S, np.float32))
    signal = add_noise(signal, _TISSUE_SIGNAL / _SNR, rng)
    magnitude, phase = (Image(part, grid.affine) for part in (np.abs(signal), np.angle(signal)))
    return SimulatedScan(magnitude, phase, dose_ppm=0.0, motion=np.eye(4))
