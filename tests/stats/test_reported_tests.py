"""The tests that papers report, and what the page shows of them."""

import re

import numpy as np
import pandas as pd
import pingouin
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.oneway import anova_oneway

from hippo_bids.core.errors import InputError
from hippo_bids.reports.colours import GROUP_COLOURS
from tests.stats.studies import Study, noise, people, read, visits, write

TWO, THREE = ["control", "patient"], ["AD", "CN", "MCI"]


def test_the_chosen_hypotheses_are_the_family(tmp_path):
    names = ["volume CA1", "volume DG", "tensor_md CA1", "tensor_fa CA1"]
    table = people(20, dx=TWO)
    measures = {name: noise(20, seed) for seed, name in enumerate(names)}
    measures["volume CA1"] += 9 * (table.dx == "patient")
    study = Study(tmp_path, table, measures)
    row = study.run("dx").terms().iloc[0]
    assert row.p_fdr / row.p == pytest.approx(4)
    (row,) = study.run("dx", "--metrics", "volume", "--regions", "ca1").terms().itertuples()
    assert (row.region, row.p_fdr) == ("CA1", row.p)
    assert set(study.run("dx", "--metrics", "tensor_*").terms().metric) == {
        "tensor_md",
        "tensor_fa",
    }
    with pytest.raises(InputError, match=r"--metrics 'volumen'.*did you mean 'volume'"):
        study.run("dx", "--metrics", "volumen")
    with pytest.raises(InputError, match="none of these metrics"):
        study.run("dx", "--metrics", "tensor_md", "--regions", "DG")


def test_three_groups_get_an_overall_test_contrasts_and_means(tmp_path, hippo_bids):
    table = people(36, dx=THREE)
    table["y"] = 100 * noise(36) + table.dx.map({"AD": 0, "CN": 600, "MCI": 400}) - 5 * table.age
    study = Study(tmp_path, table.drop(columns="y"), table.y)
    custom = "0.5 * dx[MCI] + 0.5*dx[AD] - dx[CN]"
    hippo_bids(study.bids, study.out, "group", "--formula", "dx + age", "--contrast", custom)
    peer = smf.ols("y ~ dx + age", table).fit()
    overall = study.table("anova", "hemi == 'mean' and term == 'dx'").iloc[0]
    expected = anova_lm(peer, typ=2).loc["dx"]
    assert (overall.f, overall.df_term, overall.df) == pytest.approx((expected.F, 2, 32))
    assert overall.p / expected["PR(>F)"] == pytest.approx(1)
    means = study.table("adjusted", "hemi == 'mean'")
    grid = peer.get_prediction(pd.DataFrame({"dx": THREE, "age": table.age.mean()}))
    np.testing.assert_allclose(means[["ci_low", "ci_high"]], grid.conf_int())
    assert (list(means.level), set(means.n)) == (THREE, {12})
    contrasts = study.table("contrasts", "hemi == 'mean'").set_index("contrast")
    for name, weights in (("MCI - CN", [0, -1, 1, 0]), (custom, [0, -1, 0.5, 0])):
        test = peer.t_test(weights)
        expected = [test.tvalue.item(), test.effect.item() / peer.scale**0.5]
        assert contrasts.loc[name, ["t", "d"]].tolist() == pytest.approx(expected)
    assert re.search(
        "effect of dx</h1>\\s*<p><b>1 of 1.*MCI - CN</b>: 1 of 1", study.findings, re.S
    )
    with pytest.raises(InputError, match=r"cannot be read from '- dx\[XY\]'"):
        study.run("dx", "--contrast", "dx[CN] - dx[XY]")


def test_named_analyses_lie_side_by_side(tmp_path):
    study = Study(tmp_path, people(12, dx=THREE), noise(12))
    study.run("dx", "--analysis", "ad").run("C(dx, CN)", "--analysis", "cn").run("age").run("1")
    for name, term in (("ad", "dx[T.CN]"), ("cn", "dx[T.AD]")):
        path = f"group/analysis-{name}/desc-regions_regression.tsv"
        assert read(study.out / path).term[0] == term
        (report := study.out / f"group_analysis-{name}.html").unlink()
        study.run(None, "--analysis", name, "--reports-only")
        assert f'href="{path}"' in report.read_text()
    with pytest.raises(SystemExit):
        study.run("dx", "--analysis", "../elsewhere")


