"""NODDI and SANDI: forward signals against independent ground, then the fits."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import lebedev_rule
from sklearn.ensemble import RandomForestRegressor

from hippo_bids.core.gradients import GradientTable
from hippo_bids.microstructure import Noddi, Sandi, compartments, rician
from hippo_bids.microstructure.models.sandi import forest as sandi_forest
from hippo_bids.microstructure.models.sandi.signal import LOWEST, PRIOR_SD, RANGES
from hippo_bids.microstructure.powder import PowderAverage
from hippo_bids.simulate.microstructure import voxels as phantoms
from hippo_bids.simulate.protocols import multi_shell, reference_protocol

REFERENCE = reference_protocol()


@pytest.mark.parametrize("od", [0.04, 0.3, 1.0])
def test_noddi_signal_is_the_integral_over_the_watson_distribution(od):
    gradients, axis = multi_shell({1000: 6, 6000: 6}), np.array([0.6, 0.0, 0.8])
    points, weights = lebedev_rule(89)
    weights = weights * np.exp((axis @ points) ** 2 / np.tan(od * np.pi / 2))
    squared_cosines = (gradients.directions @ points) ** 2
    bd = gradients.bvals * 1.7e-3
    intra = np.average(np.exp(-bd[:, None] * squared_cosines), axis=1, weights=weights)
    extra = np.exp(-bd * np.average(0.4 + 0.6 * squared_cosines, axis=1, weights=weights))
    expected = 0.9 * (0.8 * (0.6 * intra + 0.4 * extra) + 0.2) + 0.1 * np.exp(
        -gradients.bvals * 3e-3
    )
    parameters = {"icvf": 0.6, "isovf": 0.1, "od": od, "statvf": 0.2, "direction": axis}
    np.testing.assert_allclose(Noddi().signal(gradients, parameters)[0], expected, atol=1e-7)


def test_sphere_signal_has_the_known_limits():
    radius_mm, diffusivity = 2e-3, 3e-3
    narrow = compartments.sphere_diffusivity(2.0, 1.0, 1e-7, diffusivity)
    assert narrow == pytest.approx(radius_mm**2 / 5, rel=1e-3)
    # Neuman's limit of long pulses: ln S = −(16/175) γ²G² R⁴ δ / D.
    long = compartments.sphere_diffusivity(2.0, 2.0, 1.0, diffusivity)
    assert long == pytest.approx(16 / 175 * radius_mm**4 / diffusivity / (2 - 1 / 3), rel=1e-3)
    assert compartments.sphere_diffusivity(500, 0.019, 0.008, 3e-3) == pytest.approx(3e-3, 0.03)


def test_sphere_signal_matches_a_random_walk():
    generator, radius_um, step_ms, walkers = np.random.default_rng(0), 7.0, 0.05, 6000
    places = phantoms.random_directions(walkers, generator)
    places *= radius_um * np.cbrt(generator.random((walkers, 1)))
    moments = np.zeros((walkers, 3))
    for time_ms in np.arange(step_ms / 2, 27, step_ms):
        places += generator.normal(0, np.sqrt(2 * 3.0 * step_ms), places.shape)
        distances = np.linalg.norm(places, axis=1, keepdims=True)
        places *= np.minimum(1, 2 * radius_um / distances - 1)
        moments += (float(time_ms < 8) - float(time_ms > 19)) * places * step_ms
    walked_mm2_s = 1e-3 * moments.var() / 2 / (8**2 * (19 - 8 / 3))
    predicted = compartments.sphere_diffusivity(radius_um, 0.019, 0.008, 3e-3)
    assert predicted == pytest.approx(walked_mm2_s, rel=0.04)


def test_powder_sticks_are_the_mean_over_directions():
    cosines = (np.arange(2000) + 0.5) / 2000
    attenuation = np.array([0.0, 0.1, 3.0, 60.0])
    expected = np.exp(-np.outer(attenuation, cosines**2)).mean(axis=1)
    np.testing.assert_allclose(compartments.powder_sticks(attenuation), expected, rtol=1e-6)


def test_rician_moments_match_scipy():
    snr = np.array([0.0, 0.4, 1.3, 5.0, 25.0])
    np.testing.assert_allclose(rician.rician_mean(snr), stats.rice.mean(snr), atol=1e-4)
    np.testing.assert_allclose(rician.rician_sd(snr), stats.rice.std(snr), atol=1e-3)
    np.testing.assert_allclose(rician.signal_of_mean(stats.rice.mean(snr)), snr, atol=2e-3)


@pytest.mark.parametrize(
    ("model", "gradients"),
    [
        (Noddi(), multi_shell({700: 15, 2000: 30}, 3)),
        (Noddi(1.1e-3, 2.5e-3), multi_shell({1000: 30, 2500: 30}, 3)),
        (Noddi(ex_vivo=True), multi_shell({4500: 30, 7500: 30, 10000: 30}, 3)),
    ],
)
def test_noddi_recovers_noise_free_voxels(model, gradients):
    generator = np.random.default_rng(0)
    truth = phantoms.noddi_voxels(60, generator)
    if model.ex_vivo:
        truth["statvf"] = generator.uniform(0, 0.3, 60)
    maps = model.fit(800 * model.signal(gradients, truth), gradients)
    for name in set(truth) - {"direction"}:
        np.testing.assert_allclose(maps[name].values, truth[name], atol=0.01, err_msg=name)


def test_the_noise_level_removes_noddis_bias():
    truth = {"icvf": 0.3, "isovf": 0.15, "od": 0.4, "direction": [0, 1, 0]}
    clean = np.repeat(Noddi().signal(REFERENCE, truth), 300, axis=0)
    signals = phantoms.add_rician_noise(clean, 0.05, np.random.default_rng(0))
    noisier = phantoms.add_rician_noise(clean, 0.08, np.random.default_rng(1))
    assert Noddi().fit(noisier, REFERENCE)["icvf"].values.mean() > 0.35
    assert Noddi().fit(signals, REFERENCE, 0.05)["icvf"].values.mean() == pytest.approx(0.3, 0.02)


def test_shell_means_of_coherent_fibres_lose_their_surplus_floor():
    tissue = {"fsoma": 0.1, "fneurite": 0.8, "rsoma": 8, "din": 2.2e-3, "de": 1e-3, "od": 0.05}
    clean = Sandi().signal(REFERENCE, tissue | {"direction": [0, 0, 1]})
    signals = phantoms.add_rician_noise(np.repeat(clean, 300, 0), 0.05, np.random.default_rng(0))
    powder = PowderAverage(REFERENCE)
    highest = powder.members[-1]
    expected = 0.05 * stats.rice.mean(clean[0, highest].mean() / 0.05)
    corrected = powder.means(signals, np.full((300, 9), 0.05))[:, -1].mean()
    assert abs(corrected - expected) < 0.3 * (signals[:, highest].mean() - expected)


@pytest.fixture(scope="module")
def sandi_cases():
    generator = np.random.default_rng(0)
    truth = phantoms.sandi_voxels(2400, generator)
    return truth, 300 * phantoms.add_rician_noise(Sandi().signal(REFERENCE, truth), 0.03, generator)


@pytest.fixture
def small_forest(monkeypatch):
    monkeypatch.setattr(sandi_forest, "TREES", 25)
    monkeypatch.setattr(sandi_forest, "SIMULATIONS", 6000)


@pytest.mark.parametrize("noise_sd", [9.0, None])
def test_sandi_intervals_and_sds_are_calibrated(sandi_cases, noise_sd):
    truth, signals = sandi_cases
    maps = {name: item.values for name, item in Sandi().fit(signals, REFERENCE, noise_sd).items()}
    np.testing.assert_allclose(maps["fsoma"] + maps["fneurite"] + maps["fextra"], 1)
    for name in RANGES:
        covered = (maps[f"{name}_p05"] <= truth[name]) & (truth[name] <= maps[f"{name}_p95"])
        assert 0.85 < covered.mean() < 0.95, name
        squared_error = np.mean((maps[name] - truth[name]) ** 2)
        assert squared_error == pytest.approx(np.mean(maps[f"{name}_sd"] ** 2), 0.2), name


def test_sandi_radius_follows_the_pulse_timing():
    tissue = {"fsoma": 0.6, "fneurite": 0.2, "rsoma": 7.0, "din": 2e-3, "de": 2.5e-3}
    slow = GradientTable.create(REFERENCE.bvals, REFERENCE.directions, 1.0, 0.030, 0.020)
    for gradients in (REFERENCE, slow, GradientTable.concatenate([REFERENCE, slow])):
        maps = Sandi().fit(Sandi().signal(gradients, tissue)[0], gradients, 0.005)
        assert maps["rsoma"].values == pytest.approx(7.0, abs=2.5 * maps["rsoma_sd"].values)
    assert Sandi().fit(Sandi().signal(slow, tissue)[0], REFERENCE, 0.005)["rsoma"].values < 6


def test_forest_learns_but_does_not_beat_the_posterior(sandi_cases, small_forest):
    truth, signals = sandi_cases
    forest, posterior = (Sandi(e).fit(signals, REFERENCE, 9.0) for e in ("forest", "posterior"))
    for name, prior_sd in zip(RANGES, PRIOR_SD, strict=True):
        errors = [np.std(maps[name].values - truth[name]) for maps in (posterior, forest)]
        assert errors[0] < errors[1] < prior_sd, name


def test_forest_is_trained_once_a_protocol_and_noise_level(sandi_cases, small_forest, tmp_path):
    signals, model = sandi_cases[1][:20], Sandi("forest", cache_dir=tmp_path)
    first = model.fit(signals, REFERENCE, 9.0)["fsoma"].values
    (cached,) = tmp_path.iterdir()
    written = cached.stat().st_mtime_ns
    order = np.random.default_rng(0).permutation(len(REFERENCE))
    shuffled = model.fit(signals[:, order], REFERENCE.select(order), 9.0)["fsoma"].values
    np.testing.assert_allclose(shuffled, first)
    assert cached.stat().st_mtime_ns == written

    cached.write_bytes(cached.read_bytes()[:1000])
    np.testing.assert_array_equal(model.fit(signals, REFERENCE, 9.0)["fsoma"].values, first)
    model.fit(signals, REFERENCE, 18.0)
    assert len(list(tmp_path.iterdir())) == 2


def test_flattened_trees_predict_as_scikit_learn():
    generator = np.random.default_rng(0)
    means, targets = generator.random((300, 5)), generator.random((300, 6))
    regressor = RandomForestRegressor(4, random_state=0).fit(means[:200, 1:], targets[:200])
    forest = sandi_forest.flatten_trees([estimator.tree_ for estimator in regressor.estimators_])
    predicted = (forest.predict(means) - LOWEST) / PRIOR_SD
    np.testing.assert_allclose(predicted, regressor.predict(means[:, 1:]), atol=1e-3)
