import json
import re
import shutil
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multitest import multipletests

from hippo_bids.cli.parser import parse_settings
from hippo_bids.core.errors import InputError
from hippo_bids.io.readers import read_cohort, read_covariates
from hippo_bids.simulate import cohort_tables
from hippo_bids.simulate.cohort_tables import CohortPlan, write_cohort_derivatives
from hippo_bids.stats import analyse_cohort, fit_model
from hippo_bids.workflows.group import run_group

GRID = (30, 12)


class Study:
    def __init__(self, root, plan):
        self.bids, self.out = root / "bids", root / "out"
        write_cohort_derivatives(self.bids, self.out, plan)

    def run(self, *options):
        run_group(parse_settings([str(self.bids), str(self.out), "group", *options]))

    def table(self, name):
        (path,) = (self.out / "group").rglob(f"*{name}_*.tsv")
        return read(path)

    def path(self, subject, extension="tsv"):
        return sorted(self.out.glob(f"sub-{subject:04d}/**/*regions_stats.{extension}"))[-1]

    def edit(self, path, change):
        change(read(path)).to_csv(path, sep="\t", index=False, na_rep="n/a")

    def describe(self, subject, **entries):
        path = self.path(subject, "json")
        path.write_text(json.dumps(json.loads(path.read_text()) | entries))

    def maps(self, name):
        path = self.out / f"group/space-armm/hemi-mean_space-armm_{name}_maps.shape.gii"
        return {array.meta["Metric"]: array.data for array in nib.load(path).darrays}


def read(path):
    return pd.read_csv(path, sep="\t", keep_default_na=False, na_values="n/a")


def small(root, **changes):
    return Study(root, CohortPlan(**{"people": 12, "metrics": 2, "grid": None} | changes))


@pytest.fixture(scope="module")
def ageing(tmp_path_factory, hippo_bids):
    """A cohort like that of Ma et al., through the real command."""
    study = Study(tmp_path_factory.mktemp("ageing"), CohortPlan(grid=GRID))
    hippo_bids(study.bids, study.out, "group", "--permutations", 199, "--nprocs", 1)
    return study


@pytest.fixture(scope="module")
def ageing_values(ageing):
    tables = {path.parent.name: read(path) for path in ageing.out.glob("sub-*/*stats.tsv")}
    long = pd.concat(tables, names=["participant_id"]).reset_index().dropna(subset="hemi")
    means = long.groupby(["participant_id", "metric", "region"], as_index=False).value.mean()
    long = pd.concat([long, means.assign(hemi="mean")])
    return long.merge(read(ageing.bids / "participants.tsv")).groupby(["metric", "region", "hemi"])


def test_the_table_equals_statsmodels(ageing, ageing_values):
    table = ageing.table("regions")
    assert list(table.columns[:12]) == (
        ["metric", "region", "hemi", "acq", "term", "n", "estimate", "se", "t", "p", "p_fdr", "r"]
    )
    for row in table.dropna(subset="hemi").iloc[::7].itertuples():
        data = ageing_values.get_group((row.metric, row.region, row.hemi))
        fit = smf.ols("value ~ age + sex", data).fit()
        expected = [series[row.term] for series in (fit.params, fit.bse, fit.tvalues, fit.pvalues)]
        expected += fit.conf_int().loc[row.term].tolist()
        ours = [row.estimate, row.se, row.t, row.p, row.ci_low, row.ci_high]
        np.testing.assert_allclose(ours, expected, rtol=1e-7)
        assert row.r == pytest.approx(
            data.value.corr(data.age if row.term == "age" else data.sex == "M")
        )
    assert table.family.nunique() == 6
    for _, family in table.groupby("family"):
        np.testing.assert_allclose(family.p_fdr, multipletests(family.p, method="fdr_bh")[1], 1e-8)


def test_comparisons_between_regions_equal_their_peers(ageing, ageing_values):
    regions = ["head", "body", "tail"]
    samples = [ageing_values.get_group(("volume", region, "L")) for region in regions]
    chosen = "metric == 'volume' and hemi == 'L' and region == 'body' and other_region == 'tail'"
    peer = stats.tukey_hsd(*(sample.value for sample in samples))
    row = ageing.table("tukey").query(chosen).iloc[0]
    assert (row.difference, row.p_tukey) == pytest.approx(
        (peer.statistic[1, 2], peer.pvalue[1, 2]), 1e-4
    )
    body, tail = (smf.ols("value ~ age + sex", sample).fit() for sample in samples[1:])
    z = (body.params.age - tail.params.age) / np.hypot(body.bse.age, tail.bse.age)
    assert ageing.table("slopes").query(chosen).z.item() == pytest.approx(z)
    curved = smf.ols("value ~ age + I(age**2) + sex", samples[1]).fit()
    row = ageing.table("quadratic").query("metric == 'volume' and hemi == 'L' and region == 'body'")
    assert row.chi2.item() == pytest.approx(curved.compare_lr_test(body)[0], rel=1e-5)