def test_the_r_beside_a_p_has_the_sign_of_the_test(tmp_path):
    table = people(32)
    table["male"] = 1.0 * (table.sex == "M")
    table["icv"] = 1.4e6 + 3e5 * table.male + 4e4 * noise(32)
    table["y"] = table.icv / 400 - 200 * table.male + 10 * noise(32, 1)
    measures = {"volume": table.y, "icv": table.icv, "tensor_md": noise(32, 2)}
    study = Study(tmp_path, people(32), measures)
    study.annotate(0, Flags=[])
    row = study.run("sex + icv").terms().iloc[0]
    peer = pingouin.partial_corr(table, "male", "y", "icv").iloc[0]
    assert row.r > 0.5 and row.r_partial == pytest.approx(peer.r) and peer.r < -0.5
    assert [row.r_partial_low, row.r_partial_high] == pytest.approx(
        peer.filter(like="CI95").item(), abs=0.006
    )
    assert row.d < 0
    assert f"d = −{-row.d:.2f}" in study.findings and "lower (95% CI" in study.findings
    assert f"d = −{-row.d:.2f}" in study.figure("Volume_scatter")


def test_only_sizes_are_adjusted_for_icv(tmp_path):
    icv = np.where(np.arange(20) == 3, np.nan, 1.5e6 + 1e5 * noise(20))
    study = Study(
        tmp_path, people(20), {"volume": noise(20, 1), "tensor_md": noise(20, 2), "icv": icv}
    )

    def sizes(*options):
        return study.run(*options).terms().reset_index().set_index(["metric", "term"]).n.to_dict()

    expected = {("volume", "age"): 19, ("volume", "icv"): 19, ("tensor_md", "age"): 20}
    assert sizes("age + icv") == sizes("icv + age") == expected
    assert sizes("age + icv", "--icv-for", "all")["tensor_md", "icv"] == 19


def test_sides_are_compared_within_people(tmp_path):
    table = people(40, dx=TWO)
    left = 300 * noise(40)
    right = left + 40 * (table.dx == "patient") + 5 * noise(40, 1)
    study = Study(
        tmp_path, table, {"tensor_md hippocampus L": left, "tensor_md hippocampus R": right}
    )
    sides = study.run("dx + age").table("sides").set_index("term")
    peer = smf.ols("y ~ dx + age", table.assign(y=left - right)).fit()
    assert sides.t["dx[T.patient]"] == pytest.approx(peer.tvalues.iloc[1])
    assert sides.estimate["mean"] == pytest.approx(np.mean(left - right))
    (compared,) = study.table("slopes").itertuples()
    assert compared.p / peer.pvalues.iloc[1] == pytest.approx(1) and compared.z < -5
    assert "L minus R, dx[T.patient]</b>: 1 of 1" in study.findings
    assert study.run("1").table("sides").t.item() == pytest.approx(stats.ttest_rel(left, right)[0])


def test_ipsilateral_and_contralateral_follow_a_column(tmp_path):
    table = people(30, dx=["patient", "patient", "control"], focus=["left", "R", "n/a"])
    left = 50 * noise(30) - 500 * (table.focus == "left")
    right = 50 * noise(30, 1) - 500 * (table.focus == "R")
    study = Study(tmp_path, table, {"volume hippocampus L": left, "volume hippocampus R": right})
    study.run("dx", "--ipsilateral", "focus")
    is_left, sick = study.table("cohort").ipsilateral_side == "L", table.dx == "patient"
    assert (is_left == (table.focus == "left"))[sick].all() and is_left[~sick].sum() == 5
    ipsi, contra = np.where(is_left, left, right), np.where(is_left, right, left)
    for name, values in (("ipsi", ipsi), ("contra", contra)):
        peer = stats.ttest_ind(values[sick], values[~sick])
        assert study.terms(name).t.item() == pytest.approx(peer.statistic)
    (row,) = study.table("sides", "hemi == 'ipsi-contra'").itertuples()
    assert (row.n, row.t) == pytest.approx((20, stats.ttest_rel(ipsi[sick], contra[sick])[0]))
    with pytest.raises(InputError, match="'sex' holds 'f', which is not a side"):
        study.run("dx", "--ipsilateral", "sex")


def test_a_finding_on_one_side_is_named_and_drawn(tmp_path):
    table = people(40, dx=TWO)
    left = 20 * noise(40) - 100 * (table.dx == "patient")
    right = np.repeat(600 * noise(20, 1), 2)
    study = Study(tmp_path, table, {"volume CA1 L": left, "volume CA1 R": right}).run("dx")
    assert "0 of 1 regional" in study.findings
    assert "Volume of the left CA1 is" in study.findings
    assert ">CA1, left *<" in study.figure("Volume_scatter")
    assert "right" not in study.figure("Volume_scatter")


