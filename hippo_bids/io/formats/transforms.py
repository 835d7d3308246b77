"""Transforms as ITK's HDF5 files, which ANTs, SimpleITK and nitransforms read."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import SimpleITK as sitk  # noqa: N813

from hippo_bids.core.image import Array, Image
from hippo_bids.io.formats.atomic import atomic_path

# ITK's world is LPS, and ours is RAS.
_FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])


def _as_itk(step: Array | Image) -> sitk.Transform:
    if not isinstance(step, Image):
        affine = _FLIP @ step @ _FLIP
        return sitk.AffineTransform(affine[:3, :3].ravel().tolist(), affine[:3, 3].tolist())
    vectors = (step.data * np.diag(_FLIP)[:3]).transpose(2, 1, 0, 3)
    field = sitk.GetImageFromArray(np.ascontiguousarray(vectors, np.float64), isVector=True)
    affine, spacing = _FLIP @ step.affine, step.grid.voxel_size_mm
    field.SetSpacing(spacing.tolist())
    field.SetDirection((affine[:3, :3] / spacing).ravel().tolist())
    field.SetOrigin(affine[:3, 3].tolist())
    return sitk.DisplacementFieldTransform(field)


def write_transform(path: Path, steps: Sequence[Array | Image]) -> None:
    """Affines and displacement fields in millimetres, in the order in which they move a point."""
    # ITK applies the last transform first.
    composite = sitk.CompositeTransform([_as_itk(step) for step in reversed(steps)])
    with atomic_path(path) as partial:
        sitk.WriteTransform(composite, str(partial))