def test_planted_effects_are_found_where_they_were_planted(ageing):
    ranked = ageing.table("regions").query("term == 'age' and hemi == 'mean'").sort_values("p")
    signs = {(row.metric, row.region): np.sign(row.t) for row in ranked[:3].itertuples()}
    # At this size the weakest of the three is missed now and then; the benchmark has the rates.
    assert (ranked.p_fdr < 0.05).sum() in (2, 3)
    assert signs == {cell: np.sign(r) for cell, r in cohort_tables.PLANTED_R.items()}

    distance, focal = cohort_tables.focal_distance(GRID), cohort_tables.FOCAL_METRIC
    hits = ageing.maps("term-age_stat-pfwe")[focal] < 0.05
    assert hits[distance < 1].mean() > 0.8
    assert not hits[distance >= 1].any()
    lamellae = ageing.table("desc-lamellae").query("term == 'age' and hemi == 'mean'")
    assert lamellae.metric[lamellae.p.idxmin()] == focal
    found = lamellae[(lamellae.metric == focal) & (lamellae.p < 0.01)]
    middle = np.average(found.u, weights=found.t**2)
    assert middle == pytest.approx(cohort_tables.FOCAL_CENTRE[0], abs=0.08)


def test_vertex_maps_and_matrices_equal_their_peers(ageing):
    people = read(ageing.bids / "participants.tsv")
    files = sorted(ageing.out.glob("sub-*/anat/*maps.shape.gii"))
    thickness = np.array([nib.load(path).darrays[0].data for path in files], float)
    thickness = thickness.reshape(len(people), 2, -1).mean(axis=1)
    np.testing.assert_allclose(ageing.maps("stat-mean")["thickness"], thickness.mean(axis=0), 1e-6)
    fit = smf.ols("y ~ age + sex", people.assign(y=thickness[:, 77])).fit()
    assert ageing.maps("term-age_stat-t")["thickness"][77] == pytest.approx(fit.tvalues.age, 1e-4)
    for name, maps in (("means", "stat-mean"), ("effects", "term-age_stat-r")):
        matrix = ageing.table(f"hemi-mean_space-armm_desc-{name}").set_index("metric")
        np.testing.assert_allclose(matrix, pd.DataFrame(ageing.maps(maps)).corr(), atol=1e-5)


def test_the_wide_table_has_a_row_a_visit_and_a_dictionary(ageing, ageing_values):
    wide = ageing.table("cohort").set_index("participant_id")
    expected = ageing_values.get_group(("tensor_md", "CA1", "R")).set_index("participant_id")
    np.testing.assert_allclose(wide.tensor_md_CA1_R, expected.value[wide.index])
    dictionary = json.loads((ageing.out / "group/desc-cohort_stats.json").read_text())
    assert dictionary["tensor_md_CA1_R"]["Units"] == "mm^2/s"
    for path in (ageing.out / "group").glob("*.tsv"):
        assert set(read(path).columns) <= set(json.loads(path.with_suffix(".json").read_text()))


def test_values_are_left_out_cell_by_cell_and_listed(tmp_path, caplog):
    study = small(tmp_path, people=16, grid=(8, 5), metrics=2)
    study.describe(1, Flags=[{"stage": "anatomy", "hemi": "L", "text": "Too small."}])
    study.describe(2, Flags=[{"stage": "diffusion", "hemi": None, "text": "Misaligned."}])
    study.describe(3, Flags=[{"stage": "shape", "hemi": "R", "text": "Folded."}])
    study.describe(4, LabelSource="freesurfer")
    study.edit(study.path(5), lambda t: t[t.metric != "tensor_md"])
    study.edit(study.path(6), lambda t: t.assign(coverage=1 - 0.7 * (t.region == "tail")))
    study.edit(study.path(7), lambda t: t.assign(value=t.value * (1 + 9 * (t.region == "DG"))))
    study.path(8).unlink()
    study.edit(study.bids / "participants.tsv", lambda t: t.assign(age=t.age.mask(t.index == 8)))
    shutil.rmtree(study.out / "sub-0010")
    study.run("--outlier-mads", "18")

    n = study.table("regions").query("term == 'age'").set_index(["metric", "region", "hemi"]).n
    assert [n["volume", "CA1", hemi] for hemi in ("R", "L", "mean")] == [13, 12, 12]
    assert [n["tensor_md", region, "R"] for region in ("CA1", "tail", "DG")] == [11, 10, 10]
    assert [counts.max() for counts in study.maps("stat-n").values()] == [11, 10]
    reasons = study.table("exclusions").groupby("participant_id").reason.agg(" ".join)
    expected = ["Too small", "Misaligned", "Folded", "not measured", "coverage", "outlier"]
    expected += ["no regions table", "age", "no results"]
    assert len(reasons) == len(expected)
    assert all(word in reason for word, reason in zip(expected, reasons, strict=True))
    for text in (caplog.text, (study.out / "group.html").read_text()):
        assert re.search(r"differ in the label source.*freesurfer \(sub-0004\)", text)
    assert study.table("quality").status.value_counts().flagged == 3


