"""Visits over time: ages, dates, their order and random slopes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hippo_bids.cli.parser import parse_settings
from hippo_bids.core.errors import InputError
from hippo_bids.core.timeline import place_visits
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.sessions import sort_files
from hippo_bids.simulate.bids import write_dataset
from tests.stats.studies import Study, noise, people, visits, write

NAN = np.nan


def write_dates(bids, rows, days, kind="sessions"):
    rows = rows.assign(acq_time=np.datetime_as_string(np.datetime64("1901-03-01") + days, "s"))
    for name, own in rows.groupby("participant_id"):
        if kind == "sessions":
            write(own[["session_id", "acq_time"]], bids / name / f"{name}_sessions.tsv")
        for session, visit in own.groupby("session_id") if kind == "scans" else ():
            scans = visit[["acq_time"]].assign(filename="anat/T1w.nii.gz")
            write(scans, bids / name / session / f"{name}_{session}_scans.tsv")


@pytest.mark.parametrize(
    ("ages", "dates", "expected", "remark"),
    [
        ({None: 60}, {"a": 2000, "b": 2005}, [(60, 0, 60), (65, 5, 60)], "plus the time"),
        ({None: 60}, {"a": 2005, "b": 2000}, [(65, 5, 60), (60, 0, 60)], "plus the time"),
        ({"a": 60, "b": 60}, {"a": 2000, "b": 2005}, [(60, 0, 60), (65, 5, 60)], "plus the time"),
        ({"b": 65}, {"a": 2000, "b": 2005}, [(60, 0, 60), (65, 5, 60)], ""),
        ({"a": 60, "b": 63}, {}, [(60, 0, 60), (63, 3, 60)], ""),
        ({"a": 60, "b": 61}, {"a": 2000, "b": 2000.5}, [(60, 0, 60), (61, 0.5, 60)], ""),
        ({"a": 60, "b": 63}, {"a": 1900, "b": 1900}, [(60, 0, 60), (63, 3, 60)], "disagree"),
        ({"a": 60, "b": 7}, {"a": 2000, "b": 2002}, [(60, 0, 60), (7, 2, 60)], "disagree"),
        ({None: 60}, {}, [(60, 0, 60), (60, NAN, 60)], "the same age is used"),
        ({"a": 60}, {}, [(60, 0, 60), (NAN, NAN, 60)], ""),
        ({None: 50}, {"0": 1990, "a": 2000, "b": 2001}, [(60, 10, 50), (61, 11, 50)], "plus"),
    ],
)
def test_visits_are_timed_by_what_is_known(ages, dates, expected, remark):
    ids = [VisitId("1", "a"), VisitId("1", "b")]
    ages, dates = ({VisitId("1", key): x for key, x in given.items()} for given in (ages, dates))
    timeline = place_visits(ids, ages, dates)
    np.testing.assert_allclose([[*vars(timeline.timings[v]).values()] for v in ids], expected)
    said = " ".join(timeline.assumptions + timeline.warnings)
    assert remark in said and bool(said) == bool(remark)


@pytest.mark.parametrize("kind", ["sessions", "scans"])
def test_a_follow_up_is_older_and_no_rescan(tmp_path, kind):
    table = people(20, group=["control", "patient"])
    rows = visits(table, 1, 2)
    loss = np.where(rows.group == "patient", 100, 20) * 4 * rows.number
    study = Study(tmp_path, rows, np.repeat(200 * noise(20), 2) - loss + noise(40, 1), table)
    assert "the same age is used for every visit" in study.run().warnings
    with pytest.raises(InputError, match="nobody has two visits at known"):
        study.run("years")
    write_dates(study.bids, rows, 1461 * rows.number.to_numpy(), kind)
    terms = study.run("center(age) * group").terms()
    assert terms.estimate["center(age):group[T.patient]"] == pytest.approx(-80, abs=1)
    assert not study.has("reliability")
    assert "the same age" not in study.warnings
    assert study.table("cohort")[["age", "years", "age_baseline"]].iloc[1].tolist() == [64, 4, 60]
    assert study.run("age", "--session-label", 2).table("cohort").age[0] == 64


def test_age_is_parted_into_time_and_baseline(tmp_path):
    rows = visits(people(40), 1, 2, 3)
    rows = rows.assign(age=rows.age + 2 * rows.number)
    study = Study(
        tmp_path, rows, np.repeat(150 * noise(40), 3) - 80 * rows.number + 5 * noise(120, 1)
    )
    assert "years + age_baseline" in study.run().warnings
    # The likelihood has a second, lower peak near the slope between people, which is 0.
    assert study.terms().estimate.age == pytest.approx(-40, abs=1)
    terms = study.run("years + age_baseline").terms()
    assert terms.estimate.tolist() == pytest.approx([-40, 0], abs=10)
    assert "age_baseline" not in study.warnings


def test_people_who_decline_at_their_own_rates_get_a_random_slope(tmp_path):
    table = people(40, group=["control", "patient"])
    rows = visits(table, *range(5)).rename(columns={"number": "years"})
    y = np.repeat(300 * noise(40), 5) + np.repeat(30 * noise(40, 1), 5) * rows.years
    y += 20 * noise(200, 2)
    study = Study(tmp_path, rows, {"volume": y, "tensor_md": y.where(rows.years < 2)})
    terms = study.run("years * group").terms().loc["years:group[T.patient]"].set_index("metric")
    # With the same visits for everyone, the model is the t test of people's own slopes.
    slopes = np.polyfit(range(5), y.to_numpy().reshape(40, 5).T, 1)[0]
    peer = stats.ttest_ind(slopes[1::2], slopes[::2])
    assert terms.loc["volume", ["t", "p", "df"]].tolist() == pytest.approx([*peer, 38], 2e-3)
    assert list(terms.random) == ["(years | participant)", "(1 | participant)"]
    assert "random slope for years" in study.page
    assert "no random slope" not in study.warnings
    assert "'years' has no random slope" in study.run("years + (1 | participant)").warnings


def test_uneven_follow_up_without_third_visits_is_named(tmp_path):
    rows = visits(people(24), 1, 2)
    for gaps, is_named in (([1, 5], True), ([2, 2.1], False)):
        table = rows.assign(age=rows.age + rows.number * np.resize(np.repeat(gaps, 2), 48))
        study = Study(tmp_path / str(is_named), table, noise(48)).run("years")
        assert ("changes much more in some people" in study.warnings) == is_named
    with pytest.raises(InputError, match="too few people have three visits"):
        study.run("years + (years | participant)")


def test_the_first_session_is_the_reference(tmp_path):
    rows = visits(people(12), "pre", "post")
    rows["phase"] = np.where(rows.number, "after", "before")
    study = Study(tmp_path, rows, np.repeat(100 * noise(12), 2) + 80 * rows.number + noise(24, 1))
    assert study.run("session").terms().estimate["session[T.post]"] == pytest.approx(80, abs=2)
    assert not study.has("reliability")
    assert study.run("phase").terms().estimate["phase[T.after]"] == pytest.approx(80, abs=2)
    assert not study.has("reliability")
    write_dates(study.bids, rows, 30 * (1 - rows.number.to_numpy()))
    assert list(study.run("session").terms().index) == ["session[T.pre]"]
    assert study.run("age").table("reliability").bias[0] == pytest.approx(-80, abs=2)
    assert list(study.run("session", "--session-order", "labels").terms().index) == [
        "session[T.post]"
    ]


@pytest.mark.parametrize("kind", ["sessions", "scans"])
def test_dates_order_a_participants_sessions(tmp_path, kind):
    write_dataset(tmp_path)
    rows = visits(people(1), "m12", "m24", "v0")
    for session in rows.session_id:
        (folder := tmp_path / "sub-01" / session / "anat").mkdir(parents=True)
        (folder / f"sub-01_{session}_T1w.nii.gz").touch()

    def order(*options):
        settings = parse_settings([str(tmp_path), str(tmp_path / "out"), "participant", *options])
        sessions = sort_files(settings, "01")
        notes = [note.text for session in sessions.values() for note in session.findings.notes]
        return [label for label in sessions if label], " ".join(notes)

    assert order() == (["m12", "m24", "v0"], "")
    write_dates(tmp_path, rows[1:], np.array([730, 0]), kind)
    labels, said = order()
    assert labels == ["m12", "m24", "v0"] and "ses-m12 has no date" in said
    write_dates(tmp_path, rows, np.array([365, 730, 0]), kind)
    labels, said = order()
    assert labels == ["v0", "m12", "m24"] and "by date: v0, m12, m24" in said
    assert order("--session-order", "labels") == (["m12", "m24", "v0"], "")
    times = [f"1900-01-01T{hour}:00:00" for hour in (15, 12, 10)]
    write(rows[["session_id"]].assign(acq_time=times), tmp_path / "sub-01/sub-01_sessions.tsv")
    assert order() == (["m12", "m24", "v0"], "")
    dates = pd.DataFrame({"session_id": rows.session_id, "acq_time": "01/02/2003"})
    write(dates, tmp_path / "sub-01/sub-01_sessions.tsv")
    labels, said = order()
    assert labels == ["m12", "m24", "v0"] and "'01/02/2003' is not a date" in said