def test_an_interaction_has_a_line_and_a_slope_for_each_group(tmp_path):
    table = people(40, dx=TWO)
    study = Study(
        tmp_path, table, np.where(table.dx == "patient", -30, 30) * (table.age - 71) + noise(40)
    )
    svg = study.run("center(age) * dx", "--effect", "dx:age").figure("Volume_scatter")
    for colour, label, rises in zip(GROUP_COLOURS, TWO, (True, False), strict=False):
        (line,) = re.findall(rf'stroke="{colour}"\s+stroke-width="12" d="M([^"]+)"', svg)
        heights = [float(point.split()[1]) for point in line.split("L")]
        assert heights[0] - heights[-1] == pytest.approx(1280 if rises else -1280, abs=140)
        assert f">dx {label}<" in svg
    slopes = study.table("contrasts", "hemi == 'mean'").set_index("contrast").estimate
    assert [slopes[f"center(age) | dx = {dx}"] for dx in TWO] == pytest.approx([30, -30], abs=0.2)


def test_unequal_variances_are_named_and_have_a_remedy(tmp_path):
    table = people(80, dx=["patient"] * 16 + ["control"] * 64)
    y = np.concatenate([2.5 * noise(16) - 1, noise(64)])
    study = Study(tmp_path / "a", table, y)
    assert "variance differs with dx[T.patient]" in study.run("dx").warnings
    peer = smf.ols("y ~ dx", table.assign(y=y)).fit(cov_type="HC3", use_t=True)
    row = study.run("dx", "--robust", "--robust-df", "residual").terms().iloc[0]
    assert (row.se, row.p) == pytest.approx((peer.bse.iloc[1], peer.pvalues.iloc[1]))
    assert not study.warnings and "HC3" in study.page
    careful = study.run("dx", "--robust").terms().iloc[0]
    assert (careful.se, careful.r_partial) == (row.se, row.r_partial) and 15 < careful.df < 30
    equal = Study(tmp_path / "b", table, np.concatenate([noise(16) - 1, noise(64)]))
    assert not equal.run("dx").warnings


def test_a_spline_of_age_is_the_natural_cubic_one(tmp_path):
    table = people(46).assign(y=lambda t: np.sin(t.age / 4) + 0.2 * noise(46))
    study = Study(tmp_path, people(46), table.y).run("spline(age, 4) + sex")
    knots = np.quantile(table.age, [0.25, 0.5, 0.75])  # noqa: F841
    peer = smf.ols("y ~ cr(age, knots=knots, constraints='center') + sex", table).fit()
    overall = study.table("anova", "hemi == 'mean'").set_index("term").f
    assert overall["spline(age)"] == pytest.approx(
        peer.compare_f_test(smf.ols("y ~ sex", table).fit())[0]
    )
    assert study.terms().t["sex[T.M]"] == pytest.approx(peer.tvalues["sex[T.M]"])


@pytest.mark.parametrize("sessions", [(1,), (1, 2)])
def test_a_score_can_be_the_outcome(tmp_path, sessions):
    table = people(24).assign(volume=3500 + 200 * noise(24))
    table["recall"] = table.volume / 100 + noise(24, 1)
    rows = visits(table, *sessions)
    study = Study(tmp_path, rows, rows.volume + 90 * rows.number, table.drop(columns="volume"))
    row = study.run("recall + age", "--outcome", "recall").table("outcome").iloc[0]
    peer = smf.ols("recall ~ volume + age", table).fit()
    assert (row.n, row.estimate, row.se) == pytest.approx((24, peer.params.volume, peer.bse.volume))
    assert row.beta == pytest.approx(peer.params.volume * table.volume.std() / table.recall.std())
    with pytest.raises(InputError, match="fewer than three values"):
        study.run("age", "--outcome", "sex")


def test_outliers_are_judged_against_the_model(tmp_path):
    table = people(50, dx=["control"] * 40 + ["sclerosis"] * 10)
    left = 100 * noise(50) - 1500 * (table.dx == "sclerosis")
    left[4] += 900
    study = Study(tmp_path, table, {"volume CA1 L": left, "volume CA1 R": 100 * noise(50, 1)})
    study.run("dx", "--outlier-mads", 3)
    assert study.table("exclusions")[["participant_id", "hemi"]].values.tolist() == [
        ["sub-05", "L"]
    ]
    assert study.table("regions").set_index("hemi").n.to_dict() == {"mean": 49, "L": 49, "R": 50}
    assert "removing the effect" not in study.warnings
    study.run("dx", "--outlier-mads", 3, "--outliers-by", "value")
    assert "10 of the 11 people with outliers have dx sclerosis" in study.warnings