def test_rescans_are_not_more_people(tmp_path):
    study = small(tmp_path, people=11, rescanned=3)
    # By chance two rescans can differ as much as two people, who then do count as more.
    for subject, factor in ((1, 1.005), (2, 0.995), (3, 1.005)):
        (first,) = study.out.glob(f"sub-{subject:04d}/ses-1/*stats.tsv")
        again = read(first)
        again.value *= np.where(again.metric == "icv", 1.00001, factor)
        study.edit(study.path(subject), lambda _, again=again: again)
    study.describe(3, BorrowsT1w=True)
    study.run("--formula", "age + icv")
    table = study.table("regions")
    assert set(zip(table.metric, table.n, table.n_visits, table.model, strict=True)) == {
        ("volume", 11, 13, "mixed"),
        ("tensor_md", 11, 14, "mixed"),
    }
    assert table.query("term == 'age'").df.between(6, 10).all()
    pairs = study.table("reliability").groupby("metric").n.max().to_dict()
    assert pairs == {"icv": 2, "tensor_md": 3, "volume": 2}
    study.run("--session-label", "1", "--participant-label", *(f"{i:04d}" for i in range(1, 9)))
    assert set(study.table("regions")[["n", "model"]].itertuples(index=False)) == {(8, "ols")}


def test_values_copied_between_visits_do_not_hide_the_effect_of_age(tmp_path):
    study = small(tmp_path, metrics=1, rescanned=12)
    for first in study.out.glob("sub-*/ses-1/*.tsv"):
        shutil.copy(first, str(first).replace("ses-1", "ses-2"))
    study.edit(
        study.bids / "participants.tsv",
        lambda t: pd.concat([t.assign(session_id="1"), t.assign(session_id="2", age=t.age + 3)]),
    )
    study.run()
    both = study.table("regions")
    assert len(study.table("exclusions")) == 12
    study.run("--session-label", "1")
    np.testing.assert_allclose(both.t, study.table("regions").t, rtol=1e-7)


def test_bare_tables_of_one_side_and_two_acquisitions_are_enough(tmp_path):
    study = small(tmp_path)
    for subject in range(1, 13):
        study.path(subject, "json").unlink()
        study.edit(
            study.path(subject),
            lambda t: pd.concat(
                [t.assign(acq="full"), t.assign(acq="short", value=t.value + 5)]
            ).query("hemi == 'L' and metric == 'volume'"),
        )
    study.run("--formula", "age + site", "--effect", "site")
    assert set(study.table("regions").hemi) == {"L"}
    np.testing.assert_allclose(study.table("reliability").bias, 5, rtol=1e-6)
    assert (study.out / "group/figures/desc-VolumeShort_scatter.svg").exists()


def test_the_datasets_text_stays_text(tmp_path):
    study, markup = small(tmp_path, metrics=1), "=1+1 <b id=x>$\\frac{$ ../&"
    study.edit(
        study.bids / "participants.tsv",
        lambda t: t.assign(**{"@dx": ["-ve", markup] * 6}),
    )
    for subject in range(1, 13):
        study.edit(study.path(subject), lambda t: t.replace({"CA1": markup, "volume": markup}))
    study.describe(1, Warnings=[{"stage": "anatomy", "hemi": None, "text": markup}])
    study.run("--formula", "`@dx` + age")
    page = (study.out / "group.html").read_text()
    assert "<b id=x>" not in page
    assert "&lt;b id=x&gt;" in page
    for path in (study.out / "group").glob("*.tsv"):
        cells = re.split("[\t\n]", path.read_text())
        assert not [cell for cell in cells if re.match(r'"?([=+@]|-\D)', cell)]
    for path in (study.out / "group/figures").iterdir():
        assert not [node for node in ElementTree.parse(path).iter() if node.get("id") == "x"]


