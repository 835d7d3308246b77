import contextlib

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

from hippo_bids.core.errors import InputError
from hippo_bids.stats import build_design, fit_model

_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "age": _rng.uniform(19, 85, 36),
        "sex": list("FM") * 18,
        "site": [1.0, 2.0, 3.0] * 12,
        "dx": np.repeat(["control", "AD", "MCI"], 12),
        "icv": _rng.normal(1.5e6, 1e5, 36),
        "BIS/BAS total": _rng.normal(size=36),
        "y": _rng.normal(size=36),
    }
).assign(months=lambda t: 12 * t.age, species="human", empty=np.nan, typo=[*"123456789" * 4])
TABLE.loc[4, "typo"] = "4o"


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("age + sex", "age + sex"),
        ("metric ~ 1 + Age*gender", "age*sex"),
        ("age + age^2 + log(icv)", "age + I(age**2) + np.log(icv)"),
        ("I(age**3) + sqrt(age) + C(site)", "I(age**3) + np.sqrt(age) + C(site)"),
        ("C(dx, 'control') * (center(age) + sex)", "C(dx, Treatment('control'))*(center(age)+sex)"),
        ("sex + sex:age", "sex + sex:age"),
        ("scale(icv) + `BIS/BAS total`", "standardize(icv, ddof=1) + Q('BIS/BAS total')"),
    ],
)
def test_formulas_mean_what_they_do_in_statsmodels(ours, theirs):
    fit = fit_model(build_design(ours, TABLE).matrix, TABLE[["y"]].to_numpy())
    peer = smf.ols(f"y ~ {theirs}", TABLE).fit()
    np.testing.assert_allclose(sorted(fit.estimate[:, 0]), sorted(peer.params), rtol=1e-5)


def test_terms_are_named_as_in_statsmodels():
    names = build_design("age * sex", TABLE).names
    assert set(names) == set(smf.ols("y ~ age * sex", TABLE).exog_names)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("agee + sex", "no column 'agee'.*did you mean 'age'"),
        ("age + species", "'species' is constant"),
        ("age + sex + months", "'months' is collinear with 'age'\\."),
        ("age + empty", "has a value of 'empty'"),
        ("typo", "'typo' holds text such as '4o'"),
        ("log(sex)", "'sex' holds text"),
        ("C(dx, healthy)", "never 'healthy'.*AD, MCI, control"),
        ("C(age)", "too few people: 36 can be used, and 36 coefficients"),
        ("volume ~ age", "names the outcome 'volume'"),
        ("age - 1", "cannot have '-'"),
        ("age + (1 | site)", "cannot have '\\|'"),
        ("", "ends early"),
        ("exp(age)", "unknown transform 'exp'"),
        ("age ** 99", "power 2 or 3"),
        ("(" * 500, "too long"),
        ("a*b*c*d*e*f*g*h", "more than 64 terms"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_named(formula, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, TABLE)


def test_visits_do_not_count_as_people():
    with pytest.raises(InputError, match="too few people: 3"):
        build_design("age + sex", TABLE, np.arange(36) % 3)


def test_code_in_a_formula_is_not_run(tmp_path):
    for formula in ("open('{}', 'w')", "I(open('{}', 'w'))", "C(sex, open('{}', 'w'))"):
        with pytest.raises(InputError):
            build_design(formula.format(tmp_path / "made"), TABLE)
    assert not list(tmp_path.iterdir())


def test_rows_without_a_usable_value_are_explained():
    table = TABLE.assign(age=[np.nan, 0.0, *TABLE.age[2:]])
    design = build_design("log(age)", table)
    assert design.left_out == {0: "age is missing", 1: "log(age) is undefined"}
    assert len(design.matrix) == design.included.sum() == 34


_FACTORS = st.sampled_from(["age", "sex", "1", "C(site)", "dx", "age^2", "(age+dx)", "log(y)", "("])


@given(_FACTORS, st.lists(st.tuples(st.sampled_from("+*:"), _FACTORS), max_size=4))
def test_any_accepted_formula_has_full_rank(first, rest):
    with contextlib.suppress(InputError):
        matrix = build_design(first + "".join(map("".join, rest)), TABLE).matrix
        assert np.linalg.matrix_rank(matrix / np.linalg.norm(matrix, axis=0)) == matrix.shape[1]
