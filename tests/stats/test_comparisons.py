import numpy as np
import pandas as pd
import pingouin
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from hippo_bids.stats import benjamini_hochberg, measure_agreement
from hippo_bids.stats.comparisons import correlate_maps, mad_outliers, tukey_hsd
from hippo_bids.stats.regional import Regional
from hippo_bids.stats.reliability import find_pairs
from hippo_bids.stats.vertices import resample_profile


def test_fdr_does_not_count_missing_tests():
    p = np.random.default_rng(0).random(30) ** 3
    adjusted = benjamini_hochberg(np.append(p, np.nan))
    np.testing.assert_allclose(adjusted[:-1], multipletests(p, method="fdr_bh")[1])
    assert np.isnan(adjusted[-1])


def test_outliers_are_those_of_pingouins_mad():
    values = np.random.default_rng(0).standard_t(2, 200)
    expected = np.abs(values - np.median(values)) > 3 * pingouin.mad(values)
    assert expected.any()
    assert mad_outliers(np.append(values, np.nan)).tolist() == [*expected, False]
    assert not mad_outliers(np.array([0, 0, 0, 0, 1.0])).any()


@pytest.mark.parametrize("sizes", [(2, 2), (3, 2, 4), (72, 70, 65, 72), (900, 1000, 950)])
def test_tukey_equals_scipy(sizes):
    rng = np.random.default_rng(0)
    samples = [rng.normal(2 * i / n**0.5, size=n) for i, n in enumerate(sizes)]
    ours, peer = tukey_hsd(samples), stats.tukey_hsd(*samples)
    pairs = (ours.first, ours.second)
    np.testing.assert_allclose(ours.p, peer.pvalue[pairs], rtol=1e-4, atol=1e-10)
    high = peer.confidence_interval().high[pairs]
    np.testing.assert_allclose(ours.margin, high - peer.statistic[pairs], rtol=1e-4)
    np.testing.assert_allclose(ours.difference, peer.statistic[pairs])


def test_agreement_equals_pingouin(monkeypatch):
    monkeypatch.setitem(pingouin.options, "round.column.CI95", None)
    rng = np.random.default_rng(0)
    first = rng.normal(10, 1, 12)
    second = first + rng.normal(0.4, 0.5, 12)
    ours = measure_agreement(first, second)
    long = pd.DataFrame(
        {"who": [*range(12)] * 2, "scan": np.repeat([1, 2], 12), "y": [*first, *second]}
    )
    icc = pingouin.intraclass_corr(long, "who", "scan", "y")
    assert [ours.icc, ours.icc_consistency] == pytest.approx(icc.ICC[1:3].tolist())
    assert [ours.icc_low, ours.icc_high] == pytest.approx(icc.filter(like="CI95").iloc[1, 0])
    within = pingouin.anova(long, "y", "who", detailed=True).MS[1]
    assert ours.cv_percent == pytest.approx(100 * within**0.5 / long.y.mean())
    lines = pingouin.plot_blandaltman(second, first, confidence=None).lines
    heights = [line.get_ydata()[0] for line in lines]
    for limit in (ours.loa_low, ours.bias, ours.loa_high):
        assert np.isclose(heights, limit).any()
    assert np.isnan(measure_agreement(first - 10, second - 10).cv_percent)


def test_each_person_gives_one_pair_and_distant_visits_none():
    cells = pd.DataFrame({"metric": "md", "region": "CA1", "hemi": "L", "acq": ["full", "short"]})
    full = np.array([1, 2, 3, np.nan, 5, 6, 7, 8])
    data = Regional(cells, np.column_stack([full, full + 10]), np.array(list("aaabbbcc")))
    ages = np.array([30, 30, 30, 40, 40, np.nan, 50, 55])
    rescans, _, acquisitions = find_pairs(data, ages, rescan_years=1)
    assert (rescans.first.tolist(), rescans.second.tolist()) == ([1, 5], [2, 6])
    assert (acquisitions.first.tolist(), acquisitions.second.tolist()) == ([1, 5, 7], [11, 15, 17])
    assert acquisitions.other_acq == "short"


def test_map_correlations_equal_pandas():
    rng = np.random.default_rng(0)
    maps = rng.normal(size=(4, 50)) + rng.normal(size=50) + 1000
    maps[rng.random(maps.shape) < 0.2] = np.nan
    maps[3] = np.nan
    np.testing.assert_allclose(correlate_maps(maps), pd.DataFrame(maps.T).corr())


def test_a_profile_does_not_depend_on_the_number_of_lamellae():
    few, many = ((np.arange(count) + 0.5) / count for count in (12, 22))
    np.testing.assert_allclose(resample_profile(few, 3 * few + 1, many), 3 * many + 1)
    assert np.isnan(resample_profile(few[:6], few[:6], many)[many > 0.5]).all()
