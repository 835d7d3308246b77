"""Covariates as studies keep them, from the files to the fitted terms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from hippo_bids.core.errors import InputError
from tests.stats.studies import Study, noise, people, visits, write


def volumes(count):
    return 3500 + 100 * noise(count)


def test_a_column_with_another_name_can_be_the_age(tmp_path):
    bands = people(24, **{"age (bands)": ["60-65", "65-70", "75-80"], "Klinik": [3, 1, 2, 2]})
    study = Study(tmp_path, bands.drop(columns="age"), volumes(24))
    with pytest.raises(InputError, match=r"did you mean 'age \(bands\)'.*--columns age=NAME"):
        study.run()
    with pytest.raises(InputError, match="has the column 'alter'"):
        study.run(None, "--columns", "age=alter")
    study.run("age + site", "--columns", "age=age (bands)", "site=Klinik")
    assert set(study.table("cohort").age) == {62.5, 67.5, 77.5}
    assert list(study.terms().index) == ["age", "site[T.2]", "site[T.3]"]


@pytest.mark.parametrize("name", ["site", "wave"])
def test_categories_keep_a_code_that_is_text(tmp_path, name):
    study = Study(tmp_path, people(24, **{name: ["1", "2", "10", "3b"]}), volumes(24))
    terms = study.run(f"age + C({name})").terms()
    assert list(terms.index[1:]) == [f"{name}[T.{code}]" for code in ("2", "3b", "10")]
    assert set(terms.n) == {24}


@pytest.mark.parametrize(
    ("last", "levels", "options"),
    [
        (".", {}, []),
        ("?", {}, []),
        ("9", {"9": "Unknown"}, []),
        ("refused", {}, ["--missing-values", "-9", "REFUSED"]),
    ],
)
def test_a_missing_code_is_no_group(tmp_path, last, levels, options):
    table = people(24, dx=["control", "patient"] * 11 + [last] * 2)
    study = Study(tmp_path, table, y := volumes(24) - 400 * (table.dx == "patient"))
    study.describe(dx={"Levels": levels})
    terms, peer = study.run("dx", *options).terms(), smf.ols("y ~ dx", table.assign(y=y)[:22]).fit()
    assert terms.t.to_dict() == pytest.approx({"dx[T.patient]": peer.tvalues.iloc[1]})


@pytest.mark.parametrize("said", ["missing", "Not administered (too ill)", {"Description": "n/a"}])
def test_a_declared_code_is_no_score(tmp_path, said):
    table = people(24, mmse=[*range(9, 31), 999.0, 999.0])
    study = Study(tmp_path, table, y := volumes(24) + 40 * table.mmse.clip(upper=30))
    study.describe(mmse={"Levels": {"999": said, "30": "no errors"}})
    row = study.run("mmse").terms().loc["mmse"]
    peer = smf.ols("y ~ mmse", table.assign(y=y)[:22]).fit()
    assert (row.n, row.estimate) == pytest.approx((22, peer.params.mmse))


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ([*range(9, 31), 999, 999], "999"),
        ([*range(23), -9], "-9"),
        (["a", "b"] * 11 + ["unknown"] * 2, "unknown"),
        (range(77, 101), None),
        (range(-12, 12), None),
    ],
)
def test_an_undeclared_code_is_named(tmp_path, values, named):
    study = Study(tmp_path, people(24, score=list(values)), volumes(24))
    warnings = study.run("score", "--regions", "hippocampus").warnings
    assert (f"'score' holds {named}, which was fitted" in warnings) if named else not warnings


def test_a_level_that_only_mentions_missing_stays(tmp_path):
    study = Study(tmp_path, people(12, teeth=[1, 2], amyloid=list("+--")), volumes(12))
    study.describe(teeth={"Levels": {"1": "all there", "2": "missing teeth"}})
    assert study.run("teeth + amyloid").terms().n.to_dict() == {
        "teeth[T.2]": 12,
        "amyloid[T.-]": 12,
    }


def test_levels_name_the_terms_and_allow_a_trend(tmp_path):
    table = people(24, cdr=["0", "0.5", "1"], dx=[1, 2])
    study = Study(tmp_path, table, y := volumes(24) + 500 * table.dx)
    study.describe(
        cdr={"Levels": {"0": "none", "0.5": "very mild", "1": "mild"}},
        dx={"Levels": {"1": "patient", "2": "control"}},
    )
    terms = study.run("scale(cdr) + C(dx, control)", "--effect", "dx[T.patient]").terms()
    peer = smf.ols("y ~ cdr + dx", table.assign(y=y, cdr=table.cdr.astype(float))).fit()
    assert terms.label.to_dict() == {"scale(cdr)": "scale(cdr)", "dx[T.1]": "dx[T.patient]"}
    assert terms.t.tolist() == pytest.approx([peer.tvalues.cdr, -peer.tvalues.dx])
    assert "dx[T.patient]" in study.findings
    assert ">patient<" in study.figure("Volume_scatter")


def test_a_stray_cell_does_not_make_codes_a_slope(tmp_path):
    study = Study(tmp_path, people(24, subtype=["1 and 2", *"234", *"1234" * 5]), volumes(24))
    study.describe(subtype={"Levels": dict(zip("1234", "abcd", strict=True))})
    terms = study.run("subtype").terms()
    assert terms.n.to_dict() == {f"subtype[T.{code}]": 23 for code in "234"}


@pytest.mark.parametrize("odd", ["North\u00a0clinic", "North  clinic", "Nor\u00adth Clinic"])
def test_names_that_look_alike_are_one_site(tmp_path, odd):
    sites = ["North clinic", "South clinic"] * 11 + [odd, "South clinic"]
    study = Study(tmp_path, people(24, site=sites), volumes(24))
    assert study.run("site").terms().n.to_dict() == {"site[T.South clinic]": 24}
    assert not study.warnings


def test_a_misspelt_site_is_named(tmp_path):
    study = Study(tmp_path, people(24, site=["Oslo", "Lund"] * 11 + ["Olso", "Lund"]), volumes(24))
    assert "Only one person has each of these values of 'site': Olso" in study.run("site").warnings


def test_numbered_sites_are_no_slope(tmp_path):
    table = people(48, site=np.arange(48) // 4 + 1, group=np.arange(48) % 12)
    study = Study(tmp_path, table, y := volumes(48) + 300 * noise(12)[table.site - 1])
    peer = smf.ols("y ~ age + C(site)", table.assign(y=y)).fit()
    assert study.run("age + site").terms().t.age == pytest.approx(peer.tvalues.age)
    assert "12 categories" in study.warnings
    assert "'group' is fitted as a number" in study.run("group").warnings


def test_text_in_another_encoding_is_said_to_be_that(tmp_path):
    study = Study(tmp_path, table := people(6, site="東京、本院"), volumes(6))
    table.to_csv(study.bids / "participants.tsv", sep="\t", index=False, encoding="shift_jis")
    with pytest.raises(InputError, match=r"encoding is not UTF-8.*Save it as UTF-8"):
        study.run()


def test_phenotype_and_scans_tables_are_joined(tmp_path):
    table, ids = people(12), ["participant_id"]
    study = Study(tmp_path, table, volumes(12))
    write(table[ids].assign(recall=range(12), total=1)[::-1], study.bids / "phenotype/memory.tsv")
    write(table[ids].assign(total=range(20, 32), years=9), study.bids / "phenotype/mood.tsv")
    write(pd.concat([table, table.assign(age=1)]), study.bids / "phenotype/log.tsv")
    for number, name in enumerate(table.participant_id):
        scans = pd.DataFrame({"filename": ["a", "b"], "coil": "AB"[number % 2], "echo": [1, 2]})
        write(scans, study.bids / name / f"{name}_scans.tsv")
    assert list(study.run("recall + coil").terms().index) == ["recall", "coil[T.B]"]
    wide = study.table("cohort")
    assert (list(wide.recall), wide.mood_total[3], wide.memory_total[3]) == ([*range(12)], 23, 1)
    assert "echo" not in wide and "years" not in wide and "mood_years" in wide
    assert "not used" in study.warnings and "log.tsv" in study.warnings


def test_named_files_win_and_say_who_takes_part(tmp_path):
    rows = visits(people(8), 1, 2).assign(age=lambda t: t.age + 2 * t.number)
    study = Study(tmp_path, rows, volumes(16), people(8, dx=list("ab")))
    for name, own in rows.assign(age=rows.age.mask(rows.index == 1, 7)).groupby("participant_id"):
        write(own[["session_id", "age"]], study.bids / name / f"{name}_sessions.tsv")
    ages = write(rows[[*rows.filter(like="_id"), "age"]][:14], tmp_path / "corrected.tsv")
    scores = write(
        people(7, score=range(7), dx=list("bb" + "ab" * 3))[["participant_id", "score", "dx"]],
        tmp_path / "scores.tsv",
    )
    study.run("age + score + dx", "--participants", ages, "--participants", scores)
    wide = study.table("cohort")
    assert (wide.age[1], wide.dx[0], set(study.terms().n)) == (62, "b", {7})
    assert "'62' from corrected.tsv, not '7' from sub-01_sessions.tsv" in study.warnings
    assert "sub-01_ses-1 'b' from scores.tsv, not 'a' from participants.tsv" in study.warnings
    # A named table of baseline ages must not flatten the sessions' own.
    study.run("age", "--participants", write(people(8), tmp_path / "baseline.tsv"))
    assert list(study.table("cohort").age[2:4]) == [67, 69]


@pytest.mark.parametrize(
    ("name", "options"), [("session", []), ("wave", ["--columns", "session=wave"])]
)
def test_a_row_a_visit_under_another_heading(tmp_path, name, options):
    rows = visits(people(8), 1, 2).assign(age=lambda t: t.age + 3 * t.number)
    study = Study(tmp_path, rows, volumes(16), rows.rename(columns={"session_id": name}))
    assert list(study.run(None, *options).table("cohort").age) == list(rows.age)


def test_somebody_who_is_left_out_is_in_no_mean_and_no_icc(tmp_path):
    rows = visits(people(12), 1, 2)
    y = np.repeat(volumes(12), 2) + 10 * noise(24, 1)
    y[1] = 400
    study = Study(tmp_path, rows, y, people(12)[1:])
    names = ("summary", "reliability", "regions")
    unlisted = [study.run().table(name) for name in names[:1]] + [*map(study.table, names[1:])]
    study.run(None, "--participant-label", *rows.participant_id[2:].unique())
    for table, name in zip(unlisted, names, strict=True):
        pd.testing.assert_frame_equal(table, study.table(name))
    assert set(unlisted[1].n) == {11}
