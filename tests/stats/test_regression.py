import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from hippo_bids.stats import fit_model
from hippo_bids.stats.quadratic import compare_quadratic


def cohort(visits_of_person, measures, seed=0, person_sd=2.0, years_apart=1.0):
    rng = np.random.default_rng(seed)
    count = len(visits_of_person)
    people = np.repeat(np.arange(count), visits_of_person)
    order = np.concatenate([np.arange(k) for k in visits_of_person])
    age = rng.uniform(19, 85, count)[people] + years_apart * order
    design = np.column_stack([np.ones(len(people)), age, people % 2])
    values = person_sd * rng.normal(size=(count, measures))[people]
    return design, values + rng.normal(size=values.shape), people


def mixed_model(y, design, people, reml=True):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sm.MixedLM(y, design, people).fit(reml=reml, method="powell", xtol=1e-9, ftol=1e-12)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e6])
def test_one_visit_each_is_statsmodels_ols(scale):
    design, values, _ = cohort([1] * 25, 6)
    rng = np.random.default_rng(1)
    design = np.column_stack([design, rng.normal(1.5e6, 1e5, 25)])
    values = scale * (50 + values + 0.05 * design[:, [1]])
    values[rng.random(values.shape) < 0.2] = np.nan
    fit = fit_model(design, values)
    for m, y in enumerate(values.T):
        known = np.isfinite(y)
        peer = sm.OLS(y[known], design[known]).fit()
        np.testing.assert_allclose(fit.estimate[:, m], peer.params, rtol=1e-7)
        np.testing.assert_allclose(fit.se[:, m], peer.bse, rtol=1e-7)
        np.testing.assert_allclose(fit.p[:, m], peer.pvalues, rtol=1e-6)
        np.testing.assert_allclose(2 * fit.margin[:, m], np.ptp(peer.conf_int(), axis=1), 1e-7)
        assert fit.r[1, m] == pytest.approx(stats.pearsonr(design[known, 1], y[known])[0])
        assert fit.n_people[m] == known.sum()


def test_repeated_visits_are_statsmodels_mixed_model():
    design, values, people = cohort([1, 2, 3, 2] * 6, 3)
    values[np.random.default_rng(2).random(values.shape) < 0.15] = np.nan
    shuffled = np.random.default_rng(3).permutation(len(people))
    fit = fit_model(design[shuffled], values[shuffled], people[shuffled])
    for m, y in enumerate(values.T):
        known = np.isfinite(y)
        y, x, who = y[known], design[known], people[known]
        peer = mixed_model(y, x, who)
        ratio = peer.cov_re[0, 0] / peer.scale
        assert fit.variance_ratio[m] == pytest.approx(ratio, rel=1e-3)
        np.testing.assert_allclose(fit.estimate[:, m], peer.fe_params, rtol=1e-3)
        # MixedLM's own errors come from the joint Hessian; lme4's and ours are those of GLS.
        gls = sm.GLS(y, x, np.eye(len(y)) + ratio * (who[:, None] == who)).fit()
        np.testing.assert_allclose(fit.se[:, m], gls.bse, rtol=1e-3)
        np.testing.assert_allclose(fit.se[:, m], peer.bse_fe, rtol=0.03)
        means = pd.DataFrame({"age": x[:, 1], "y": y}).groupby(who).mean()
        assert fit.r[1, m] == pytest.approx(means.age.corr(means.y))
        assert (fit.n_people[m], fit.n_visits[m]) == (len(means), len(y))


def test_balanced_visits_give_the_exact_tests():
    design, values, people = cohort([2] * 9, 1, years_apart=0)
    y = values[:, 0]
    fit = fit_model(np.column_stack([design, np.tile([0, 1], 9)]), values, people)
    between = sm.OLS((y[::2] + y[1::2]) / 2, design[::2]).fit()
    np.testing.assert_allclose(fit.p[1:3, 0], between.pvalues[1:], rtol=1e-4)
    assert fit.p[3, 0] == pytest.approx(stats.ttest_rel(y[1::2], y[::2]).pvalue, rel=1e-4)
    np.testing.assert_allclose(fit.df[1:, 0], [6, 6, 8], rtol=1e-6)


