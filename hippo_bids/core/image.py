"""Voxel arrays and their place in the world (RAS+, millimetres)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def transform_points(affine: Array, points: Array) -> Array:
    """Apply a 4 × 4 affine to points of shape (..., 3)."""
    return np.asarray(points) @ affine[:3, :3].T + affine[:3, 3]


def nearest_rotation(affine: Array) -> Array:
    """The orthogonal 3 × 3 factor of an affine, a reflection included."""
    left, _, right = np.linalg.svd(affine[:3, :3])
    return left @ right


@dataclass(frozen=True, eq=False)
class Grid:
    """A 3D lattice; ``affine`` takes voxel indices to world millimetres."""

    shape: tuple[int, ...]
    affine: Array

    @property
    def voxel_size_mm(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume_mm3(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def to_world(self, indices: Array) -> Array:
        return transform_points(self.affine, indices)

    def to_voxel(self, points_mm: Array) -> Array:
        return transform_points(np.linalg.inv(self.affine), points_mm)

    def points_mm(self) -> Array:
        """World coordinates of every voxel centre, shape (*shape, 3)."""
        return self.to_world(np.moveaxis(np.indices(self.shape), 0, -1))

    def corners_mm(self) -> Array:
        """World coordinates of the eight outer corners, shape (8, 3)."""
        unit_corners = np.indices((2, 2, 2)).reshape(3, -1).T
        return self.to_world(unit_corners * np.array(self.shape) - 0.5)

    def matches(self, other: Grid, tolerance_mm: float = 0.01) -> bool:
        return tuple(self.shape) == tuple(other.shape) and bool(
            np.abs(self.corners_mm() - other.corners_mm()).max() <= tolerance_mm
        )


@dataclass(frozen=True, eq=False)
class Image:
    """A 3D array, or a 4D one with volumes last, and its voxel-to-world affine."""

    data: Array
    affine: Array

    @property
    def grid(self) -> Grid:
        return Grid(tuple(self.data.shape[:3]), self.affine)

    def with_data(self, data: Array) -> Image:
        return Image(data, self.affine)

    def crop(self, window: tuple[slice, ...]) -> Image:
        """A view of three slices with explicit starts and no steps, in the same world place."""
        affine = self.affine.copy()
        affine[:3, 3] = self.grid.to_world(np.array([axis.start for axis in window]))
        return Image(self.data[window], affine)

    def canonical(self) -> Image:
        """A view with the axes nearest to RAS, so that storage order cannot change a result."""
        from nibabel import orientations  # slow to import, and --help needs none of it

        change = orientations.io_orientation(self.affine)
        return Image(
            orientations.apply_orientation(self.data, change),
            self.affine @ orientations.inv_ornt_aff(change, self.data.shape[:3]),
        )


def centroid_mm(mask: Image) -> Array:
    """World centre of the non-zero voxels."""
    return mask.grid.to_world(np.argwhere(mask.data).mean(axis=0))
