"""Quantitative susceptibility mapping in a box."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from hippo_bids.core.gradient_echo import GradientEcho
from hippo_bids.core.image import Array, Image
from hippo_bids.imaging.dipole import PROTON_MHZ_PER_T, dipole_kernel
from hippo_bids.imaging.filters import robust_sd
from hippo_bids.imaging.phase import unwrap
from hippo_bids.vessels.filters import connected_to, local_mean, smooth, tissue_mask
from hippo_bids.vessels.relaxometry import fit_r2star

_SHARP_RADII_MM = (8.0, 5.0, 3.0, 1.5)
_SHARP_THRESHOLD = 0.03
_DIVISION_THRESHOLD = 0.1
_ITERATIONS = 8
_FAINTEST_SOURCE_PPM = 0.02
_OFFSET_WIDTH_MM = 8.0
_FLAT_PHASE_RAD = 0.05
_ROUGHNESS_WIDTH_MM = 5.0
_ROUGH_PPM = 0.08


def lacks_background(scan: GradientEcho) -> bool:
    """Whether the phase has no variation over centimetres, as after high-pass filtering for SWI."""
    scan, voxel_mm = scan.echoes_with_phase(), scan.grid.voxel_size_mm
    tissue = tissue_mask(scan.short_echo.data, voxel_mm)
    coarse = np.angle(local_mean(scan.signal(-1), tissue, _OFFSET_WIDTH_MM, voxel_mm))
    return bool(tissue.any() and np.percentile(np.abs(coarse[tissue]), 90) < _FLAT_PHASE_RAD)


def total_field_hz(scan: GradientEcho, echo_times_s: tuple[float, ...], tissue: Array) -> Array:
    """The field from all echoes, each weighted by its precision, TE² · exp(−2 · R2* · TE).

    Only the difference of the first two echoes is unwrapped in space. It predicts every echo's
    phase, up to a smooth offset from the coil and the readout, which is removed.
    """
    voxel_mm, times = scan.grid.voxel_size_mm, echo_times_s
    if len(times) == 1:
        return unwrap(np.angle(scan.signal(0)), tissue) / (2 * np.pi * times[0])
    difference = np.angle(scan.signal(1) * np.conj(scan.signal(0)))
    rad_per_s = unwrap(difference, tissue) / (times[1] - times[0])
    r2star = np.clip(np.nan_to_num(fit_r2star(scan.magnitude, times)), 0, 5 / times[0])
    total_weight = np.zeros_like(rad_per_s)
    predicted = rad_per_s
    for echo, time in enumerate(times):
        residual = scan.signal(echo) * np.exp(-1j * time * predicted)
        offset = local_mean(residual, tissue, _OFFSET_WIDTH_MM, voxel_mm)
        measured = predicted + np.angle(residual * np.conj(offset)) / time
        weight = time**2 * np.exp(-2 * r2star * time)
        total_weight += weight
        rad_per_s = rad_per_s + weight / total_weight * (measured - rad_per_s)
        predicted = rad_per_s
    return rad_per_s / (2 * np.pi)


def without_skull_base(field_ppm: Array, tissue: Array, voxel_mm: Array) -> Array:
    """Remove bone, air and what lies beyond them from the mask, since they cause streak artefacts.

    They are recognised as patches of rapidly varying field that are wider than a vessel and touch
    the edge of the mask. The field of a microbleed also varies rapidly, but lies inside the mask.
    """
    trend = local_mean(field_ppm, tissue, _ROUGHNESS_WIDTH_MM, voxel_mm)
    roughness = local_mean(np.abs(field_ppm - trend), tissue, _ROUGHNESS_WIDTH_MM, voxel_mm)
    outside = np.pad(~tissue, 1, constant_values=True)
    rough = connected_to(outside | np.pad(roughness > _ROUGH_PPM, 1), outside)[1:-1, 1:-1, 1:-1]
    parts, count = ndimage.label(~rough)
    return parts == np.bincount(parts[parts > 0]).argmax() if count else ~rough


def _spherical_kernel(radius_mm: float, voxel_mm: Array) -> Array:
    """A spherical mean kernel whose second moments are equal along all axes, for any voxel shape.

    Unequal moments would leave part of the background field's curvature in the result.
    """
    reach = np.ceil(radius_mm / voxel_mm).astype(int) + 1
    axes = np.ix_(*(np.arange(-n, n + 1) * size for n, size in zip(reach, voxel_mm, strict=True)))
    stretch = np.ones(3)
    for _ in range(12):
        x, y, z = (axis * factor for axis, factor in zip(axes, stretch, strict=True))
        ball = np.clip((radius_mm - np.sqrt(x**2 + y**2 + z**2)) / voxel_mm.max(), 0, 1)
        spread = np.array([(ball * axis**2).sum() for axis in axes])
        stretch *= np.sqrt(spread / spread.mean())
    return (ball / ball.sum()).astype(np.float32)


def _centred_spectrum(kernel: Array, shape: tuple[int, ...]) -> Array:
    placed = np.zeros(shape, np.float32)
    places = [(np.arange(n) - n // 2) % size for n, size in zip(kernel.shape, shape, strict=True)]
    np.add.at(placed, np.ix_(*places), kernel)
    return fft.rfftn(placed).real


def remove_background(
    field: Array, tissue: Array, voxel_mm: Array, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Remove the background field; return the local field's padded spectrum and its valid mask.

    The method is SHARP (Schweser et al. 2011): the field of an external source is harmonic, so it
    equals its own spherical mean. Each voxel uses the largest sphere that fits in the tissue.
    """
    inner = tuple(slice(size) for size in field.shape)
    field_spectrum = fft.rfftn(np.where(tissue, field - np.median(field[tissue]), 0), shape)
    tissue_spectrum = fft.rfftn(tissue.astype(np.float32), shape)
    filtered, known = np.zeros(field.shape, np.float32), np.zeros(field.shape, bool)
    radii = sorted({max(radius, 2 * voxel_mm.max()) for radius in _SHARP_RADII_MM})
    for radius_mm in radii:
        ball = _spherical_kernel(radius_mm, voxel_mm)
        high_pass = 1 - _centred_spectrum(ball, shape)
        outside_share = (fft.irfftn(tissue_spectrum * high_pass, shape)[inner]).astype(np.float32)
        fits = tissue & (outside_share < 1e-5)
        if fits.any() or radius_mm == radii[0]:
            filtered[fits] = fft.irfftn(field_spectrum * high_pass, shape)[inner][fits]
            known |= fits
            widest = high_pass
    return fft.rfftn(filtered, shape) / np.maximum(widest, _SHARP_THRESHOLD), known


