"""Frangi's vesselness on anisotropic voxels, at scales down to a fraction of a voxel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numba
import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.core.threads import ordered_map

_REACH_SIGMAS = 4.0
# Below this the sampled Gaussian is one voxel, and its derivatives are finite differences.
_SMALLEST_SIGMA_VOXELS = 0.2
_SAMPLED_PLANES = 24
# Orders of the derivative along each axis for xx, yy, zz, xy, xz and yz.
_ORDERS = np.array([[2, 0, 0], [0, 2, 0], [0, 0, 2], [1, 1, 0], [1, 0, 1], [0, 1, 1]])
_TINY = 1e-60
# cos(θ/3) as a polynomial in cos(θ/2), within 1e-8: the cubic's roots need nothing else.
_ANGLES = np.linspace(0, np.pi, 200)
_TRISECTION = np.polyfit(np.cos(_ANGLES / 2), np.cos(_ANGLES / 3), 9)


def derivative_kernels(sigma_voxels: float) -> Array:
    """A sampled Gaussian and its first two derivatives, shape (3, taps), for correlation.

    Their moments are corrected so that they are exact on parabolas at any width. Without that,
    the second derivative of a Gaussian narrower than a voxel responds to plain brightness.
    """
    sigma = max(sigma_voxels, _SMALLEST_SIGMA_VOXELS)
    radius = 2 * math.ceil(_REACH_SIGMAS * sigma / 2)  # even, as _correlate needs
    offsets = np.arange(-radius, radius + 1.0)
    smooth = np.exp(-0.5 * (offsets / sigma) ** 2)
    smooth /= smooth.sum()
    variance = smooth @ offsets**2
    second = (offsets**2 - variance) * smooth
    return np.array([smooth, offsets * smooth / variance, 2 * second / (second @ offsets**2)])


def effective_variance(sigma_voxels: float) -> float:
    """The effective variance of the sampled kernels, in voxels²: σ² for σ ≥ 0.8, and more below."""
    smooth, _, second = derivative_kernels(sigma_voxels)
    return float(-smooth[len(smooth) // 2] / second[len(second) // 2])


@numba.njit(cache=True, nogil=True, fastmath=True)
def _correlate(source: Array, weights: Array, stride: int, target: Array) -> None:
    """Correlate along one axis, four taps per pass, because writing the sums limits the speed."""
    for n in range(target.size):
        target[n] = weights[0] * source[n]
    for tap in range(1, weights.size, 4):
        w0, w1, w2, w3 = weights[tap], weights[tap + 1], weights[tap + 2], weights[tap + 3]
        s0, s1 = source[tap * stride :], source[(tap + 1) * stride :]
        s2, s3 = source[(tap + 2) * stride :], source[(tap + 3) * stride :]
        for n in range(target.size):
            target[n] += w0 * s0[n] + w1 * s1[n] + w2 * s2[n] + w3 * s3[n]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _plane_hessian(
    voxels: Array, along_x: Array, along_y: Array, along_z: Array, row: int, work: Array, out: Array
) -> None:
    """Fill ``out`` (6, n) from the padded, flattened ``voxels`` that start at the first tap."""
    plane, count = work.shape[1], out.shape[1]
    for order in range(3):
        _correlate(voxels, along_x[order], plane, work[order])
    rows = work[3][: count + along_z.shape[1] - 1]
    for element in range(6):
        _correlate(work[_ORDERS[element, 0]], along_y[_ORDERS[element, 1]], row, rows)
        _correlate(rows, along_z[_ORDERS[element, 2]], 1, out[element])


@numba.njit(inline="always", fastmath=True)
def _decay(x: float) -> float:
    """exp(−x) within 1e-5 for x ≥ 0, by arithmetic that the compiler can vectorise."""
    x = min(x, 40.0) / 32
    return 1 / (1 + x * (1 + x * (1 / 2 + x / 6))) ** 32


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _frangi_response(
    hessian: Array, alpha: float, beta: float, contrast: float, out: Array
) -> None:
    """Frangi's response from the eigenvalues in closed form, without branches or libm calls."""
    hxx, hyy, hzz, hxy, hxz, hyz = (
        hessian[0],
        hessian[1],
        hessian[2],
        hessian[3],
        hessian[4],
        hessian[5],
    )
    for n in range(hxx.size):
        mean = (np.float64(hxx[n]) + hyy[n] + hzz[n]) / 3
        xx, yy, zz = hxx[n] - mean, hyy[n] - mean, hzz[n] - mean
        xy, xz, yz = np.float64(hxy[n]), np.float64(hxz[n]), np.float64(hyz[n])
        variance = (xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6 + _TINY
        spread = math.sqrt(variance)
        product = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        half = math.sqrt(min(1.0, max(0.0, 0.5 + product / (4 * variance * spread))))
        third = 0.0
        for power in range(_TRISECTION.size):
            third = third * half + _TRISECTION[power]
        half_gap = spread * math.sqrt(3 * max(0.0, 1 - third * third))
        middle = mean - spread * third + half_gap
        smallest = middle - 2 * half_gap
        is_dark_tube = (middle > _TINY) & (middle >= -smallest)
        middle, largest = max(middle, _TINY), max(mean + 2 * spread * third, _TINY)
        out[n] = (
            is_dark_tube
            * (1 - _decay((middle / largest) ** 2 / (2 * alpha * alpha)))
            * _decay(smallest * smallest / (middle * largest * 2 * beta * beta))
            * (1 - _decay((6 * variance + 3 * mean * mean) / (2 * contrast * contrast)))
        )


class _ScaleSpace:
    """The scale-normalised Hessian of an image at one scale, a plane at a time."""

    def __init__(self, image: Image, scale_mm: float) -> None:
        self.kernels = []
        for sigma in scale_mm / image.grid.voxel_size_mm:
            # Normalising each axis by its own width keeps a thin vessel tubular in thick slices.
            gains = math.sqrt(effective_variance(sigma)) ** np.arange(3)
            self.kernels.append((derivative_kernels(sigma) * gains[:, None]).astype(np.float32))
        padding = [(kernel.shape[1] // 2,) * 2 for kernel in self.kernels]
        self.padded = np.ascontiguousarray(np.pad(image.data, padding, "symmetric"), np.float32)
        self.row = self.padded.shape[2]
        self.count = (image.data.shape[1] - 1) * self.row + image.data.shape[2]

    def hessian(self, plane: int) -> Array:
        """Shape (6, n); voxel (j, k) is at j × ``row`` + k."""
        work = np.empty((4, self.padded[0].size), np.float32)
        hessian = np.empty((6, self.count), np.float32)
        along_x, along_y, along_z = self.kernels
        voxels = self.padded[plane:].ravel()
        _plane_hessian(voxels, along_x, along_y, along_z, self.row, work, hessian)
        return hessian


def hessian_norms(image: Image, scale_mm: float, mask: Array) -> Array:
    """The Frobenius norm of the Hessian (Frangi's S) in evenly spaced planes of the mask."""
    space = _ScaleSpace(image, scale_mm)
    planes = np.flatnonzero(mask.any(axis=(1, 2)))
    norms = []
    for plane in planes[:: math.ceil(len(planes) / _SAMPLED_PLANES)]:
        j, k = np.nonzero(mask[plane])
        squares = space.hessian(plane)[:, j * space.row + k] ** 2
        norms.append(np.sqrt(squares[:3].sum(axis=0) + 2 * squares[3:].sum(axis=0)))
    return np.concatenate(norms)


def vesselness(
    image: Image,
    scales_mm: Sequence[float],
    contrast: float | Sequence[float],
    alpha: float = 0.5,
    beta: float = 0.5,
    threads: int = 1,
) -> Image:
    """Compute Frangi's multi-scale vesselness for dark tubes.

    With the eigenvalues of the Hessian ordered as |λ1| ≤ λ2 ≤ λ3, and S its Frobenius norm, the
    vesselness is the maximum over the scales of

        (1 − exp(−(λ2/λ3)² / 2α²)) · exp(−λ1² / (λ2 λ3) / 2β²) · (1 − exp(−S² / 2c²))

    The Hessian is multiplied by the squared scale, so S is in the units of the image.

    Parameters
    ----------
    image
        A 3D image with finite values. The voxels may be anisotropic.
    scales_mm
        The SDs of the Gaussian kernels, in mm.
    contrast
        The constant c, in the units of the image: one value, or one per scale.
    alpha
        The constant α, which separates tubes from plates.
    beta
        The constant β, which separates tubes from blobs.
    threads
        The number of threads.

    Returns
    -------
    Image
        Values from 0 to 1, on the grid of ``image``.

    References
    ----------
    Frangi et al. 1998, MICCAI, equation 13.
    """
    if not np.isfinite(image.data).all():
        raise ValueError("the image has voxels that are not finite")
    best: Array = np.zeros(image.data.shape, np.float32)

    def filter_planes(space: _ScaleSpace, c: float, first: int) -> None:
        response: Array = np.empty((best.shape[1], space.row), np.float32)
        for plane in range(first, len(best), threads):
            _frangi_response(space.hessian(plane), float(alpha), float(beta), c, response.ravel())
            np.maximum(best[plane], response[:, : best.shape[2]], out=best[plane])

    for scale_mm, c in zip(scales_mm, np.broadcast_to(contrast, len(scales_mm)), strict=True):
        work = partial(filter_planes, _ScaleSpace(image, scale_mm), float(c))
        list(ordered_map(work, range(threads), threads))
    return image.with_data(best)