def test_somebody_far_from_the_model_is_named(tmp_path):
    table = people(60).assign(y=lambda t: 6000 - 30 * t.age + 100 * noise(60))
    clean = Study(tmp_path / "a", people(60), {"volume CA1 L": table.y}).run()
    assert set(clean.table("quality").status) == {"ok"}
    table.loc[36, "y"] -= 1300
    study = Study(tmp_path / "b", people(60), {"volume CA1 L": table.y}).run()
    (row,) = study.table("quality", "status != 'ok'").itertuples()
    z = smf.ols("y ~ age + sex", table).fit().get_influence().resid_studentized_external[36]
    assert (row.participant_id, row.status) == ("sub-37", "outlier")
    assert (row.farthest_measure, row.farthest_z) == ("volume CA1 L", pytest.approx(z))
    assert "sub-37 (volume CA1 L" in study.findings


def test_a_finding_carries_the_warnings_of_its_metric(tmp_path):
    table = people(20)
    names = ("sandi_din", "tensor_md")
    study = Study(tmp_path, table, {name: table.age + noise(20) for name in names})
    note = {"stage": "microstructure", "hemi": "L", "text": "SANDI's prior dominates."}
    for row in range(15):
        study.annotate(row, Warnings=[note], MetricStages=dict.fromkeys(names, "microstructure"))
    cards = re.findall(r'data-metric="(\w+)"(.*?)</article>', study.run("age").findings, re.S)
    assert {name: re.findall('caveat">(.*?)<', card) for name, card in cards} == {
        "sandi_din": ["SANDI&#39;s prior dominates. (15 of 20 visits)"],
        "tensor_md": [],
    }


def test_a_limit_of_the_protocol_leaves_a_visit_ok(tmp_path):
    study = Study(tmp_path, people(8), noise(8))
    for row, code in enumerate(("coarse-tracking", "much-motion")):
        study.annotate(row, Warnings=[{"stage": "diffusion", "code": code, "text": "Beware."}])
    assert study.run().table("quality").status[:2].tolist() == ["ok", "warning"]


def test_the_demographics_are_of_people_and_not_of_visits(tmp_path):
    table = people(30, dx=THREE)
    rows = visits(table, 1, 2).assign(age=lambda t: t.age + 2 * t.number)[:-1]
    found = Study(tmp_path, rows, noise(59)).run("dx + years").table("demographics")
    ages = found.query("variable == 'age'").set_index("group")
    assert ages.n.to_dict() == {"all": 30, "dx AD": 10, "dx CN": 10, "dx MCI": 10}
    np.testing.assert_allclose(
        ages[["mean", "sd"]][1:], table.groupby("dx").age.agg(["mean", "std"])
    )
    assert ages.p["all"] == pytest.approx(anova_oneway(table.age, table.dx).pvalue)
    women = found.query("level == 'F' and group == 'dx AD'").iloc[0]
    counts = pd.crosstab(table.dx, table.sex)
    assert (women.percent, women.p) == pytest.approx(
        (10 * counts.F.AD, stats.chi2_contingency(counts)[1])
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + (1 | sex)", "too few groups"),
        ("age + (1 | own)", "alone in their 'own'"),
        ("age + (1 | site) + (1 | family)", r"more than one 'site'.*write C\(site\)"),
        ("site + (1 | site)", "both a fixed and a random"),
        ("age + (age | site)", "only participants can have a random slope"),
        ("age + (1 | clinic)", "no column 'clinic'"),
    ],
)
def test_random_terms_that_cannot_be_fitted_are_named(tmp_path, formula, message):
    table = people(12, own=range(12), site=list("ABC"), family=np.arange(12) // 2)
    with pytest.raises(InputError, match=message):
        Study(tmp_path, table, noise(12)).run(formula)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"hemi": "links"}, "hemi on line 2 is 'links'"),
        ({"stage": "dwi"}, "stage on line 2 is 'dwi'.*diffusion"),
        ({"verdict": "pass"}, "'verdict' would be ignored"),
        ({"sesion": "2"}, "'sesion' would be ignored"),
    ],
)
def test_a_list_of_exclusions_is_never_guessed_at(tmp_path, row, message):
    path = write(pd.DataFrame([{"participant_id": "sub-01", **row}]), tmp_path / "qc.tsv")
    with pytest.raises(InputError, match=message):
        Study(tmp_path, people(8), noise(8)).run(None, "--exclude", path)


def test_sites_and_families_that_the_model_ignores_are_named(tmp_path):
    table = people(40, dx=TWO, site=list("ABABABABBA"), family_id=np.arange(40) // 2)
    study = Study(tmp_path / "a", table, noise(40)).run("dx")
    assert "dx[T.patient] differs between the levels of 'site'" in study.warnings
    assert "Add (1 | family_id)" in study.warnings
    assert not study.run("dx + site + (1 | family_id)").warnings
    apart = people(40, dx=TWO, site=list("AABB"), family_id=range(40))
    assert not Study(tmp_path / "b", apart, noise(40)).run("dx").warnings