def invert_dipole(
    local_spectrum: Array, known: Array, dipole: Array, voxel_mm: Array, shape: tuple[int, ...]
) -> Array:
    """Invert the dipole by thresholded k-space division with an iterative geometric constraint.

    Each iteration segments the strong sources and uses their spectrum to fill the cone of k-space
    in which the dipole kernel is below the threshold (after Tang et al. 2013).
    """
    inner = tuple(slice(size) for size in known.shape)
    kept = np.minimum(np.abs(dipole) / _DIVISION_THRESHOLD, 1)
    divided = local_spectrum * (np.sign(dipole) / np.maximum(np.abs(dipole), _DIVISION_THRESHOLD))
    chi = fft.irfftn(divided, shape)[inner]
    for _ in range(_ITERATIONS):
        chi -= np.median(chi[known])
        smoothed = smooth(chi, 0.3, voxel_mm)
        threshold = max(3 * robust_sd(smoothed[known]), _FAINTEST_SOURCE_PPM)
        sources = np.where(known & (np.abs(smoothed) > threshold), chi, 0)
        chi = fft.irfftn(divided + (1 - kept) * fft.rfftn(sources, shape), shape)[inner]
    return chi - np.median(chi[known])


def map_susceptibility(scan: GradientEcho) -> Image:
    """Compute a quantitative susceptibility map (QSM).

    The steps are phase unwrapping, background removal by SHARP, and thresholded k-space division
    with an iterative geometric constraint.

    Parameters
    ----------
    scan
        A scan with unfiltered phase, echo times and field strength.

    Returns
    -------
    Image
        Susceptibility in ppm relative to the median of the tissue, on the grid of the scan. It is
        NaN outside the tissue and within about two slices of its edge.

    References
    ----------
    Schweser et al. 2011, NeuroImage; Tang et al. 2013, Magnetic Resonance in Medicine.
    """
    scan = scan.echoes_with_phase()
    if scan.phase_rad is None or scan.echo_times_s is None or scan.field_strength_t is None:
        raise ValueError("susceptibility needs the phase, the echo times and the field strength")
    voxel_mm = scan.grid.voxel_size_mm
    tissue = tissue_mask(scan.short_echo.data, voxel_mm) & np.isfinite(scan.phase_rad).all(axis=-1)
    result = np.full(tissue.shape, np.nan, np.float32)
    if tissue.any():
        field_hz = total_field_hz(scan, scan.echo_times_s, tissue)
        field_ppm = (field_hz / (PROTON_MHZ_PER_T * scan.field_strength_t)).astype(np.float32)
        tissue = without_skull_base(field_ppm, tissue, voxel_mm)
    if tissue.any():
        padded = np.array(tissue.shape) + np.rint(1.3 * max(_SHARP_RADII_MM) / voxel_mm)
        shape = tuple(fft.next_fast_len(int(size), real=True) for size in padded)
        local_spectrum, known = remove_background(field_ppm, tissue, voxel_mm, shape)
        if known.any():
            dipole = dipole_kernel(shape, voxel_mm, scan.b0_direction)
            result[known] = invert_dipole(local_spectrum, known, dipole, voxel_mm, shape)[known]
    return Image(result, scan.affine)
