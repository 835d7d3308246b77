import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hippo_bids.core.gradients import GradientTable
from hippo_bids.simulate.protocols import multi_shell, reference_protocol, spread_directions
from hippo_bids.tractography.shells import UnsupportedSchemeError, choose_shell


def one_shell(directions, **columns):
    bvals = [0] + [1000] * len(directions)
    return GradientTable.create(bvals, np.vstack([np.zeros(3), directions]), **columns)


@pytest.mark.parametrize(
    ("count", "order"), [(15, 4), (27, 4), (28, 6), (44, 6), (45, 8), (500, 8)]
)
def test_order_is_the_highest_that_the_directions_determine(count, order):
    assert choose_shell(multi_shell({2000: count})).order == order


def test_repeats_and_antipodes_turned_by_motion_are_not_new_directions():
    directions = spread_directions(20)
    moved = Rotation.from_euler("x", 2, degrees=True).apply(-directions)
    shell = choose_shell(one_shell(np.vstack([directions, moved, directions])))
    assert (shell.direction_count, shell.order, len(shell.volumes)) == (20, 4, 61)


def test_each_model_and_specimen_gets_its_shell():
    protocol = reference_protocol()
    assert choose_shell(protocol).bval == 3450
    assert choose_shell(protocol, ex_vivo=True).bval == 4750
    assert choose_shell(protocol, requested_bval=1500).order == 6
    assert choose_shell(multi_shell({1000: 64, 3000: 20})).bval == 1000
    assert choose_shell(multi_shell({1000: 30, 3000: 64}), "tensor").bval == 1000


def test_echo_times_are_never_mixed():
    tables = [multi_shell({4500: n}, echo_time_s=te) for n, te in ((20, 0.024), (30, 0.04))]
    gradients = GradientTable.concatenate(tables)
    chosen = gradients.select(choose_shell(gradients).volumes)
    assert len(chosen) == 31
    assert set(chosen.echo_time_s) == {0.04}


ANGLES = np.radians(np.arange(0, 180, 6))
IN_ONE_PLANE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES])


@pytest.mark.parametrize(
    ("gradients", "arguments", "reason"),
    [
        (multi_shell({1000: 12}), {}, "needs 15 .* has 12; --tracking-model tensor"),
        (multi_shell({1000: 5}), {"model": "tensor"}, "needs 6 .* has 5$"),
        (one_shell(IN_ONE_PLANE), {}, "unevenly spread"),
        (one_shell(spread_directions(60), bdeltas=-0.5), {}, "no shell of linear encoding"),
        (multi_shell({200: 60}), {}, "no shell .* b ≥ 450"),
        (multi_shell({1000: 60}), {"requested_bval": 3000}, "linear shells: 1000"),
        (multi_shell({1000: 60}, b0_count=0), {}, "no b=0"),
    ],
)
def test_unusable_schemes_are_refused_with_the_reason(gradients, arguments, reason):
    with pytest.raises(UnsupportedSchemeError, match=reason):
        choose_shell(gradients, **arguments)
