import numpy as np
from dipy.core.gradients import gradient_table

from hippo_bids.core import GradientTable
from hippo_bids.core.gradients import bvecs_to_world, world_to_bvecs
from hippo_bids.simulate.protocols import reference_protocol, spread_directions


def test_one_bvec_means_one_direction_in_las_and_ras():
    bvecs = np.array([[0.6, 0.8, 0.0]])
    for affine in (np.diag([-2.0, 2, 3, 1]), np.diag([2.0, 2, 3, 1])):
        world = bvecs_to_world(bvecs, affine)
        np.testing.assert_allclose(world, [[-0.6, 0.8, 0.0]], atol=1e-12)
        np.testing.assert_allclose(world_to_bvecs(world, affine), bvecs, atol=1e-12)


def test_jittered_shells_are_clustered():
    table = reference_protocol()
    jitter = np.random.default_rng(0).uniform(-15, 15, len(table)) * ~table.is_b0
    shells = GradientTable.create(table.bvals + jitter, table.directions).shells()
    assert [len(shell.volumes) for shell in shells] == [32] * 4 + [64] * 4


def test_linear_and_spherical_btensors_agree_with_dipy():
    bvals, directions = np.full(6, 1000.0), spread_directions(6)
    for bdelta, name in ((1.0, "LTE"), (0.0, "STE")):
        expected = gradient_table(bvals, bvecs=directions, btens=name).btens
        ours = GradientTable.create(bvals, directions, bdelta).btensors()
        np.testing.assert_allclose(ours, expected, atol=1e-6)


def test_planar_encoding_has_no_weight_along_its_normal():
    (btensor,) = GradientTable.create([900], [[0, 0, 2]], -0.5).btensors()
    np.testing.assert_allclose(btensor, np.diag([450, 450, 0]), atol=1e-9)
