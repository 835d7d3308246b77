"""The Rician floor in the models that are fitted to logarithms, against closed-form signals."""

import numpy as np
import pytest
from scipy import stats

from hippo_bids.core import GradientTable
from hippo_bids.microstructure import Dki, Qti, Tensor
from hippo_bids.simulate.protocols import multi_shell

LINEAR = multi_shell({1000.0: 30, 2000.0: 30}, 4)
SHAPES = GradientTable.concatenate([LINEAR, multi_shell({1000.0: 30, 2000.0: 30}, 1, bdeltas=0.0)])


@pytest.mark.parametrize(
    ("model", "table", "noise_sd", "metric", "truth"),
    [
        (Tensor(), LINEAR, 0.2, "md", 1e-3),
        (Dki(), LINEAR, 0.08, "mk", 0.6),
        (Qti(), SHAPES, 0.08, "md", 1e-3),
    ],
)
def test_the_floor_is_taken_out_of_denoised_signals(model, table, noise_sd, metric, truth):
    decay = 1e-3 * table.bvals
    signal = np.exp(-decay + (model.name != "tensor") * 0.6 * decay**2 / 6)
    floored = stats.rice.mean(signal / noise_sd, scale=noise_sd)[None]

    plain, corrected = (model.fit(floored, table, sd)[metric].values[0] for sd in (None, noise_sd))

    assert abs(corrected - truth) < 0.25 * abs(plain - truth)