def test_a_new_run_replaces_ours_and_keeps_the_users_files(tmp_path):
    study = small(tmp_path, metrics=1, grid=(8, 5))
    study.run("--dry-run")
    assert not (study.out / "group").exists()
    with pytest.raises(InputError, match="no group results"):
        study.run("--reports-only")
    study.run("--formula", "age * sex")
    report, mine = study.out / "group.html", study.out / "group" / "notes.tsv"
    page = report.read_text()
    assert "center(age)" in page
    mine.write_text("mine")
    with pytest.raises(InputError):
        study.run("--formula", "weight")
    report.unlink()
    study.run("--reports-only")
    assert report.read_text() == page

    (study.bids / "participants.tsv").unlink()
    study.run("--formula", "1")
    names = " ".join(path.name for path in (study.out / "group").rglob("*"))
    assert not re.search("(?<!sides_)regression|term-|scatter", names)
    assert "stat-mean" in names
    assert mine.read_text() == "mine"
    assert not list(study.out.rglob(".partial*"))


@pytest.mark.parametrize(
    ("damage", "options", "message"),
    [
        (lambda s: s.describe(2, FormatVersion=99), [], "sub-0002.*FormatVersion is 99"),
        (
            lambda s: (s.out / "dataset_description.json").write_text('{"FormatVersion": 99}'),
            [],
            "dataset_description.json.*Upgrade",
        ),
        (lambda s: s.describe(2, Flags="bad"), [], "sub-0002.*not a hippo-bids sidecar"),
        (lambda s: s.path(2).write_text(""), [], "sub-0002.*empty"),
        (lambda s: s.edit(s.path(2), lambda t: pd.concat([t, t])), [], "sub-0002.*two rows"),
        (lambda s: s.edit(s.path(2), lambda t: t.assign(unit="ml")), [], "volume in ml"),
        (lambda s: s.edit(s.path(2), lambda t: t.assign(value="x")), [], "line 2 is 'x'"),
        (lambda s: s.edit(s.bids / "participants.tsv", lambda t: t.assign(age="n/a")), [], "'age'"),
        (
            lambda s: s.edit(s.bids / "participants.tsv", lambda t: t.assign(sex="F")),
            [],
            "'sex' is",
        ),
        (lambda s: [s.path(i).unlink() for i in range(1, 7)], [], "no regions table"),
        (lambda s: None, ["--participant-label", "0001", "0002"], "too few people: 2"),
        (lambda s: None, ["--participant-label", "77"], "no results of sub-77"),
        (lambda s: None, ["--session-label", "x"], "no results of ses-x"),
        (lambda s: None, ["--effect", "site"], "no such term.*age, sex"),
    ],
)
def test_bad_input_is_named(tmp_path, damage, options, message):
    study = small(tmp_path, people=6, metrics=1)
    damage(study)
    with pytest.raises(InputError, match=message):
        study.run(*options)
    assert not (study.out / "group").exists()


def test_a_cut_label_loses_its_volume_and_a_lone_protocol_is_named(tmp_path, caplog):
    study = small(tmp_path)
    flag = {"stage": "shape", "hemi": "L", "code": "label-cut", "text": "The label is cut."}
    study.describe(1, Flags=[flag])
    study.edit(
        study.path(2), lambda rows: rows.assign(acq=np.where(rows.metric == "volume", None, "full"))
    )
    study.run()
    n = study.table("regions").query("term == 'age' and metric == 'volume' and region == 'CA1'")
    assert n.set_index("hemi").n.to_dict() == {"L": 11, "R": 12, "mean": 11}
    assert "tensor_md: some visits have an acq label" in caplog.text


def test_only_its_code_makes_a_note_leave_values_out(tmp_path):
    study = small(tmp_path)
    note = {"stage": "vessels", "hemi": "L", "text": "The slab reaches the edge of the image."}
    study.describe(1, Warnings=[note | {"code": "partial-coverage"}])
    study.run()
    assert set(study.table("regions").n) == {12}


