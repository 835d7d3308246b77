"""The receive bias field."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
import SimpleITK as sitk  # noqa: N813
from scipy import ndimage

from hippo_bids.core.image import Array, Image
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.filters import local_mean, robust_sd
from hippo_bids.imaging.masks import brain_mask
from hippo_bids.imaging.registration.itk import to_itk

# In a smaller object, shading cannot be told from anatomy.
SMALLEST_OBJECT_MM = 100.0
_ROBUST_ROUNDS = 5
_MASK_ROUNDS, _SURROUNDINGS_MM, _DARKEST_TISSUE = 3, 25.0, 0.55


def _broad_shading(b0: Image, mask: Array) -> Array:
    """A robust quadratic fit to the logarithm of the image.

    N4 sharpens the histogram's peaks, and from the one broad peak of a b=0 image it finds only a
    tenth of a coil's shading. It therefore only refines this fit.
    """
    offsets = np.indices(mask.shape).reshape(3, -1).T - np.argwhere(mask).mean(axis=0)
    terms = np.c_[np.ones(len(offsets)), offsets / max(mask.shape)].T
    design = np.column_stack([a * b for a, b in combinations_with_replacement(terms, 2)])
    inside, logs = design[mask.ravel()], np.log(b0.data[mask])
    weights = np.ones(len(logs))
    for _ in range(_ROBUST_ROUNDS):
        coefficients = np.linalg.lstsq(inside * weights[:, None], logs * weights)[0]
        residuals = logs - inside @ coefficients
        weights = 1 / np.hypot(1, residuals / (robust_sd(residuals) + 1e-6))
    fitted = (design @ coefficients).reshape(mask.shape)
    return np.clip(fitted, fitted[mask].min(), fitted[mask].max())


def _tissue(b0: Image, head: Array) -> Array:
    """The brain without its rim. The dark skull and neck would be mistaken for bias."""
    mask = head
    for _ in range(_MASK_ROUNDS):
        around = local_mean(b0.data, mask, b0.grid, _SURROUNDINGS_MM)
        bright = head & (b0.data > _DARKEST_TISSUE * around)
        parts, count = ndimage.label(ndimage.binary_erosion(bright, border_value=1))
        if not count:
            break
        mask = parts == 1 + np.bincount(parts.ravel())[1:].argmax()
    return mask


def receive_bias(b0: Image) -> Image | None:
    """The smooth factor in a b=0 image, 1 on average, by N4 (Tustison et al. 2010, IEEE TMI).

    None for an object under ``SMALLEST_OBJECT_MM`` or one of uniform brightness.
    """
    b0 = reduced(b0, 6.0).canonical()
    mask = brain_mask(b0).data & (b0.data > 0)
    if not mask.any() or min(b0.grid.shape) < 2:
        return None
    extent_mm = (np.ptp(np.argwhere(mask), axis=0) + 1) * b0.grid.voxel_size_mm
    if extent_mm.max() < SMALLEST_OBJECT_MM or np.log(b0.data[mask]).std() < 1e-3:
        return None
    mask = _tissue(b0, mask)
    broad = _broad_shading(b0, mask)
    image = to_itk(b0.with_data(b0.data / np.exp(broad)))
    # The order of N4's sums follows the number of threads, and its inner filters heed only this.
    threads = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    corrector = sitk.N4BiasFieldCorrectionImageFilter()
    corrector.SetNumberOfThreads(1)
    corrector.SetNumberOfWorkUnits(1)
    corrector.SetMaximumNumberOfIterations([10, 20])
    corrector.SetBiasFieldFullWidthAtHalfMaximum(0.3)
    corrector.SetConvergenceThreshold(0.0)
    try:
        corrector.Execute(image, to_itk(b0.with_data(mask)) > 0)
    finally:
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(threads)
    log_bias = broad + sitk.GetArrayFromImage(corrector.GetLogBiasFieldAsImage(image)).T
    return b0.with_data(np.exp(log_bias - log_bias[mask].mean()))
