"""The command's tables against lmerTest, emmeans, sandwich and clubSandwich, and statsmodels."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf

from hippo_bids.stats import fit_model
from tests.stats.studies import Study, noise, people, visits, write

COEFFICIENTS = ["estimate", "se", "df"]


@pytest.fixture(scope="module")
def rows():
    """Families at sites, with one to four visits at uneven times."""
    count, generator = 60, np.random.default_rng(0)
    table = people(count, dx=["AD", "CN", "MCI", "CN", "AD", "MCI", "CN"])
    table = table.assign(family=[f"f{i // 3}" for i in range(count)])
    table = table.assign(site=[f"s{i // 12}" for i in range(count)], rate=40 * noise(count, 1))
    table["level"] = 150 * (noise(count) + noise(20).repeat(3) + noise(5).repeat(12))
    rows = visits(table, 1, 2, 3, 4).query("number <= 1 + index // 4 % 3 and index != 1")
    rows = rows.assign(years=rows.number * generator.uniform(0.8, 1.2, len(rows)))
    y = rows.level + rows.rate * rows.years + 30 * noise(len(rows), 2) + 200 * (rows.dx == "CN")
    return rows.assign(y=y).reset_index(drop=True)


@pytest.fixture(scope="module")
def study(rows, tmp_path_factory):
    return Study(tmp_path_factory.mktemp("study"), rows, rows.y)


@pytest.fixture(scope="module")
def r(rows, tmp_path_factory):
    if not (rscript := shutil.which("Rscript")):
        pytest.skip("R is not installed (Debian: r-cran-lmertest, -emmeans and -clubsandwich)")
    path = write(rows, tmp_path_factory.mktemp("r") / "rows.tsv")
    command = [rscript, Path(__file__).with_name("oracle.R"), path]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    if "there is no package called" in result.stderr:
        pytest.skip(f"R lacks a package: {result.stderr}")
    assert result.returncode == 0, result.stderr
    lines = map(str.split, result.stdout.splitlines())
    return {name: np.array(numbers, float) for name, *numbers in lines}


def agree(table, columns, expected, rtol=1e-6):
    np.testing.assert_allclose(table[columns].to_numpy().T.ravel(), expected, rtol)


def overall(study, term):
    return study.table("anova", f"hemi == 'mean' and term == '{term}'")


def test_random_slopes_equal_lmertest(study, r):
    agree(study.run("years * dx").terms(), COEFFICIENTS, r["slopes"], 5e-3)
    agree(overall(study, "years:dx"), ["f", "df"], r["slopes_f"], 5e-3)
    agree(study.table("adjusted", "hemi == 'mean'"), COEFFICIENTS, r["slopes_means"], 5e-3)


def test_families_and_sites_equal_lmertest(study, r):
    study.run("years + dx + (1 | site) + (1 | family)")
    agree(study.terms(), COEFFICIENTS, r["nested"], 5e-3)
    study.run("dx + age + (1 | family)", "--session-label", 1)
    agree(study.terms(), COEFFICIENTS, r["families"], 5e-3)


def test_means_and_effect_sizes_equal_emmeans(study, r):
    study.run("dx * sex + spline(age)", "--session-label", 1)
    agree(study.table("adjusted", "hemi == 'mean' and term == 'dx'"), COEFFICIENTS, r["means"])
    ours = [overall(study, term).f.item() for term in ("dx", "sex")]
    assert ours == pytest.approx(r["joint"], abs=1e-3)
    pairs = study.table("contrasts", "hemi == 'mean' and term == 'dx'")
    agree(pairs, ["d", "d_low", "d_high"], r["d"])


@pytest.mark.parametrize(
    ("name", "formula", "sessions"),
    [
        ("hc3", "dx + age", [1]),
        ("clustered", "dx + age + (1 | family)", [1]),
        ("repeated", "dx + years", [1, 2, 3, 4]),
    ],
)
def test_robust_errors_equal_clubsandwich(study, r, name, formula, sessions):
    study.run(formula, "--robust", "--session-label", *sessions)
    agree(study.terms(), COEFFICIENTS, r[name], 1e-4)
    agree(overall(study, "dx"), ["f", "df"], r[f"{name}_f"], 1e-4)
    if name == "hc3":
        agree(study.terms(), ["se"], r["sandwich"])


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_slopes_and_groups_equal_mixedlm_with_each_measures_own_gaps(rows):
    values = np.column_stack(
        [rows.y, rows.y.mask(rows.index % 7 == 3), rows.y * 0, rows.y * np.nan]
    )
    design = np.column_stack([np.ones(len(rows)), rows.years, rows.dx == "CN"])
    ids, family = rows.participant_id.to_numpy(), rows.family.to_numpy()
    sloped = fit_model(design, values, ids, slope=rows.years.to_numpy())
    nested = fit_model(design, values, ids, groups=[family])
    assert np.isnan(sloped.p[:, 2:]).all() and np.isnan(nested.p[:, 2:]).all()
    for measure in (0, 1):
        data = rows.assign(y=values[:, measure], cn=design[:, 2]).dropna()
        for fit, groups, terms in (
            (sloped, "participant_id", {"re_formula": "years"}),
            (nested, "family", {"re_formula": "1", "vc_formula": {"p": "0 + participant_id"}}),
        ):
            peer = smf.mixedlm("y ~ years + cn", data, groups=groups, **terms).fit()
            gaps = (fit.estimate[:, measure] - peer.fe_params) / peer.bse_fe
            np.testing.assert_allclose(gaps, 0, atol=0.01)
            np.testing.assert_allclose(fit.se[:, measure], peer.bse_fe, rtol=0.03)


def test_threads_and_a_rough_search_change_nothing_that_matters():
    generator, person = np.random.default_rng(0), np.arange(1500) // 3
    years = np.arange(1500) % 3 * generator.uniform(0.7, 1.3, 1500)
    level, rate = generator.normal(size=(2, 500, 400))[:, person]
    values = 5 * level + rate * years[:, None] + generator.normal(size=level.shape)
    data = (np.column_stack([np.ones(1500), years, person % 2]), values, person)
    exact, rough = (fit_model(*data, slope=years, tolerance=step) for step in (1e-5, 0.1))
    np.testing.assert_allclose(rough.t, exact.t, atol=0.03)
    np.testing.assert_array_equal(fit_model(*data, slope=years, threads=2).t, exact.t)
