"""What every model promises: its choice of volumes, its refusals, and NaN where it cannot fit."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hippo_bids.core.gradients import GradientTable
from hippo_bids.microstructure import Dki, Noddi, Qti, Sandi, Tensor, UnsupportedAcquisitionError
from hippo_bids.microstructure.registry import configured_models
from hippo_bids.settings import Settings
from hippo_bids.settings.microstructure import MODEL_NAMES
from hippo_bids.simulate.microstructure import voxels as phantoms
from hippo_bids.simulate.protocols import multi_shell, reference_protocol

MODELS = configured_models(Settings(Path("bids"), Path("out")))
SIX_SHELLS = {300: 8, 800: 16, 1500: 16, 2400: 16, 3400: 16, 5000: 16}
LINEAR = multi_shell(SIX_SHELLS, 3, big_delta_s=0.02, small_delta_s=0.008)
MIXED = GradientTable.concatenate([LINEAR, multi_shell({800: 4, 2400: 4}, bdeltas=0.0)])
every_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)


def voxels(count):
    generator = np.random.default_rng(0)
    clean = phantoms.mixture_signal(MIXED, phantoms.tensor_mixtures(count, generator))
    return phantoms.add_rician_noise(clean, 0.005, generator)


def test_the_flag_offers_every_model():
    assert tuple(model.name for model in MODELS) == MODEL_NAMES


@every_model
def test_voxels_that_cannot_be_fitted_are_nan(model):
    signals = voxels(7)
    signals[1], signals[2], signals[3] = 0, 1, -signals[3]
    signals[4, 0] = np.nan
    signals[5] = np.exp(MIXED.bvals * 2e-4)
    signals[6, np.flatnonzero(MIXED.bvals == 1500)[:6]] = (0, -0.01) * 3
    maps = model.fit(signals, MIXED, 0.005)
    assert "residual" in maps
    for name, item in maps.items():
        assert np.isnan(item.values[1:6]).all(), name
        assert np.isfinite(item.values[0]).all(), name
    assert maps["residual"].values[6] > maps["residual"].values[0]


@every_model
def test_shapes_are_kept_even_without_a_usable_voxel(model):
    for shape in [(0,), (2, 3)]:
        maps = model.fit(np.zeros((*shape, len(MIXED))), MIXED)
        assert all(item.values.shape[: len(shape)] == shape for item in maps.values())
    with pytest.raises(ValueError, match="volumes of the gradient table"):
        model.fit(np.ones((2, 5)), MIXED)


@every_model
def test_threads_change_nothing_and_the_scanners_gain_next_to_nothing(model):
    signals = voxels(520)
    one, two = (model.fit(signals, MIXED, 0.005, threads) for threads in (1, 2))
    louder = model.fit(4096 * signals[:20], MIXED, 4096 * 0.005)
    for name, item in one.items():
        np.testing.assert_array_equal(two[name].values, item.values)
        np.testing.assert_allclose(louder[name].values, item.values[:20], 1e-4, 1e-9, err_msg=name)


@pytest.mark.parametrize(
    ("model", "gradients", "highest", "warns"),
    [
        (Tensor(), reference_protocol(), 1500, False),
        (Dki(), reference_protocol(), 3450, False),
        (Noddi(), reference_protocol(), 3450, False),
        (Sandi(), reference_protocol(), 6000, False),
        (Tensor(), multi_shell({2500: 20, 5000: 20}), 2500, True),
        (Tensor(), multi_shell({100: 6, 1400: 4, 2000: 11}), 2000, True),
        (Tensor(), multi_shell({300: 12}), 300, True),
        (Tensor(), multi_shell({200: 6, 1000: 12}, b0_count=0), 1000, False),
        (Tensor(ex_vivo=True), multi_shell({4500: 20, 7500: 20}), 4500, False),
        (Dki(), multi_shell({1000: 30, 5000: 30, 9000: 30}), 5000, True),
        (Sandi(), multi_shell(SIX_SHELLS, big_delta_s=0.045, small_delta_s=0.02), 5000, True),
    ],
)
def test_choice_of_shells(model, gradients, highest, warns):
    selection = model.select(gradients)
    np.testing.assert_array_equal(selection.volumes, np.flatnonzero(gradients.bvals <= highest))
    assert bool(selection.notes) == warns


@every_model
def test_only_qti_uses_other_shapes(model):
    assert MIXED.is_linear[model.select(MIXED).volumes].all() == (model.name != "qti")


JITTERED = multi_shell({1000: 60})
JITTERED = replace(JITTERED, bvals=JITTERED.bvals * (1 + 0.015 * np.sin(np.arange(61))))
SIX_DIRECTIONS = multi_shell({1000: 6})


@pytest.mark.parametrize(
    ("model", "gradients", "message"),
    [
        (Tensor(), multi_shell({1000: 5}), "six independent"),
        (Tensor(), JITTERED.select(~JITTERED.is_b0), "b=0 or a second shell"),
        (Tensor(), multi_shell({1000: 20}, bdeltas=0.0), "linear encoding"),
        (Dki(), JITTERED, "two linear shells"),
        (Dki(), multi_shell({50: 30, 2000: 30}), "two linear shells"),
        (
            Dki(),
            GradientTable.concatenate(
                [replace(SIX_DIRECTIONS, bvals=SIX_DIRECTIONS.bvals * k) for k in (1, 1, 2, 2, 3)]
            ),
            "15 directions",
        ),
        (Noddi(), JITTERED, "two linear shells"),
        (Sandi(), multi_shell({1000: 30, 2000: 30, 3000: 30}), "5 linear shells"),
        (Sandi(), multi_shell(SIX_SHELLS), "--big-delta"),
        (Sandi(), multi_shell(SIX_SHELLS, big_delta_s=0.008, small_delta_s=0.019), "δ ≤ Δ"),
        (Qti(), LINEAR, ".bdelta"),
        (
            Qti(),
            GradientTable.concatenate([JITTERED, replace(JITTERED, bdeltas=np.zeros(61))]),
            "three b-values",
        ),
    ],
)
def test_refusals_say_what_is_missing(model, gradients, message):
    with pytest.raises(UnsupportedAcquisitionError, match=message):
        model.select(gradients)
