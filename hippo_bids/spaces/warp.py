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
    """A template point x lies at A·(x + u(x)) in the scan, and x + v(x) undoes x + u(x).

    A is ``template_to_scan``. u is ``displacement_mm`` and v is ``inverse_displacement_mm``, both
    of shape (x, y, z, 3) on one grid in the template's world, and zero beyond it.
    """

    template_to_scan: Array
    displacement_mm: Image
    inverse_displacement_mm: Image

    def to_scan(self, points_mm: Array) -> Array:
        return transform_points(self.template_to_scan, _displaced(self.displacement_mm, points_mm))

    def to_template(self, points_mm: Array) -> Array:
        aligned_mm = transform_points(np.linalg.inv(self.template_to_scan), points_mm)
        return _displaced(self.inverse_displacement_mm, aligned_mm)

    @property
    def least_jacobian(self) -> float:
        """The smallest determinant of the deformation; at zero or below, it folds."""
        field = self.displacement_mm
        by_voxel = np.stack(list(np.gradient(field.data, axis=(0, 1, 2))), axis=-1)
        return float(
            np.linalg.det(np.eye(3) + by_voxel @ np.linalg.inv(field.affine[:3, :3])).min()
        )
