"""Voxel arrays and their place in the world (RAS+, millimetres)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

CUBE_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T


def transform_points(affine: Array, points: Array) -> Array:
    """Apply an affine transform to points.

    Parameters
    ----------
    affine
        The transform (4, 4).
    points
        The points (..., 3).

    Returns
    -------
    Array
        The transformed points (..., 3).
    """
    return np.asarray(points) @ affine[:3, :3].T + affine[:3, 3]


def nearest_rotation(affine: Array) -> Array:
    """Extract the orthogonal factor of an affine by polar decomposition.

    Parameters
    ----------
    affine
        A transform (4, 4), or its linear part (3, 3).

    Returns
    -------
    Array
        An orthogonal matrix (3, 3), which includes a reflection if the affine does.
    """
    left, _, right = np.linalg.svd(affine[:3, :3])
    return left @ right


@dataclass(frozen=True, eq=False)
class Grid:
    """A 3D voxel grid.

    Attributes
    ----------
    shape
        The number of voxels along each axis.
    affine
        The transform (4, 4) from voxel indices to world RAS coordinates, in mm.
    """

    shape: tuple[int, ...]
    affine: Array

    @classmethod
    def centred(cls, shape: Any, steps_mm: Array, centre_mm: Array) -> Grid:
        """Build a grid around a point.

        Parameters
        ----------
        shape
            The number of voxels along each of the three axes.
        steps_mm
            A matrix (3, 3) whose columns are the world vectors of one voxel along each axis.
        centre_mm
            The world coordinates (3,) of the grid's centre.

        Returns
        -------
        Grid
            The grid.
        """
        affine = np.eye(4)
        affine[:3] = np.column_stack([steps_mm, centre_mm - steps_mm @ (np.array(shape) - 1) / 2])
        return cls(tuple(int(size) for size in shape), affine)

    @property
    def voxel_size_mm(self) -> Array:
        """The voxel size (3,) along each axis, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume_mm3(self) -> float:
        """The volume of a voxel, in mm³."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def to_world(self, indices: Array) -> Array:
        """Convert voxel indices to world coordinates.

        Parameters
        ----------
        indices
            Voxel indices (..., 3), which may be fractional.

        Returns
        -------
        Array
            World coordinates (..., 3), in mm.
        """
        return transform_points(self.affine, indices)

    def to_voxel(self, points_mm: Array) -> Array:
        """Convert world coordinates to voxel indices.

        Parameters
        ----------
        points_mm
            World coordinates (..., 3).

        Returns
        -------
        Array
            Fractional voxel indices (..., 3).
        """
        return transform_points(np.linalg.inv(self.affine), points_mm)

    def points_mm(self) -> Array:
        """World coordinates of every voxel centre, shape (*shape, 3)."""
        x, y, z = (np.outer(np.arange(n), self.affine[:3, a]) for a, n in enumerate(self.shape))
        # Whole rows are added at once, since NumPy is slow along a last axis of three.
        rows = np.tile((x + self.affine[:3, 3])[:, None] + y, len(z))
        rows += z.ravel()
        return rows.reshape(*self.shape, 3)

    def corners_mm(self) -> Array:
        """World coordinates of the eight outer corners, shape (8, 3)."""
        return self.to_world(CUBE_CORNERS * np.array(self.shape) - 0.5)

    def affine_from(self, first_voxel: Array) -> Array:
        """Move the origin of the voxel indices, as cropping or padding does.

        Parameters
        ----------
        first_voxel
            The indices (3,) of the voxel that becomes (0, 0, 0).

        Returns
        -------
        Array
            The new affine (4, 4).
        """
        affine = self.affine.copy()
        affine[:3, 3] = self.to_world(first_voxel)
        return affine

    def matches(self, other: Grid, tolerance_mm: float = 0.01) -> bool:
        """Compare two grids.

        Parameters
        ----------
        other
            The other grid.
        tolerance_mm
            The largest accepted difference in any coordinate of a corner.

        Returns
        -------
        bool
            Whether they have the same shape and position.
        """
        return tuple(self.shape) == tuple(other.shape) and bool(
            np.abs(self.corners_mm() - other.corners_mm()).max() <= tolerance_mm
        )


@dataclass(frozen=True, eq=False)
class Image:
    """An image and its position in world coordinates.

    Attributes
    ----------
    data
        An array (x, y, z), or (x, y, z, volumes).
    affine
        The transform (4, 4) from voxel indices to world RAS coordinates, in mm.
    """

    data: Array
    affine: Array

    @property
    def grid(self) -> Grid:
        """The voxel grid of the first three axes."""
        return Grid(tuple(self.data.shape[:3]), self.affine)

    def with_data(self, data: Array) -> Image:
        """Make another image on the same grid.

        Parameters
        ----------
        data
            An array (x, y, z) or (x, y, z, volumes).

        Returns
        -------
        Image
            The new data with this image's affine.
        """
        return Image(data, self.affine)

    def crop(self, window: tuple[slice, ...]) -> Image:
        """Crop the image, keeping its position in world coordinates.

        Parameters
        ----------
        window
            Three slices with explicit starts and no steps.

        Returns
        -------
        Image
            A view of the data, with an adjusted affine.
        """
        first_voxel = np.array([axis.start for axis in window])
        return Image(self.data[window], self.grid.affine_from(first_voxel))

    def padded(self, voxels: Array | int) -> Image:
        """Pad a 3D image with zeros, keeping its position in world coordinates.

        Parameters
        ----------
        voxels
            The number of voxels to add at both ends of each axis, as a scalar or (3,).

        Returns
        -------
        Image
            The padded copy.
        """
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
    """List the positions of the voxels of a mask.

    Parameters
    ----------
    mask
        A 3D image.

    Returns
    -------
    Array
        The world coordinates (n, 3) of its non-zero voxels, in mm.
    """
    return mask.grid.to_world(np.argwhere(mask.data))


def centroid_mm(mask: Image) -> Array:
    """Find the centroid of a mask.

    Parameters
    ----------
    mask
        A 3D image.

    Returns
    -------
    Array
        The mean world coordinates (3,) of its non-zero voxels, in mm.
    """
    inside = mask.data != 0
    counts = [inside.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
    return mask.grid.to_world(np.array([c @ np.arange(len(c)) / c.sum() for c in counts]))
