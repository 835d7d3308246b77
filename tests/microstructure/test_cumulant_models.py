"""The tensor, DKI and QTI against DIPY, a general optimiser and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.spatial.transform import Rotation

from hippo_bids.core.gradients import GradientTable
from hippo_bids.microstructure import Dki, Noddi, Qti, Tensor
from hippo_bids.microstructure.cone import project_onto_cone
from hippo_bids.microstructure.cumulants import CumulantDesign
from hippo_bids.microstructure.models.dki import constraint_rows
from hippo_bids.simulate.microstructure import voxels as phantoms
from hippo_bids.simulate.protocols import multi_shell, spread_directions

TWO_SHELLS = multi_shell({1000: 20, 2500: 30}, b0_count=4)


def tissue(count, noise_sd, gradients=TWO_SHELLS):
    generator = np.random.default_rng(0)
    clean = Noddi().signal(gradients, phantoms.noddi_voxels(count, generator))
    return 500 * phantoms.add_rician_noise(clean, noise_sd, generator)


@pytest.mark.parametrize("model", [Tensor(), Dki(constrained=False), Qti()], ids=lambda m: m.name)
def test_maps_agree_with_dipy(model):
    if model.name == "qti":
        generator, gradients = np.random.default_rng(0), phantoms.linear_spherical_protocol()
        clean = phantoms.mixture_signal(gradients, phantoms.tensor_mixtures(30, generator))
        signals = phantoms.add_rician_noise(clean, 0.01, generator)
    else:
        gradients = TWO_SHELLS.select(model.select(TWO_SHELLS).volumes)
        signals = tissue(30, 0.01, gradients)
    maps = model.fit(signals, gradients)
    for name, expected in phantoms.dipy_maps(model.name, signals, gradients, True).items():
        np.testing.assert_allclose(maps[name].values, expected, 1e-5, equal_nan=False, err_msg=name)


def test_tensor_gives_the_world_direction_and_its_colour():
    direction = np.array([2.0, -6.0, 3.0]) / 7
    tensor = phantoms.axial_tensors(1.7e-3, 0.3e-3, direction)
    maps = Tensor().fit(Tensor().signal(TWO_SHELLS, {"tensor": tensor})[0], TWO_SHELLS)
    fa = 1.4 / np.sqrt(1.7**2 + 2 * 0.3**2)
    assert maps["fa"].values == pytest.approx(fa)
    np.testing.assert_allclose(maps["direction"].values, -direction)
    np.testing.assert_allclose(maps["colorfa"].values, fa * np.abs(direction))


def test_isotropic_kurtosis_is_the_same_in_every_direction():
    eye = np.eye(3)
    isotropic = (
        sum(np.einsum(f"{pair}->ijkl", eye, eye) for pair in ("ij,kl", "ik,jl", "il,jk")) / 3
    )
    signals = Dki().signal(TWO_SHELLS, {"tensor": 1e-3 * eye, "kurtosis": 0.8 * isotropic})
    bd = TWO_SHELLS.bvals * 1e-3
    np.testing.assert_allclose(signals[0], np.exp(-bd + bd**2 * 0.8 / 6))
    maps = Dki().fit(signals, TWO_SHELLS)
    assert [maps[name].values[0] for name in ("mk", "ak", "rk")] == pytest.approx([0.8] * 3, 1e-5)


def test_constrained_fit_is_the_optimum_and_holds_between_its_directions():
    design = CumulantDesign(TWO_SHELLS, 2)
    optimum, normal = design.solve(tissue(40, 0.12))
    constraints = design.to_cumulants @ constraint_rows().T
    constraints /= np.linalg.norm(constraints, axis=0)
    solution = project_onto_cone(optimum, normal, constraints)
    for free, matrix, found in zip(optimum, normal, solution, strict=True):
        # The dual of the problem is a non-negative least squares.
        lower = np.linalg.cholesky(matrix)
        multipliers, _ = nnls(np.linalg.solve(lower, constraints), -lower.T @ free)
        expected = free + np.linalg.solve(matrix, constraints @ multipliers)
        np.testing.assert_allclose(found, expected, atol=1e-4)

    def violations(coefficients):
        fit = design.evaluate(np.ones((40, len(TWO_SHELLS))), coefficients)
        dyads = phantoms.axial_tensors(1.0, 0.0, spread_directions(77)).reshape(-1, 9)
        diffusivity = fit.tensor.reshape(-1, 9) @ dyads.T
        variance = np.einsum("di,vij,dj->vd", dyads, fit.covariance, dyads)
        return -variance.min() * 1e6, (2500 * variance - diffusivity).max() * 1e3

    assert min(violations(optimum)) > 0.3
    assert max(violations(solution)) < 0.02


def test_constraints_leave_no_negative_kurtosis_in_gaussian_voxels():
    clean = np.tile(np.exp(-TWO_SHELLS.bvals * 0.7e-3), (200, 1))
    signals = phantoms.add_rician_noise(clean, 0.02, np.random.default_rng(0))
    assert Dki(constrained=False).fit(signals, TWO_SHELLS)["mk"].values.min() < -0.05
    assert Dki().fit(signals, TWO_SHELLS)["mk"].values.min() > -1e-4


@pytest.mark.parametrize("shapes", [(1, 0), (1, -0.5), (0, -0.5), (1, 0, -0.5), (1, 0.5)])
def test_qti_recovers_micro_anisotropy_from_any_mix_of_shapes(shapes):
    linear = multi_shell({200: 12, 1000: 20, 2000: 30})
    gradients = GradientTable.concatenate(
        [replace(linear, bdeltas=np.full(len(linear), float(shape))) for shape in shapes]
    )
    truth = phantoms.mixture_moments(phantoms.tensor_mixtures(20, np.random.default_rng(0)))
    maps = Qti().fit(Qti().signal(gradients, truth), gradients)
    for name in ("ufa", "cmd"):
        np.testing.assert_allclose(maps[name].values, truth[name], atol=1e-5)


def test_qti_of_an_exact_mixture_and_its_powder_averages():
    gradients = phantoms.linear_spherical_protocol()
    mixture = phantoms.axial_tensors(1.4e-3, 0.6e-3, spread_directions(300))[None]
    maps = Qti().fit(phantoms.mixture_signal(gradients, mixture)[0], gradients)
    assert maps["ufa"].values == pytest.approx(0.8 / np.sqrt(1.4**2 + 2 * 0.6**2), abs=0.02)
    assert maps["cmd"].values == pytest.approx(0, abs=0.02)
    assert maps["fa"].values < 0.01
    spherical = maps["powder_spherical"]
    bvals = np.array(spherical.metadata["BValues"])
    np.testing.assert_allclose(spherical.values, np.exp(-bvals * 2.6e-3 / 3), rtol=2e-3)
    difference = maps["powderdiff_spherical"].values
    np.testing.assert_allclose(difference, maps["powder_linear"].values - spherical.values)
    assert difference[-1] > 10 * difference[0] > 0


@pytest.mark.parametrize("model", [Tensor(), Dki(constrained=False), Noddi()], ids=lambda m: m.name)
def test_metrics_do_not_depend_on_the_frame_or_the_order_of_volumes(model):
    signals = tissue(10, 0.01)
    order = np.random.default_rng(0).permutation(len(TWO_SHELLS))
    turned = TWO_SHELLS.rotated(Rotation.from_rotvec([0.3, -1, 2]).as_matrix()).select(order)
    first, second = model.fit(signals, TWO_SHELLS), model.fit(signals[:, order], turned)
    for name, item in first.items():
        if item.is_metric:
            np.testing.assert_allclose(second[name].values, item.values, 1e-5, err_msg=name)
