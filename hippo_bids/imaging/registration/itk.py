"""Rigid registration between images of one head, by mutual information."""

from __future__ import annotations

import numpy as np
import SimpleITK as sitk  # noqa: N813
from nibabel.affines import from_matvec

from hippo_bids.core.image import Array, Image, centroid_mm, nearest_rotation
from hippo_bids.imaging.downsample import reduced

_SAMPLES_PER_LEVEL = 40_000


def to_itk(image: Image) -> sitk.Image:
    """A float32 ITK image whose physical space is our RAS world, not ITK's usual LPS."""
    image = image.canonical()
    converted = sitk.GetImageFromArray(np.nan_to_num(image.data.T.astype(np.float32)))
    spacing = image.grid.voxel_size_mm
    converted.SetSpacing(spacing.tolist())
    converted.SetDirection((image.affine[:3, :3] / spacing).ravel().tolist())
    converted.SetOrigin(image.affine[:3, 3].tolist())
    return converted


def _at_resolution(image: Image, resolution_mm: float) -> sitk.Image:
    return to_itk(reduced(image.with_data(np.nan_to_num(image.data)), resolution_mm))


def register_rigid(
    fixed: Image,
    moving: Image,
    fixed_mask: Image | None = None,
    initial: Array | None = None,
    resolutions_mm: tuple[float, ...] = (6.0, 3.0, 2.0),
) -> Array:
    """The 4 × 4 transform from the fixed image's world to the moving image's.

    A local search from ``initial`` (by default the headers' alignment). It runs on one thread,
    since ITK's threads sum the metric in an order that changes from run to run.

    Check the result. Between plain images of different contrast, such as a b=0 image and a whole
    head's T1w, the optimum can lie far from the truth; their local detail registers far better.
    """
    start = np.eye(4) if initial is None else initial
    centre = fixed.grid.corners_mm().mean(axis=0) if fixed_mask is None else centroid_mm(fixed_mask)
    transform = sitk.Euler3DTransform()
    transform.SetCenter(centre.tolist())
    transform.SetMatrix(nearest_rotation(start).ravel().tolist())
    transform.SetTranslation((start[:3, :3] @ centre + start[:3, 3] - centre).tolist())

    mask_itk = None if fixed_mask is None else to_itk(fixed_mask) > 0
    mask_fraction = 1.0
    if fixed_mask is not None:
        mask_mm3 = np.count_nonzero(fixed_mask.data) * fixed_mask.grid.voxel_volume_mm3
        mask_fraction = min(1.0, mask_mm3 / (fixed.data.size * fixed.grid.voxel_volume_mm3))
    for resolution_mm in resolutions_mm:
        level = _at_resolution(fixed, resolution_mm)
        method = sitk.ImageRegistrationMethod()
        method.SetNumberOfThreads(1)
        method.SetNumberOfWorkUnits(1)
        method.SetMetricAsMattesMutualInformation(32)
        method.SetMetricSamplingStrategy(method.RANDOM)
        share = _SAMPLES_PER_LEVEL / (level.GetNumberOfPixels() * mask_fraction)
        method.SetMetricSamplingPercentage(min(1.0, share), seed=1)
        method.MetricUseFixedImageGradientFilterOff()
        if mask_itk is not None:
            method.SetMetricFixedMask(mask_itk)
        method.SetInterpolator(sitk.sitkLinear)
        method.SetOptimizerAsRegularStepGradientDescent(
            learningRate=resolution_mm / 2,
            minStep=resolution_mm / 200,
            numberOfIterations=100,
            relaxationFactor=0.6,
            gradientMagnitudeTolerance=1e-8,
        )
        method.SetOptimizerScalesFromPhysicalShift()
        method.SetInitialTransform(transform, inPlace=True)
        method.Execute(level, _at_resolution(moving, resolution_mm))

    shift_mm = transform.TransformPoint((0.0, 0.0, 0.0))
    return from_matvec(np.reshape(transform.GetMatrix(), (3, 3)), np.array(shift_mm))
