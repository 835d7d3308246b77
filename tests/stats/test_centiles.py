"""Each person against a reference, and harmonised tables."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import special

from hippo_bids.core.errors import InputError
from hippo_bids.simulate.cohort_tables import CohortPlan, write_cohort_derivatives
from hippo_bids.stats.norms import Rows, fit_norms, values_at, z_scores
from tests.stats.studies import Study, noise, people, read, visits, write

NORMATIVE = ("--normative", "dx=control")
MODEL = "group/desc-normative_model.json"


def truth(table):
    """The mean bends with age, and site B is higher and twice as variable."""
    mean = 4000 - 0.4 * (table.age - 35) ** 2 + 200 * (table.sex == "M") + 500 * (table.site == "B")
    return mean, np.where(table.site == "B", 200, 100)


def cohort(controls=160):
    """The patients, who come last, are 2 SDs low."""
    table = people(controls + 12, dx=["control"] * controls + ["patient"] * 12, site=list("AABBB"))
    table["age"] = 20.0 + 37 * np.arange(len(table)) % 61
    z = special.ndtri((np.random.default_rng(0).permutation(controls) + 0.5) / controls)
    mean, sd = truth(table)
    return table, mean + sd * np.concatenate([z, np.full(12, -2)])


def centiles(study):
    return study.table("centiles", "hemi == 'mean'").set_index("participant_id")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory, hippo_bids):
    study = Study(tmp_path_factory.mktemp("norms"), *cohort())
    hippo_bids(study.bids, study.out, "group", "--formula", "dx + age + sex", *NORMATIVE)
    return study


def test_scores_follow_the_true_mean_and_spread(fitted):
    table, y = cohort()
    mean, sd = truth(table)
    found = centiles(fitted).loc[table.participant_id]
    first = ["participant_id", "session_id", "metric", "region", "hemi", "z", "centile"]
    assert list(fitted.table("centiles").columns[:7]) == first
    assert np.sqrt(np.mean((found.z.to_numpy() - (y - mean) / sd) ** 2)) < 0.45
    assert found.z[found.reference == 0].mean() == pytest.approx(-2, abs=0.5)
    np.testing.assert_allclose(found.centile, 100 * special.ndtr(found.z), 1e-7)
    assert np.abs(found.expected.to_numpy() - mean).mean() < 50
    assert (found.reference.to_numpy() == (table.dx == "control")).all()
    chart = "group/centiles/sub-170/sub-170_desc-centiles_chart.svg"
    assert f'"sub-170":"{chart}"' in fitted.page
    assert "sub-170 against dx = control" in (fitted.out / chart).read_text()


def test_a_member_has_no_part_in_their_own_norm_at_any_visit(tmp_path):
    table, y = cohort(40)
    rows, expected = visits(table, 1, 2), []
    for shift in (0, 150):
        values = (
            np.repeat(y, 2) + noise(len(rows)) + shift * (rows.participant_id == "sub-05").values
        )
        study = Study(tmp_path / str(shift), rows, values).run("age", *NORMATIVE)
        expected.append(centiles(study).expected)
    assert expected[0]["sub-05"].tolist() == expected[1]["sub-05"].tolist()
    assert (expected[0]["sub-50"] != expected[1]["sub-50"]).all()


def test_a_saved_model_scores_new_people_and_marks_strangers(fitted, tmp_path):
    table, y = (part[-6:] for part in cohort())
    table.loc[table.index[1:4], "age"] = [95, 81, np.nan]
    table.loc[table.index[4], "site"] = "C"
    study = Study(tmp_path, table, {"volume": y, "tensor_md": y})
    study.annotate(0, LabelSource="freesurfer")
    model = json.loads((fitted.out / MODEL).read_text()) | {"Methods": {"label_source": ["ashs"]}}
    (path := tmp_path / "model.json").write_text(json.dumps(model))
    found = centiles(study.run("1", "--normative-model", path))
    volumes, same = found.query("metric == 'volume'"), table.participant_id.iloc[[0, 5]]
    np.testing.assert_allclose(volumes.z[same], centiles(fitted).z[same], 1e-7)
    assert volumes.z.isna().tolist() == [False, True, False, True, True, False]
    notes = ["outside the reference's 20 to 80", "just outside", "age is missing", "with site C"]
    assert all(text in note for text, note in zip(notes, volumes.note[1:5], strict=True))
    assert found.query("metric == 'tensor_md'").note.str.contains("no such measure").all()
    assert "label_source is ashs, but some here have freesurfer" in study.warnings
    # One patient alone, with the copy of the model that the last run kept.
    study.run(None, "--normative-model", study.out / MODEL, "--participant-label", same.iloc[1])
    assert centiles(study).z.iloc[0] == volumes.z.iloc[5]
    assert (study.out / MODEL).exists()


@pytest.mark.parametrize(
    "damage",
    [
        lambda model: model.pop("Designs"),
        lambda model: model["Norms"]["sizes"]["mean"].pop(),
        lambda model: model["Norms"]["sizes"].update(pattern=[7, 7, 7]),
    ],
)
def test_a_damaged_model_is_refused(fitted, tmp_path, damage):
    damage(model := json.loads((fitted.out / MODEL).read_text()))
    (path := tmp_path / "model.json").write_text(json.dumps(model))
    with pytest.raises(InputError, match=r"model\.json: it is not a usable normative model"):
        Study(tmp_path, *cohort(4)).run("1", "--normative-model", path)


def test_too_small_a_reference_is_refused_or_marked(tmp_path):
    with pytest.raises(InputError, match=r"only 29 people.*need 30"):
        Study(tmp_path / "a", *cohort(29)).run("age", *NORMATIVE)
    table, y = cohort(40)
    table.loc[:3, "site"] = "C"
    study = Study(tmp_path / "b", table, {"volume": y, "tensor_md": y.where(y.index > 20)})
    with pytest.raises(InputError, match="'dx' is never 'healthy'"):
        study.run("age", "--normative", "dx=healthy")
    found = centiles(study.run("age", *NORMATIVE))
    assert found.note["sub-01"] == "the reference has only 4 with site C"
    assert found.query("metric == 'tensor_md'").z.isna().all()


@pytest.mark.parametrize(
    "draw",
    [
        lambda g, size: g.normal(size=size),
        lambda g, size: g.gamma(3, size=size) - 3,
        lambda g, size: g.standard_t(3, size),
    ],
)
def test_a_tenth_of_new_people_lie_in_the_tails_at_every_age_and_site(draw):
    generator, site = np.random.default_rng(0), np.resize([0, 0, 0, 1, 1, 2], 1200)
    age, marks = generator.uniform(-1.7, 1.7, 1200), 1.0 * (site[:, None] == np.arange(3))
    both = np.column_stack([np.ones(1200), age])
    rows = Rows(np.hstack([both, marks[:, 1:]]), np.hstack([both, marks]), 3)
    sd = np.exp(0.2 * age + 0.4 * site)[:, None]
    values = (3 * age + 2 * site)[:, None] + sd * draw(generator, (1200, 150))
    values[generator.random(values.shape) < 0.05] = np.nan
    values[0] = 1e3  # a failed measurement in the reference
    norms = fit_norms(rows[:400], values[:400])
    z = pd.DataFrame(z_scores(norms, rows[400:], values[400:]))
    for tail, least, most in ((z.abs() > 1.645, 0.07, 0.13), (z < -1.645, 0.02, 0.07)):
        rates = tail.mask(z.isna()).mean(axis=1)
        for split in (site, np.digitize(age, [-0.6, 0.6])):
            assert rates.groupby(split[400:]).mean().between(least, most).all()
    np.testing.assert_allclose(z_scores(norms, rows, values_at(norms, rows, -1.2)), -1.2)


def test_z_maps_show_a_lesion_and_survive_saving(tmp_path):
    study = Study(tmp_path, people(0), {})
    plan = CohortPlan(people=40, metrics=2, grid=(8, 5), lamellae=False)
    write_cohort_derivatives(study.bids, study.out, plan)
    table = read(study.bids / "participants.tsv").sort_values("age").drop(columns="site")
    patient = table.participant_id.iloc[20]
    table["dx"] = np.where(table.participant_id == patient, "patient", "control")
    write(table, study.bids / "participants.tsv")
    (path,) = study.out.glob(f"{patient}/anat/*hemi-L*maps.shape.gii")
    image = nib.load(path)
    image.darrays[1].data[:5] *= 2
    nib.save(image, path)

    def z(hemi):
        name = f"{patient}/{patient}_hemi-{hemi}_space-armm_stat-z_maps.shape.gii"
        return {
            a.meta["Metric"]: a.data for a in nib.load(study.out / "group/centiles" / name).darrays
        }

    study.run("1", *NORMATIVE, "--metrics", "thickness", "tensor_md")
    left, right = z("L"), z("R")
    assert left["tensor_md"][:5].min() > 4
    assert np.abs([*left["tensor_md"][5:], *left["thickness"], *right["tensor_md"]]).mean() < 1.5
    saved = shutil.copytree(study.out / "group", tmp_path / "saved" / "group").parent / MODEL
    study.run("1", "--normative-model", saved, "--participant-label", patient)
    np.testing.assert_allclose(z("L")["tensor_md"], left["tensor_md"], atol=1e-5)
    shutil.rmtree(saved.parent / "normative")
    study.run("1", "--normative-model", saved, "--metrics", "thickness")
    assert "no z maps" in study.warnings


def test_harmonised_values_equal_neurocombat(tmp_path):
    from neuroCombat import neuroCombat

    table = people(45, site=list("ABC"))
    regions = [f"{region} {hemi}" for region in ("CA1", "CA2", "DG") for hemi in "LR"]
    offsets, scales = (
        table.site.map({"A": 0, "B": 3, "C": -1}),
        table.site.map({"A": 1, "B": 2, "C": 1}),
    )
    measures = {
        f"volume {name}": 50 + offsets * (1 + seed / 5) + scales * noise(45, seed) - table.age / 9
        for seed, name in enumerate(regions)
    }
    study = Study(tmp_path, table, measures).run("age + sex + site", "--harmonise")
    data, covariates = np.array([*measures.values()]), table[["site", "age", "sex"]]
    peer = neuroCombat(data, covariates, "site", ["sex"], ["age"])["data"]
    found = study.table("harmonised")
    np.testing.assert_allclose(found[[n.replace(" ", "_") for n in measures]].T, peer, atol=2e-3)
    np.testing.assert_allclose(found.volume_CA1_mean, peer[:2].mean(axis=0), atol=2e-3)
    assert "harmonised" not in study.warnings

    table.loc[:1, "site"], table["arm"] = "D", table.site == "A"
    write(table, study.bids / "participants.tsv")
    found = study.run("age", "--harmonise").table("harmonised")
    assert found.volume_CA1_L.isna().tolist() == [True] * 2 + [False] * 43
    assert "could not be harmonised" in study.warnings
    write(table.assign(arm=table.site == "A"), study.bids / "participants.tsv")
    with pytest.raises(InputError, match="ComBat cannot separate them"):
        study.run("arm", "--harmonise")