def test_satterthwaite_df_equals_its_definition_on_full_matrices():
    design, values, people = cohort([1, 1, 2, 3] * 3, 1, years_apart=4)
    fit = fit_model(design, values, people)
    parts = [np.eye(len(people)), 1.0 * (people[:, None] == people)]
    inverse = np.linalg.inv(parts[0] + fit.variance_ratio[0] * parts[1])
    covariance = np.linalg.inv(design.T @ inverse @ design)
    weights = covariance @ design.T @ inverse
    projection = inverse - inverse @ design @ weights
    information = [[np.trace(projection @ a @ projection @ b) / 2 for a in parts] for b in parts]
    gradient = np.array([np.diag(weights @ part @ weights.T) for part in parts])
    spread = (gradient * np.linalg.solve(information, gradient)).sum(axis=0)
    np.testing.assert_allclose(fit.df[:, 0], 2 * np.diag(covariance) ** 2 / spread)


def test_copies_of_a_visit_add_no_evidence():
    design, values, _ = cohort([1] * 11, 4)
    rows = np.array([*range(11), 0, 0, 0, 5])
    once, copied = fit_model(design, values), fit_model(design[rows], values[rows], rows)
    np.testing.assert_allclose(copied.estimate, once.estimate, rtol=1e-4)
    np.testing.assert_allclose(copied.p, once.p, rtol=1e-3)


@pytest.mark.parametrize(
    ("visits", "person_sd", "years_apart"),
    [
        ([2, 2] + [1] * 9, 4, 0),
        ([2] + [1] * 7, 4, 0.1),
        ([3] * 12, 2, 2),
        ([2, 2] + [1] * 9, 0.5, 0),
    ],
)
def test_small_null_cohorts_keep_their_error_rate(visits, person_sd, years_apart):
    design, values, people = cohort(visits, 4000, 5, person_sd, years_apart)
    p = fit_model(design, values, people).p[1:]
    assert np.isfinite(p).all()
    assert 0.035 < np.mean(p < 0.05) < 0.062


def test_a_measure_that_lacks_a_category_keeps_its_other_terms():
    design, values, people = cohort([1] * 20, 4)
    values[design[:, 2] == 1, 0] = np.nan
    values[3:, 1] = np.nan
    values[:, 2] = 0.1
    values[:, 3] = np.nan
    fit = fit_model(design, values, people)
    peer = sm.OLS(values[::2, 0], design[::2, :2]).fit()
    assert fit.p[1, 0] == pytest.approx(peer.pvalues[1])
    assert np.isnan(fit.estimate[2, 0])
    assert np.isnan(fit.p[:, 1:]).all()
    assert fit.n_people.tolist() == [10, 3, 20, 0]


def test_quadratic_against_linear_by_likelihood_ratio():
    for visits in ([1] * 30, [1, 2, 3] * 8):
        design, values, people = cohort(visits, 1)
        y = values[:, 0] + 0.002 * (design[:, 1] - 50) ** 2
        curved = np.column_stack([design, design[:, 1] ** 2])
        test = compare_quadratic(design, 1, y[:, None], people)
        if max(visits) == 1:
            linear, quadratic = sm.OLS(y, design).fit(), sm.OLS(y, curved).fit()
            assert test.p_chi2[0] == pytest.approx(quadratic.compare_lr_test(linear)[1])
            assert test.fit.p[-1, 0] == pytest.approx(quadratic.compare_f_test(linear)[1])
        else:
            linear, quadratic = (mixed_model(y, x, people, reml=False) for x in (design, curved))
        assert test.chi2[0] == pytest.approx(2 * (quadratic.llf - linear.llf), rel=1e-5)
