from dataclasses import replace

import numpy as np
import pytest

from hippo_bids.core.errors import HippoBidsError
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Image
from hippo_bids.simulate.tractography import bundle_phantom, phantom_grid, true_connections
from hippo_bids.tractography import Connectome, TrackingRules, track, tracking_field
from hippo_bids.tractography.field import NotCoveredError
from hippo_bids.tractography.streamlines import labels_at

FEW_SEEDS = TrackingRules(seeds_per_voxel=2)


@pytest.fixture(scope="module")
def qball(phantom, fitted):
    return fitted(phantom)


def connections(field, nodes, rules=FEW_SEEDS):
    connectome = Connectome(nodes)
    for batch in track(field, rules):
        connectome.add(batch)
    return true_connections(connectome.counts)


@pytest.mark.parametrize(
    ("storage", "voxel_mm"), [("RAS", 1), ("LAS", 1), ("oblique", 1), ("oblique", (1, 1, 1.6))]
)
def test_nine_in_ten_connections_are_true_in_any_storage(phantom, fitted, storage, voxel_mm):
    stored = bundle_phantom(phantom.gradients, phantom_grid(storage, voxel_mm))
    found, true_share = connections(*fitted(stored), TrackingRules(seeds_per_voxel=4))
    assert true_share >= 0.9
    assert min(found.values()) > 150


@pytest.mark.parametrize("axis", range(3))
def test_the_phantom_exposes_a_flipped_gradient_component(phantom, fitted, axis):
    directions = phantom.gradients.directions * np.where(np.arange(3) == axis, -1, 1)
    flipped = replace(phantom, gradients=GradientTable.create(phantom.gradients.bvals, directions))
    found, _ = connections(*fitted(flipped))
    assert min(found.values()) < 10


@pytest.mark.parametrize("probabilistic", [True, False])
def test_qball_recovers_the_bundle_that_the_tensor_loses(phantom, fitted, qball, probabilistic):
    rules = replace(FEW_SEEDS, probabilistic=probabilistic)
    by_qball, _ = connections(*qball, rules)
    by_tensor, _ = connections(*fitted(phantom, "tensor"), rules)
    assert min(by_qball["weak"], by_qball["curved"], by_tensor["curved"]) > 100
    assert by_tensor["weak"] < 5


def test_streamlines_depend_on_the_seed_but_not_on_threads_or_storage(phantom, fitted, qball):
    def points(field, **arguments):
        return np.concatenate([batch.points for batch in track(field, FEW_SEEDS, **arguments)])

    mirror = np.diag([-1.0, 1, 1, 1])
    mirror[0, 3] = phantom.dwi.grid.shape[0] - 1
    mirrored = replace(phantom, dwi=Image(phantom.dwi.data[::-1], phantom.dwi.affine @ mirror))
    expected = points(qball[0], random_seed=0)
    assert np.array_equal(points(qball[0], random_seed=0, threads=2), expected)
    assert np.array_equal(points(fitted(mirrored)[0]), expected)
    assert not np.array_equal(points(qball[0], random_seed=1), expected)


def test_step_angle_and_lengths_are_obeyed(qball):
    field, nodes = qball
    (batch,) = track(field, TrackingRules(True, 2, 0.4, 20, min_length_mm=3, max_length_mm=28))
    assert 3 <= batch.lengths().min() < 3.5
    assert 27 < batch.lengths().max() <= 28.01
    for line in batch.to_list():
        steps = np.diff(line, axis=0) / 0.4
        assert np.linalg.norm(steps, axis=1) == pytest.approx(1, abs=0.01)
        assert (steps[1:] * steps[:-1]).sum(axis=1).min() > np.cos(np.radians(22))
    ends = batch.points[np.concatenate([batch.first, batch.last])]
    assert labels_at(nodes.image, ends).all()


def test_defaults_are_the_papers_at_its_voxel_size():
    assert TrackingRules().step_and_min_length_mm(0.3) == pytest.approx((0.07, 0.5))
    with pytest.raises(HippoBidsError, match="--tracking-max-length"):
        TrackingRules(max_length_mm=3).step_and_min_length_mm(2.0)


def test_batches_stay_small_however_many_seeds_there_are(phantom):
    field = tracking_field(phantom.dwi, phantom.gradients, phantom.segmentation.mask)
    assert np.array_equal(field.mask, phantom.segmentation.mask.data)
    assert 0 < len(next(track(field, TrackingRules(seeds_per_voxel=10**9)))) <= 8192


def test_nothing_is_tracked_or_mapped_outside_the_field_of_view(phantom, fitted):
    outside = phantom.dwi.grid.points_mm()[..., 0] > -25
    data = phantom.dwi.data.copy()
    data[outside, 7] = np.nan
    field, _ = fitted(replace(phantom, dwi=phantom.dwi.with_data(data)))
    assert np.array_equal(np.isnan(field.gfa.data), outside)
    assert next(track(field, FEW_SEEDS)).points[:, 0].max() <= -25
    with pytest.raises(NotCoveredError):
        fitted(replace(phantom, dwi=phantom.dwi.with_data(data * np.nan)))