@pytest.mark.parametrize("as_frame", [False, True])
def test_one_call_gives_the_commands_tables(tmp_path, as_frame):
    study = small(tmp_path)
    study.describe(2, Flags=[{"stage": "anatomy", "hemi": "R", "text": "Doubtful."}])
    study.run("--formula", "age + sex", "--outlier-mads", "2")
    cohort, path = read_cohort(study.out), study.bids / "participants.tsv"
    covariates = read(path)[::-1] if as_frame else read_covariates(path, cohort)
    found = analyse_cohort(cohort, covariates, "age + sex", outlier_mads=2)
    for table, name in ((found.regression, "regions"), (found.tukey, "tukey")):
        written = study.table(name).select_dtypes("number").dropna(axis=1, how="all")
        np.testing.assert_allclose(table[written.columns].astype(float), written, rtol=1e-4)
    assert found.exclusions.reason.tolist() == study.table("exclusions").reason.tolist()
    assert "flagged (anatomy): Doubtful." in found.exclusions.reason.tolist()


def test_excluded_results_are_in_no_table_and_no_map(tmp_path, caplog):
    study = small(tmp_path, grid=(8, 5), rescanned=2)
    rows = ["participant_id,session_id,hemi,stage,reason,rater", "sub-0003,,,,=moved <b>", "1,2,,,"]
    rows += ["sub-0004,n/a,left,,", "0005,,,diffusion,ghosts", "sub-0006,,R,shape,", "sub-99,,,,"]
    (path := tmp_path / "qc.csv").write_text("\n".join(rows))
    study.run("--exclude", str(path), "--keep-flagged")
    n = (
        study.table("regions")
        .query("term == 'age' and region == 'CA1'")
        .set_index(["metric", "hemi"])
    )
    assert n.n_visits["volume"].to_dict() == {"mean": 11, "L": 11, "R": 12}
    assert n.n_visits["tensor_md"].to_dict() == {"mean": 10, "L": 10, "R": 11}
    assert [counts.max() for counts in study.maps("stat-n").values()] == [9, 8]
    assert study.table("summary").n.max() == 11
    for name in ("cohort", "quality"):
        table = study.table(name)
        assert len(table) == 12 and "sub-0003" not in set(table.participant_id)
    assert not list(study.out.glob("group/*reliability*"))
    assert "excluded by --exclude: =moved <b>" in set(study.table("exclusions").reason)
    assert "qc.csv names sub-99," in caplog.text


@pytest.mark.parametrize("damage", [(b"<Data>eJ", b"<Data>AA"), (b"</GIFTI>", b"")])
def test_a_damaged_map_is_named(tmp_path, damage):
    study = small(tmp_path, people=6, metrics=1, grid=(8, 5))
    (path,) = study.out.glob("sub-0002/anat/*hemi-L*maps.shape.gii")
    path.write_bytes(path.read_bytes().replace(*damage))
    with pytest.raises(InputError, match=r"sub-0002_hemi-L.*cannot be read"):
        study.run()


def test_maps_have_the_regions_model_and_clusters(tmp_path):
    plan = CohortPlan(people=30, grid=(16, 8), rescanned=30, follow_ups=2, lamellae=False)
    study = Study(tmp_path, plan)
    files = sorted(study.out.glob("sub-*/*/anat/*maps.shape.gii"))
    options = ["--formula", "age_baseline + years + site", "--metrics", cohort_tables.FOCAL_METRIC]
    study.run(*options, "--regions", "CA1", "--permutations", "99", "--tfce")
    values = np.array([nib.load(path).darrays[2].data for path in files]).reshape(90, 2, -1).mean(1)
    table = (
        study.table("cohort")
        .filter(regex="_id|site|years|age")
        .assign(y=values[:, 40].astype(float))
    )
    design = smf.ols("y ~ site + age_baseline + years", table).exog
    ids, years = table.participant_id.to_numpy(), table.years.to_numpy()
    fit = fit_model(design, table[["y"]].to_numpy(), ids, slope=years, hypotheses=[np.eye(5)[1:3]])
    ((name, t),) = study.maps("term-years_stat-t").items()
    assert t[40] == pytest.approx(fit.t[4, 0], abs=0.01)
    assert study.maps("term-site_stat-f")[name][40] == pytest.approx(fit.f[0, 0], abs=0.01)
    enhanced, t = (study.maps(f"term-agebaseline_stat-{stat}")[name] for stat in ("tfce", "t"))
    assert np.corrcoef(enhanced, t**3)[0, 1] > 0.5
    p = study.maps("term-agebaseline_stat-ptfce")[name]
    assert p[np.abs(enhanced).argmax()] == p.min() < p.max() == 1
    with pytest.raises(SystemExit):
        study.run("--tfce")
