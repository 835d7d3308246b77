"""Labels of known thickness, and the changes that a shape model should ignore or find."""

from __future__ import annotations

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hippo_bids.core.image import (
    CUBE_CORNERS,
    Array,
    Grid,
    Image,
    centroid_mm,
    transform_points,
    voxel_centres_mm,
)
from hippo_bids.imaging.resample import resample

CRESCENT_RADIUS_MM = 24.0
CRESCENT_HALF_ANGLE = 0.7


def rigid_motion(rotation_degrees: Array, shift_mm: Array) -> Array:
    """Make a rigid transform.

    Parameters
    ----------
    rotation_degrees
        A rotation vector (3,) about the origin, in degrees.
    shift_mm
        The translation (3,) that follows it, in mm.

    Returns
    -------
    Array
        Shape (4, 4).
    """
    rotation = Rotation.from_rotvec(np.array(rotation_degrees), degrees=True)
    return from_matvec(rotation.as_matrix(), shift_mm)


def _grid_round(points_mm: Array, voxel_mm: float | Array) -> Grid:
    affine = np.diag([*np.broadcast_to(voxel_mm, 3), 1.0])
    affine[:3, 3] = points_mm.min(axis=0) - 3.13
    shape = (np.ptp(points_mm, axis=0) + 6.3) / voxel_mm + 1
    return Grid(tuple(shape.astype(int)), affine)


def crescent(
    thickness_mm: float = 6.0,
    voxel_mm: float = 1.0,
    motion: Array | None = None,
    dent: tuple[Array, float] | None = None,
) -> Image:
    """Draw a right hippocampus as a flat crescent with rounded edges.

    Before any motion, its medial surface is the plane z = 0, its body passes through the origin,
    and its wider head lies at +y.

    Parameters
    ----------
    thickness_mm
        Its thickness away from the edges, in mm.
    voxel_mm
        The voxel size in mm.
    motion
        A rigid 4 × 4 transform in mm that is applied to the shape.
    dent
        A point (3,) of the surface before the motion, and the depth of a dent there, both in mm.

    Returns
    -------
    Image
        A 3D boolean mask.
    """
    motion = np.eye(4) if motion is None else motion
    box = CUBE_CORNERS * [29, 52, 10] - [18, 26, 5]
    grid = _grid_round(transform_points(motion, box), voxel_mm)
    points = transform_points(np.linalg.inv(motion), grid.points_mm())
    in_plane = points[..., 0] + CRESCENT_RADIUS_MM + 1j * points[..., 1]
    angle = np.angle(in_plane).clip(-CRESCENT_HALF_ANGLE, CRESCENT_HALF_ANGLE)
    half_width_mm = 7.0 + 2.0 * angle / CRESCENT_HALF_ANGLE
    from_axis = np.abs(in_plane - CRESCENT_RADIUS_MM * np.exp(1j * angle))
    from_core = np.hypot((from_axis - half_width_mm + thickness_mm / 2).clip(0), points[..., 2])
    if dent is not None:
        from_core += dent_profile(points, *dent)
    return Image(from_core < thickness_mm / 2, grid.affine)


def ellipsoid(semi_axes_mm: Array, voxel_mm: float, motion: Array) -> Image:
    """Draw an ellipsoid that is centred on the origin before its motion.

    Parameters
    ----------
    semi_axes_mm
        Its semi-axes in mm, shape (3,).
    voxel_mm
        The voxel size in mm.
    motion
        A rigid 4 × 4 transform in mm that is applied to the shape.

    Returns
    -------
    Image
        A 3D boolean mask.
    """
    corners = (2 * CUBE_CORNERS - 1) * semi_axes_mm
    grid = _grid_round(transform_points(motion, corners), voxel_mm)
    points = transform_points(np.linalg.inv(motion), grid.points_mm())
    return Image(np.linalg.norm(points / semi_axes_mm, axis=-1) < 1, grid.affine)


def dent_profile(points_mm: Array, centre_mm: Array, depth_mm: float) -> Array:
    """The depth of a Gaussian dent whose full width at half maximum is 4.7 mm.

    Parameters
    ----------
    points_mm
        World coordinates, shape (..., 3).
    centre_mm, depth_mm
        The centre (3,) of the dent and its depth there, in mm.

    Returns
    -------
    Array
        The depth in mm at each point, shape (...).
    """
    return depth_mm * np.exp(-((points_mm - centre_mm) ** 2).sum(axis=-1) / (2 * 2.0**2))


def _signed_distance(mask: Image) -> Image:
    voxel_mm = mask.grid.voxel_size_mm
    inside = mask.data.astype(bool)
    depth = ndimage.distance_transform_edt(inside, voxel_mm)
    height = ndimage.distance_transform_edt(~inside, voxel_mm)
    half = voxel_mm.min() / 2
    return mask.with_data(np.where(inside, depth - half, half - height).astype(np.float32))


def resampled_copy(
    mask: Image,
    voxel_mm: float,
    motion: Array | None = None,
    dent: tuple[Array, float] | None = None,
) -> Image:
    """Move a mask about its centroid and resample it, by way of its signed distance.

    Parameters
    ----------
    mask
        A 3D mask.
    voxel_mm
        The voxel size in mm.
    motion
        A rigid 4 × 4 transform in mm that is applied to the shape.
    dent
        A point (3,) of the surface before the motion, and the depth of a dent there, both in mm.

    Returns
    -------
    Image
        A 3D boolean mask.
    """
    centring = rigid_motion(np.zeros(3), -centroid_mm(mask))
    forward = np.eye(4) if motion is None else np.linalg.inv(centring) @ motion @ centring
    points = voxel_centres_mm(mask)
    grid = _grid_round(transform_points(forward, points), voxel_mm)
    backward = np.linalg.inv(forward)
    depth = resample(_signed_distance(mask), grid, backward, fill=-1.0).data
    if dent is not None:
        depth -= dent_profile(transform_points(backward, grid.points_mm()), *dent)
    return Image(depth > 0, grid.affine)
