"""Random fields and deformations, and reading a volume through them."""

from functools import cache

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional

Shape = tuple[int, ...]


def white_noise(rng: np.random.Generator, shape: Shape) -> torch.Tensor:
    return torch.from_numpy(rng.standard_normal(tuple(shape), np.float32))


def along_axes(volumes: torch.Tensor, matrices: list[torch.Tensor]) -> torch.Tensor:
    """Apply one matrix (new size, old size) to each of the last three axes."""
    first, second, third = matrices
    volumes = second @ (volumes @ third.T)
    return (first @ volumes.flatten(-2)).unflatten(-1, volumes.shape[-2:])


@cache
def spline_matrix(knots: int, size: int) -> torch.Tensor:
    """Cubic interpolation from ``knots`` values to ``size``, with the ends in the same places."""
    matrix = ndimage.zoom(np.eye(knots), (size / knots, 1), order=3, mode="mirror")
    return torch.tensor(matrix, dtype=torch.float32)


def smooth_field(
    rng: np.random.Generator, shape: Shape, spacing_voxels: float, channels: int = 1
) -> torch.Tensor:
    """(channels, *shape), of about unit variance, with knots ``spacing_voxels`` apart."""
    knots = [max(2, round(size / spacing_voxels) + 1) for size in shape]
    matrices = [spline_matrix(count, size) for count, size in zip(knots, shape, strict=True)]
    return along_axes(white_noise(rng, (channels, *knots)), matrices)


def blur(volumes: torch.Tensor, sigma_voxels: float | np.ndarray) -> torch.Tensor:
    """Gaussian smoothing of the last three axes."""
    matrices = []
    for size, sigma in zip(volumes.shape[-3:], np.broadcast_to(sigma_voxels, 3), strict=True):
        steps = torch.arange(size)
        weights = torch.exp(-0.5 * ((steps[:, None] - steps) / max(float(sigma), 0.05)) ** 2)
        weights[weights < 1e-4] = 0
        matrices.append(weights / weights.sum(1, keepdim=True))
    return along_axes(volumes, matrices)


@cache
def box_offsets_mm(shape: Shape, voxel_mm: float) -> torch.Tensor:
    """Each voxel's place about the centre of a box, (*shape, 3)."""
    axes = [voxel_mm * (torch.arange(size) - (size - 1) / 2) for size in shape]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)


def move(points: torch.Tensor, affine: np.ndarray) -> torch.Tensor:
    """Apply a 4 × 4 affine to points (..., 3)."""
    matrix = torch.tensor(affine, dtype=torch.float32)
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def bend(
    rng: np.random.Generator, points_mm: torch.Tensor, sd_mm: float, spacing_voxels: float
) -> torch.Tensor:
    """Add a smooth random displacement to a box of points."""
    field = smooth_field(rng, points_mm.shape[:3], spacing_voxels, 3)
    return points_mm + sd_mm * field.permute(1, 2, 3, 0)


def read(
    volumes: torch.Tensor,
    offsets_voxels: torch.Tensor,
    mode: str = "bilinear",
    edge: str = "border",
) -> torch.Tensor:
    """Volumes (channel, x, y, z) at points (..., 3) that are counted from their centre."""
    grid = (offsets_voxels * (2 / (torch.tensor(volumes.shape[1:]) - 1))).flip(-1)
    return functional.grid_sample(volumes[None].float(), grid[None], mode, edge, True)[0]
