import numpy as np
import pytest

from hippo_bids.simulate.protocols import multi_shell, spread_directions
from hippo_bids.tractography.orientations import (
    Orientations,
    fit_qball,
    qball_orientations,
    tensor_orientations,
)

SPHERE = spread_directions(2000)
FIBRE = np.array([2.0, -1.0, 2.0]) / 3


def signal_of(gradients, axial, radial):
    along = (gradients.directions @ FIBRE) ** 2
    return np.exp(-gradients.bvals * 1e-3 * (radial + (axial - radial) * along))[None]


def peak_error_degrees(orientations):
    peaks = SPHERE[orientations.values(SPHERE).argmax(axis=1)]
    return np.degrees(np.arccos(np.abs(peaks @ FIBRE))).mean()


def test_gfa_is_that_of_the_closed_form_funk_radon_transform():
    gradients = multi_shell({2000: 1000})
    # The mean of exp(−c cos²θ) round a great circle is exp(−x) I₀(x), x = c sin²α / 2.
    x = 2.0 * (1.2 - 0.4) * (1 - (SPHERE @ FIBRE) ** 2) / 2
    odf = np.exp(-x) * np.i0(x)
    fit = fit_qball(signal_of(gradients, 1.2, 0.4), gradients, 8)
    assert fit.gfa[0] == pytest.approx(odf.std() / np.sqrt(np.mean(odf**2)), rel=0.01)


def test_both_models_peak_along_the_fibre():
    gradients = multi_shell({1000: 30})
    signal = signal_of(gradients, 1.7, 0.3)
    assert peak_error_degrees(qball_orientations(signal, gradients, 6)) < 3
    assert peak_error_degrees(tensor_orientations(signal, gradients)) < 3


def test_sharpening_spares_the_weak_noisy_anisotropy_of_fixed_tissue():
    gradients = multi_shell({4500: 60})
    noise = np.random.default_rng(0).normal(0, 0.05, (300, len(gradients)))
    signal = signal_of(gradients, 0.2, 0.1) + noise
    plain = Orientations(fit_qball(signal, gradients, 8).shm_coeff, 8)
    sharpened = qball_orientations(signal, gradients, 8)
    assert peak_error_degrees(sharpened) < 1.25 * peak_error_degrees(plain)


def test_isotropic_tissue_offers_no_direction():
    gradients = multi_shell({1000: 30})
    signal = signal_of(gradients, 0.8, 0.8)
    assert not qball_orientations(signal, gradients, 6).weights(SPHERE).any()
    assert not tensor_orientations(signal, gradients).weights(SPHERE).any()
