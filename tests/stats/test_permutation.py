import numpy as np
import pytest
import statsmodels.api as sm

from hippo_bids.stats import familywise_p, fit_model, tfce_p
from hippo_bids.stats.permutation import _shuffle


def confounded(rng, people, measures):
    """Null for age, with a strong effect of a covariate that goes with age."""
    count = people.max() + 1
    age = rng.normal(size=count)
    covariate = 0.7 * age + 0.7 * rng.normal(size=count)
    design = np.column_stack([np.ones(count), age, covariate])[people]
    values = 2 * rng.normal(size=(count, measures))[people] + 5 * design[:, [2]]
    return design, values + rng.normal(size=values.shape)


@pytest.mark.parametrize("repeats", [1, 2])
def test_equals_refitting_every_shuffle_with_statsmodels(repeats):
    rng = np.random.default_rng(0)
    people = np.repeat(np.arange(14), [1, repeats] * 7)
    design, values = confounded(rng, people, 4)
    values[:, 0] += 2 * design[:, 1]
    values[[1, 4, 9], [1, 1, 2]] = np.nan
    covariates = design[:, [0, 2]]
    ratios = fit_model(covariates, values, people).variance_ratio
    tested = sm.OLS(design[:, 1], covariates).fit().resid

    def p_values(column):
        for y, ratio in zip(values.T, ratios, strict=True):
            rows = np.isfinite(y)
            sigma = np.eye(rows.sum()) + ratio * (people[rows, None] == people[rows])
            yield (
                sm.GLS(y[rows], np.column_stack([covariates, column])[rows], sigma).fit().pvalues[2]
            )

    smallest = np.array([min(p_values(column)) for column in _shuffle(tested, people, 59, 7)])
    expected = [(1 + np.sum(smallest <= p)) / 60 for p in p_values(tested)]
    np.testing.assert_allclose(familywise_p(design, 1, values, people, 59, seed=7), expected)


@pytest.mark.parametrize("repeats", [1, 3])
def test_null_cohorts_have_nominal_familywise_error(repeats):
    rng = np.random.default_rng(1)
    people = np.repeat(np.arange(20), [1, repeats] * 10)
    smallest = []
    for seed in range(800 if repeats == 1 else 100):
        design, values = confounded(rng, people, 15)
        values[rng.random(values.shape) < 0.05] = np.nan
        smallest.append(familywise_p(design, 1, values, people, 99, seed).min())
    assert np.mean(np.array(smallest) <= 0.05) < 0.09
    assert np.mean(smallest) == pytest.approx(0.5, abs=0.07)


def test_finds_a_change_within_people_who_differ_far_more():
    rng = np.random.default_rng(2)
    people = np.repeat(np.arange(15), 2)
    design = np.column_stack([np.ones(30), np.tile([0, 1], 15)])
    values = 50 * rng.normal(size=(15, 20))[people] + rng.normal(size=(30, 20))
    values[1::2] -= (values[1::2] - values[::2]).mean(axis=0)  # no change by chance
    values[:, 3] += 3 * design[:, 1]
    values[:, 5] = np.nan
    p = familywise_p(design, 1, values, people, 499)
    assert np.flatnonzero(p < 0.05).tolist() == [3]
    assert np.isnan(p[5])


def _strip(length):
    """A mesh two vertices wide, in which each vertex adjoins the two before and after it."""
    return np.arange(length - 2)[:, None] + np.arange(3)


def test_tfce_is_the_integral_over_cluster_sizes():
    generator = np.random.default_rng(0)
    design = np.column_stack([np.ones(20), generator.normal(size=(20, 2))])
    values = generator.normal(size=(20, 12))
    values[:, 7] = np.nan
    enhanced, p = tfce_p(design, 1, values, _strip(12), permutations=9)
    t = np.nan_to_num([sm.OLS(y, design).fit().tvalues[1] for y in values.T])
    expected, step = np.zeros(12), np.abs(t).max() / 4000
    for height in np.arange(step / 2, np.abs(t).max(), step):
        for sign in (1, -1):
            above = np.flatnonzero(sign * t > height)
            for cluster in np.split(above, np.flatnonzero(np.diff(above) > 2) + 1):
                expected[cluster] += sign * len(cluster) * height**2 * step
    expected[7] = np.nan
    np.testing.assert_allclose(enhanced, expected, rtol=0.01, atol=0.002)
    assert np.isnan(p).tolist() == np.isnan(expected).tolist()


def test_tfce_finds_a_broad_weak_effect_that_no_vertex_shows():
    generator, group = np.random.default_rng(0), np.arange(40) % 2
    design = np.column_stack([np.ones(40), group])
    values = generator.normal(size=(40, 200))
    values -= design @ np.linalg.lstsq(design, values)[0]
    values[:, :60] += 2 * np.sqrt(4 / 38) * values[:, :60].std(axis=0) * group[:, None]  # t = 2
    assert familywise_p(design, 1, values, permutations=199).min() > 0.5
    p = tfce_p(design, 1, values, _strip(200), permutations=199)[1]
    assert p[:60].max() < 0.05 and p[60:].min() > 0.5


def test_flipping_whole_families_keeps_the_error_that_shuffling_people_loses():
    generator, family = np.random.default_rng(0), np.arange(96) // 4
    design, errors = np.column_stack([np.ones(96), family % 2]), []
    for seed in range(100):
        values = 2 * generator.normal(size=(24, 10))[family] + generator.normal(size=(96, 10))
        data = (design, 1, values, _strip(10), None, 39, seed)
        errors.append([tfce_p(*data, blocks=blocks)[1].min() < 0.051 for blocks in (family, None)])
    flipped, shuffled = np.mean(errors, axis=0)
    assert flipped < 0.15 and shuffled > 0.5
