"""A transform between a template and a scan: deformable in a box, affine elsewhere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array, Image, transform_points
from hippo_bids.imaging.resample import sample


def _displaced(field_mm: Image, points_mm: Array) -> Array:
    components = (field_mm.with_data(field_mm.data[..., axis]) for axis in range(3))
    return points_mm + np.stack([sample(part, points_mm, fill=0) for part in components], axis=-1)


@dataclass(frozen=True, eq=False)
class Warp:
    """A transform that maps the template point x to the scan point A · (x + u(x)).

    Attributes
    ----------
    template_to_scan
        The affine A (4, 4), between world coordinates in mm.
    displacement_mm
        The field u, of shape (x, y, z, 3) on a grid in the template's world coordinates. It is zero
        outside that grid.
    inverse_displacement_mm
        The field v on the same grid, such that x + v(x) is the inverse of x + u(x).
    """

    template_to_scan: Array
    displacement_mm: Image
    inverse_displacement_mm: Image

    def to_scan(self, points_mm: Array) -> Array:
        """Transform points from the template to the scan.

        Parameters
        ----------
        points_mm
            World coordinates (..., 3) in the template.

        Returns
        -------
        Array
            World coordinates (..., 3) in the scan, in mm.
        """
        return transform_points(self.template_to_scan, _displaced(self.displacement_mm, points_mm))

    def to_template(self, points_mm: Array) -> Array:
        """Transform points from the scan to the template.

        Parameters
        ----------
        points_mm
            World coordinates (..., 3) in the scan.

        Returns
        -------
        Array
            World coordinates (..., 3) in the template, in mm.
        """
        aligned_mm = transform_points(np.linalg.inv(self.template_to_scan), points_mm)
        return _displaced(self.inverse_displacement_mm, aligned_mm)

    @property
    def least_jacobian(self) -> float:
        """The minimum Jacobian determinant of the deformation, which folds at 0 or below."""
        field = self.displacement_mm
        by_voxel = np.stack(list(np.gradient(field.data, axis=(0, 1, 2))), axis=-1)
        return float(
            np.linalg.det(np.eye(3) + by_voxel @ np.linalg.inv(field.affine[:3, :3])).min()
        )
