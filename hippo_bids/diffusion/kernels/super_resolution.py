"""Self-similarity super-resolution, guided by an anatomical image."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numba
import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.core.threads import ordered_map
from hippo_bids.diffusion.kernels.footprints import Footprints
from hippo_bids.imaging.interpolation import interpolate_volumes
from hippo_bids.imaging.resample import filled

SHARPNESS = (1, 2, 4, 6, 8, 16)
# Volumes are walked as flat arrays. This padding keeps neighbours and patches from wrapping round.
_PADDING = ((2, 4), (1, 1), (1, 1))
_INTERIOR = tuple(slice(before, -after) for before, after in _PADDING)
_UNLIKE_ANY_TISSUE = 1e3
_VOXELS_IN_CACHE = 16_000
_LIKE_VOLUMES = 0.45


def super_resolve(
    image: Image, guide: Image, threads: int = 1, shells: Sequence[Array] | None = None
) -> Image:
    """Upsample an image by self-similarity super-resolution, guided by an anatomical image.

    Each pass replaces a voxel by the mean of its 5³ neighbourhood, with the weights::

        w = exp(−p² · (mean squared difference of 3³ patches / k + (guide difference)² / k_guide))

    and then restores the mean of the fine voxels within each acquired voxel. Here k is the image's
    mean square, and p runs through 1, 2, 4, 6, 8 and 16.

    Restoring the means amplifies noise, which in single diffusion volumes would raise the
    anisotropy. In a series, therefore, only the mean of each shell is super-resolved, and each
    volume's deviation from that mean is interpolated by cubic splines.

    Parameters
    ----------
    image
        A 3D image, or a 4D series with its volumes last, in any unit. NaN marks unmeasured voxels.
    guide
        A 3D anatomical image in the same world coordinates, whose grid is that of the result. The
        two grids may have any orientation and voxel shape.
    threads
        The number of threads, which does not change the result.
    shells
        The indices of the volumes of each shell. By default, volumes that look alike are grouped.

    Returns
    -------
    Image
        Float32 in the units of ``image``, with its number of volumes, on the grid of ``guide``. It
        is NaN where ``image`` is NaN or does not reach.

    References
    ----------
    Manjón et al. 2010, Int J Biomed Imaging 2010:425891. Ma et al. 2025, Aging Cell, whose text
    divides by p² where their software multiplies.
    """
    if image.data.ndim == 3:
        sharp = _sharpen(image.with_data(image.data[..., None]), guide, threads)
        return Image(sharp[..., 0], guide.affine)
    known = np.isfinite(image.data.sum(axis=3))
    shells = _like_volumes(image.data[known].T) if shells is None else shells
    means = image.with_data(np.stack([image.data[..., s].mean(axis=3) for s in shells], axis=3))
    detail = _sharpen(means, guide, threads) - interpolate_volumes(means, guide.grid).data
    result = interpolate_volumes(image, guide.grid, threads)
    for number, shell in enumerate(shells):
        levels = np.array([image.data[..., volume][known].sum(dtype=float) for volume in shell])
        shares = levels / levels.mean() if levels.min() > 0 else np.ones(len(shell))
        added = np.ascontiguousarray(detail[..., number])
        for volume, share in zip(shell, shares.tolist(), strict=True):
            result.data[..., volume] += share * added
    return result


def _like_volumes(signals: Array) -> list[Array]:
    """Groups of the rows that differ from their group's first by little more than noise does."""
    groups: list[list[int]] = []
    for row, signal in enumerate(signals):
        distances = [np.linalg.norm(signal - signals[group[0]]) for group in groups]
        if distances and min(distances) <= _LIKE_VOLUMES * np.linalg.norm(signal):
            groups[int(np.argmin(distances))].append(row)
        else:
            groups.append([row])
    return [np.array(group) for group in groups]


