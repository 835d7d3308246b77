import numpy as np
import SimpleITK as sitk  # noqa: N813

from hippo_bids.core import Image
from hippo_bids.diffusion.bias import receive_bias


def test_the_bias_does_not_follow_the_number_of_threads():
    offsets = np.indices((26, 26, 26)) - 12.5
    ball = np.linalg.norm(offsets, axis=0) < 11
    texture = np.random.default_rng(0).normal(1000, 50, ball.shape)
    b0 = Image((ball * texture * np.exp(0.02 * offsets[0])).astype("f4"), np.diag([6.0, 6, 6, 1]))
    before, fields = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads(), []
    for threads in (1, 3):
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(threads)
        fields.append(receive_bias(b0).data)
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(before)
    np.testing.assert_array_equal(*fields)
