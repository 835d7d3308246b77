import numpy as np
import pytest
from scipy.optimize import curve_fit

from hippo_bids.core.gradients import GradientTable
from hippo_bids.microstructure import echo_time_factors, fit_t2
from hippo_bids.simulate.microstructure.voxels import add_rician_noise
from hippo_bids.simulate.protocols import multi_shell

ECHO_TIMES_S = np.linspace(0.0064, 0.0768, 12)


def test_t2_is_the_least_squares_estimate():
    clean = 900 * np.exp(-ECHO_TIMES_S / np.linspace(0.015, 0.2, 12)[:, None])
    signals = add_rician_noise(clean, 30, np.random.default_rng(0))
    expected = [
        curve_fit(lambda te, s0, t2: s0 * np.exp(-te / t2), ECHO_TIMES_S, row, (900, 0.05))[0][1]
        for row in signals
    ]
    np.testing.assert_allclose(
        fit_t2(signals[:, ::-1], ECHO_TIMES_S[::-1])["t2"].values, expected, 1e-4
    )


def test_t2_is_nan_without_decay():
    signals = [np.zeros(12), np.ones(12), 1 + ECHO_TIMES_S, np.full(12, np.nan), np.eye(12)[0]]
    assert np.isnan(fit_t2(signals, ECHO_TIMES_S)["t2"].values).all()
    with pytest.raises(ValueError, match="two different"):
        fit_t2(np.ones((1, 2)), [0.01, 0.01])


@pytest.mark.parametrize(
    ("later_b0_count", "gain", "has_t2"), [(0, 1.0, True), (2, 1.7, True), (2, 1.7, False)]
)
def test_shells_are_brought_to_the_shortest_echo_time(later_b0_count, gain, has_t2):
    later = multi_shell({2000: 6}, later_b0_count, echo_time_s=0.09)
    gradients = GradientTable.concatenate([later, multi_shell({1000: 6}, echo_time_s=0.06)])
    t2_s = np.array([0.04, 0.07, 0.3])
    decay = np.exp(-gradients.bvals * 1e-3)
    signals = decay * np.exp(-gradients.echo_time_s / t2_s[:, None])
    signals[:, : len(later)] *= gain
    factors = echo_time_factors(signals, gradients, t2_s if has_t2 else None)
    np.testing.assert_allclose(signals * factors, decay * np.exp(-0.06 / t2_s[:, None]), 1e-6)