def _sharpen(image: Image, guide: Image, threads: int) -> Array:
    """Each volume of a 4D image, super-resolved by itself."""
    volumes = image.data
    footprints = Footprints(image.grid, np.isfinite(volumes.sum(axis=3)), guide.grid)
    covered = footprints.covered
    result = np.full((volumes.shape[3], *covered.shape), np.nan, np.float32)
    anatomy = np.nan_to_num(filled(guide.data, np.isfinite(guide.data)))
    anatomy = np.where(covered, anatomy / _root_mean_square(anatomy[covered]), _UNLIKE_ANY_TISSUE)
    anatomy = np.pad(anatomy.astype(np.float32), _PADDING, constant_values=_UNLIKE_ANY_TISSUE)
    nearest_covered = filled(np.arange(covered.size).reshape(covered.shape), covered)
    _, rows, row = anatomy.shape
    offsets = np.array(list(product(range(-2, 3), repeat=3))) @ [rows * row, row, 1]
    forward_offsets = offsets[len(offsets) // 2 + 1 :].copy()
    has_gaps = not covered.all()

    def work(index: int) -> None:
        measured = np.ascontiguousarray(volumes[..., index], dtype=np.float32)
        scale = _root_mean_square(footprints.upsample(measured)[covered])
        measured = measured / scale
        fine = footprints.upsample(measured)
        for sharpness in SHARPNESS:
            padded = np.pad(fine.take(nearest_covered) if has_gaps else fine, _PADDING, mode="edge")
            total, weight = padded.copy(), np.ones_like(padded)
            _add_neighbours(
                padded.ravel(),
                anatomy.ravel(),
                total.ravel(),
                weight.ravel(),
                rows * row,
                row,
                forward_offsets,
                np.float32(sharpness**2),
            )
            steps = 14 if sharpness == SHARPNESS[-1] else 4
            fine = footprints.make_consistent(total[_INTERIOR] / weight[_INTERIOR], measured, steps)
        np.multiply(fine, scale, out=result[index], where=covered)

    list(ordered_map(work, range(len(result)), threads))
    return np.moveaxis(result, 0, -1)


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.square(values, dtype=float).sum() / max(values.size, 1))) or 1.0


@numba.njit(cache=True, nogil=True, fastmath=True)
def _add_neighbours(
    image: Array,
    guide: Array,
    total: Array,
    weight: Array,
    plane: int,
    row: int,
    offsets: Array,
    sharpness: np.float32,
) -> None:
    """Each weight is computed once and serves both voxels of its pair."""
    halo = plane + row
    chunk = max(_VOXELS_IN_CACHE, 4 * plane)
    lines = np.empty(chunk + 2 * halo, np.float32)
    squares = np.empty(chunk + 2 * plane, np.float32)
    weights = np.empty(chunk, np.float32)
    end = len(image) - 4 * plane
    for start in range(2 * plane, end, chunk):
        count = min(chunk, end - start)
        for offset in offsets:
            other = start + offset
            _sum_squared_differences(
                image[start - halo - 1 :], image[other - halo - 1 :], lines[: count + 2 * halo]
            )
            _sum_three(lines, row, squares[: count + 2 * plane])
            _weigh(squares, plane, guide[start:], guide[other:], sharpness, weights[:count])
            _accumulate(weights[:count], image[other:], total[start:], weight[start:])
            _accumulate(weights[:count], image[start:], total[other:], weight[other:])


# Loops from zero over slices are the form that the compiler vectorises.
@numba.njit(cache=True, nogil=True, fastmath=True)
def _sum_squared_differences(first: Array, second: Array, sums: Array) -> None:
    for i in range(len(sums)):
        a, b, c = first[i] - second[i], first[i + 1] - second[i + 1], first[i + 2] - second[i + 2]
        sums[i] = a * a + b * b + c * c


@numba.njit(cache=True, nogil=True, fastmath=True)
def _sum_three(values: Array, step: int, sums: Array) -> None:
    middle, last = values[step:], values[2 * step :]
    for i in range(len(sums)):
        sums[i] = values[i] + middle[i] + last[i]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _weigh(
    squares: Array,
    plane: int,
    guide: Array,
    other_guide: Array,
    sharpness: np.float32,
    weights: Array,
) -> None:
    middle, last = squares[plane:], squares[2 * plane :]
    for i in range(len(weights)):
        difference = guide[i] - other_guide[i]
        distance = (squares[i] + middle[i] + last[i]) * np.float32(1 / 27) + difference * difference
        # exp(−t) as (1 − u + u²/2)³² with u = t/32: within 2e-4, and free of library calls.
        u = min(distance * (sharpness * np.float32(1 / 32)), np.float32(0.6))
        value = np.float32(1) - u * (np.float32(1) - np.float32(0.5) * u)
        for _ in range(5):
            value *= value
        weights[i] = value


@numba.njit(cache=True, nogil=True, fastmath=True)
def _accumulate(weights: Array, values: Array, total: Array, weight: Array) -> None:
    for i in range(len(weights)):
        total[i] += weights[i] * values[i]
        weight[i] += weights[i]
