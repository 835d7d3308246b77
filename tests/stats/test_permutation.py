import numpy as np
import pytest
import statsmodels.api as sm

from hippo_bids.stats import familywise_p, fit_model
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
    for seed in range(200 if repeats == 1 else 100):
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
    values[:, 3] += 3 * design[:, 1]
    values[:, 5] = np.nan
    p = familywise_p(design, 1, values, people, 499)
    assert np.flatnonzero(p < 0.05).tolist() == [3]
    assert np.isnan(p[5])
