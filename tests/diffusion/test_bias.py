import numpy as np
from scipy import ndimage

from hippo_bids.diffusion.bias import receive_bias
from hippo_bids.imaging.resample import resample
from hippo_bids.io.formats.images import read_image


def test_a_known_shading_of_a_real_b0_is_removed(real_data):
    series = read_image(real_data / "philips/sub-01/dwi/sub-01_dwi.nii.gz", volumes=[0])
    b0 = series.with_data(series.data[..., 0]).canonical()
    x, y, z = np.moveaxis(b0.grid.points_mm() - b0.grid.corners_mm().mean(axis=0), -1, 0) / 80
    shading = 0.5 + 1 / (1 + (x - 0.4) ** 2 + (y + 1.2) ** 2 + (z - 0.5) ** 2) ** 1.5

    before, after = (
        resample(receive_bias(b0.with_data(b0.data * gain)), b0.grid).data for gain in (1, shading)
    )

    brain = ndimage.binary_erosion(b0.data > 1.5 * b0.data.mean(), iterations=2) & np.isfinite(
        before
    )
    assert np.log(after / before / shading)[brain].std() < 0.3 * np.log(shading)[brain].std()
