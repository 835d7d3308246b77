"""Voxel arrays and their place in the world (RAS+, millimetres)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

CUBE_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T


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

    @classmethod
    def centred(cls, shape: Any, steps_mm: Array, centre_mm: Array) -> Grid:
        """The columns of ``steps_mm`` (3, 3) are the world vectors of one voxel along each axis."""
        affine = np.eye(4)
        affine[:3] = np.column_stack([steps_mm, centre_mm - steps_mm @ (np.array(shape) - 1) / 2])
        return cls(tuple(int(size) for size in shape), affine)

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
        return self.to_world(CUBE_CORNERS * np.array(self.shape) - 0.5)

    def affine_from(self, first_voxel: Array) -> Array:
        """The affine of the same lattice, counted from another voxel."""
        affine = self.affine.copy()
        affine[:3, 3] = self.to_world(first_voxel)
        return affine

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
        first_voxel = np.array([axis.start for axis in window])
        return Image(self.data[window], self.grid.affine_from(first_voxel))

    def padded(self, voxels: Array | int) -> Image:
        """A 3D image with zeros on both sides of each axis, in the same world place."""
        widths = np.broadcast_to(voxels, 3)
        data = np.pad(self.data, np.column_stack([widths, widths]))
        return Image(data, self.grid.affine_from(-widths))

    def canonical(self) -> Image:
        """A view with the axes nearest to RAS, so that storage order cannot change a result."""
        from nibabel import orientations  # slow to import, and --help needs none of it

        change = orientations.io_orientation(self.affine)
        return Image(
            orientations.apply_orientation(self.data, change),
            self.affine @ orientations.inv_ornt_aff(change, self.data.shape[:3]),
        )


def voxel_centres_mm(mask: Image) -> Array:
    """World coordinates (n, 3) of the non-zero voxels."""
    return mask.grid.to_world(np.argwhere(mask.data))


def centroid_mm(mask: Image) -> Array:
    """World centre of the non-zero voxels."""
    return mask.grid.to_world(np.argwhere(mask.data).mean(axis=0))
