"""The receive coil's shading."""

from __future__ import annotations

import numpy as np
import SimpleITK as sitk  # noqa: N813

from hippo_bids.core.image import Image
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.masks import signal_mask
from hippo_bids.imaging.registration.itk import to_itk

# In a smaller object, shading cannot be told from anatomy.
SMALLEST_OBJECT_MM = 100.0


def receive_bias(b0: Image) -> Image | None:
    """The smooth factor in a b=0 image, 1 on average, by N4 (Tustison et al. 2010, IEEE TMI).

    None for an object under ``SMALLEST_OBJECT_MM`` or one of uniform brightness.
    """
    b0 = reduced(b0, 6.0).canonical()
    mask = signal_mask(b0).data & (b0.data > 0)
    if not mask.any() or min(b0.grid.shape) < 2:
        return None
    extent_mm = (np.ptp(np.argwhere(mask), axis=0) + 1) * b0.grid.voxel_size_mm
    if extent_mm.max() < SMALLEST_OBJECT_MM or np.log(b0.data[mask]).std() < 1e-3:
        return None
    image = to_itk(b0)
    # The order of N4's sums follows the number of threads, and its inner filters heed only this.
    threads = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    corrector = sitk.N4BiasFieldCorrectionImageFilter()
    corrector.SetNumberOfThreads(1)
    corrector.SetNumberOfWorkUnits(1)
    corrector.SetMaximumNumberOfIterations([30, 20])
    corrector.SetConvergenceThreshold(0.0)
    try:
        corrector.Execute(image, to_itk(b0.with_data(mask)) > 0)
    finally:
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(threads)
    log_bias = sitk.GetArrayFromImage(corrector.GetLogBiasFieldAsImage(image)).T
    return b0.with_data(np.exp(log_bias - log_bias[mask].mean()))
