"""qc.html, in a real browser."""

import csv
import json

import numpy as np
import pytest
from PIL import Image

from hippo_bids.core.errors import InputError
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.derivatives.record import FigureRecord, StageRecord, VisitRecord, write_record
from tests.stats.studies import Study, noise, people, visits

MARKUP = '=HYPERLINK("x", 1) <img src=x onerror=alert(1)></script>; “é”'


def with_pictures(study):
    for path in study.paths:
        ids = [part[4:] for part in path.parent.relative_to(study.out).parts]
        visit, figures = VisitId(*ids), []
        (path.parent / "figures").mkdir()
        for desc, frames in (("labels", ()), ("coregistration", ("before", "after"))):
            name = f"{visit.folder}/figures/{visit}_desc-{desc}_figure.jpg"
            Image.new("RGB", (400, 200)).save(study.out / name)
            figures.append(FigureRecord(desc, "", name, frames, (0, 0, 200, 100)))
        stages = [StageRecord(name, name, True) for name in ("anatomy", "diffusion")]
        stages[0].figures = figures
        write_record(study.out, VisitRecord(visit, stages))
    return study


def cohort(root, count=12):
    return with_pictures(Study(root, people(count), 3000 + 100 * noise(count)))


def press(page, keys):
    for key in keys.split():
        page.keyboard.press(key)


def saved(page, path):
    with page.expect_download() as download:
        page.keyboard.press("s")
    download.value.save_as(path)
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.reader(stream, delimiter="\t"))[1:]


def names(page):
    return page.locator(".visit:visible").evaluate_all("rows => rows.map(row => row.id)")


def test_three_people_rated_by_keyboard_are_gone_from_the_next_run(tmp_path, visitor, hippo_bids):
    study = cohort(tmp_path).run()
    page = visitor.open(study.out / "qc.html")
    press(page, "f j p f j j f c")
    page.keyboard.type(MARKUP)
    press(page, "Enter")
    page.reload()
    page.close()
    page = visitor.open(study.out / "qc.html")
    assert page.inner_text("#progress") == "4 of 12 rated, 3 with a fail"
    assert page.inner_text("#current") == "sub-04"
    assert page.inner_text("#sub-05 q") == MARKUP
    rows = saved(page, path := tmp_path / "exclude.tsv")
    assert [row[0] for row in rows] == ["sub-01", "sub-03", "sub-05"]
    assert rows[2] == ["sub-05", "n/a", "n/a", "n/a", f"'{MARKUP}"]

    hippo_bids(study.bids, study.out, "group", "--exclude", path)
    assert set(study.table("regions").n) == {9}
    assert set(people(12).participant_id) - set(study.table("cohort").participant_id) == {
        row[0] for row in rows
    }
    assert f"excluded by --exclude: {MARKUP}" in set(study.table("exclusions").reason)
    assert ">sub-03<" not in study.figure("Volume_scatter")
    assert ">sub-02<" in study.figure("Volume_scatter")
    assert MARKUP in visitor.open(study.out / "group.html").inner_text("#exclusions-table")

    # A colleague's browser has no ratings, and must not lose these by saving.
    page.evaluate("localStorage.clear()")
    page.reload()
    assert names(page)[-3:] == ["sub-01", "sub-03", "sub-05"]
    assert saved(page, path) == rows


def test_a_side_a_stage_or_a_session_can_fail_alone(tmp_path, visitor):
    rows = visits(people(6), "a", "b")
    measures = {"volume": 3000 + 100 * noise(12), "tensor_md": 9 + noise(12, 1)}
    study = with_pictures(Study(tmp_path, rows, measures, people(6)))
    for row in range(12):
        study.annotate(row, MetricStages={"volume": "anatomy", "tensor_md": "microstructure"})
    page = visitor.open(study.run().out / "qc.html")
    press(page, "l f r p p 2 f j r 2 f j f l p")
    assert "cannot pass" in page.inner_text("#message")
    press(page, "j f u")
    path = tmp_path / "exclude.tsv"
    assert [row[:4] for row in saved(page, path)] == [
        ["sub-01", "ses-a", "L", "n/a"],
        ["sub-01", "ses-b", "n/a", "diffusion"],
        ["sub-02", "ses-a", "R", "diffusion"],
        ["sub-02", "ses-b", "n/a", "n/a"],
    ]
    table = study.run("age", "--exclude", path).table("regions", "hemi != 'mean'")
    assert table.set_index(["metric", "hemi"]).n_visits.to_dict() == {
        ("volume", "L"): 10,
        ("volume", "R"): 11,
        ("tensor_md", "L"): 9,
        ("tensor_md", "R"): 9,
    }


def test_ratings_travel_and_know_when_the_results_have_changed(tmp_path, visitor):
    study = cohort(tmp_path).run(None, "--qc-only")
    page = visitor.open(study.out / "qc.html")
    press(page, "p f ?")
    with page.expect_download() as download:
        page.click("#export")
    download.value.save_as(tmp_path / "ratings.json")
    study.paths[0].write_text(study.paths[2].read_text())
    study.run(None, "--qc-only")
    page.evaluate("localStorage.clear()")
    page.reload()
    (tmp_path / "other.json").write_text(json.dumps({"ratings": {"sub-01": {"marks": 1}}}))
    for name, said in (("other", "not imported"), ("ratings", "ratings of 2")):
        page.set_input_files("#import", tmp_path / f"{name}.json")
        page.wait_for_selector(f"#message:has-text('{said}')")
    assert "have changed" in page.inner_text("#sub-01")
    assert "have changed" not in page.inner_text("#sub-02")
    page.select_option("#show", "failed")
    assert names(page) == ["sub-02"]


def test_the_doubtful_come_first_and_pictures_load_when_needed(tmp_path, visitor):
    volume = 3000 + 100 * noise(60)
    volume[30] += 1500
    study = with_pictures(Study(tmp_path, people(60), volume))
    limit = {"stage": "tractography", "code": "coarse-tracking", "text": "Too coarse."}
    motion = 0.4 + 0.1 * noise(60)
    motion[[20, 21]] = 1.1, 0.0
    for row in range(60):
        quality = {"diffusion": {"mean_framewise_displacement_mm": motion[row]}}
        flags = [{"stage": "anatomy", "hemi": "L", "text": MARKUP}] * (row == 40)
        study.annotate(row, Warnings=[limit], Quality=quality, Flags=flags)
    study.paths[50].unlink()
    (study.bids / "participants.tsv").unlink()
    with pytest.raises(InputError, match=r"participants\.tsv"):
        study.run()
    assert not (study.out / "group").exists()

    page = visitor.open(study.out / "qc.html")
    assert names(page)[:4] == ["sub-51", "sub-41", "sub-31", "sub-21"]
    assert page.locator(".who .tag.ok").count() == 56
    assert MARKUP in page.inner_text("#sub-41")
    assert "displacement is 1.10 mm, where the median is 0.40 mm" in page.inner_text("#sub-21")
    page.wait_for_selector("#sub-41 .strip img")
    last = names(page)[-1]
    assert not [url for url in visitor.requests if last in url]
    press(page, "/")
    page.keyboard.type(last)
    press(page, "Enter Enter")
    page.wait_for_selector(f"#{last} .large .flicker")
    page.wait_for_selector(f"#{last} .strip img")
    page.wait_for_function("() => [...document.images].every(image => image.naturalWidth)")


def test_a_scan_of_another_protocol_than_the_rest_stands_out(tmp_path, visitor):
    study = Study(tmp_path, people(12), noise(12))
    for row in range(12):
        text = f"The voxels of sub-{row}_T1w.nii are {3 if row == 7 else 2} mm."
        study.annotate(row, Warnings=[{"stage": "anatomy", "code": "coarse-anatomy", "text": text}])
    page = visitor.open(study.run(None, "--qc-only").out / "qc.html")
    assert names(page)[0] == "sub-08" and "Unlike most visits" in page.inner_text("#sub-08")
    assert page.locator(".who .tag.ok").count() == 11


def test_a_model_finds_whom_the_cohorts_spread_hides(tmp_path, visitor):
    table = people(40)
    volume = 9000 - 80 * table.age.to_numpy() + 20 * noise(40)
    volume[np.argmax(table.age == 71)] += 400
    name, study = table.participant_id[np.argmax(table.age == 71)], Study(tmp_path, table, volume)
    page = visitor.open(study.run(None, "--qc-only").out / "qc.html")
    assert page.locator(".who .tag.ok").count() == 40
    for options in ((), ("--reports-only",)):
        (study.out / "qc.html").unlink()
        study.run(None, *options)
        page.reload()
        assert names(page)[0] == name
        assert "SD above the model" in page.inner_text(f"#{name}")


def test_a_page_that_errs_or_calls_out_is_noticed(tmp_path, visitor):
    (path := tmp_path / "page.html").write_text("<script>missing()</script>")
    visitor.context.route("http://localhost/**", lambda route: route.fulfill(body=""))
    visitor.open(path).evaluate("fetch('http://localhost/x', {mode: 'no-cors'}).catch(() => {})")
    assert "missing is not defined" in visitor.faults[0]
    assert visitor.faults[-1] == "http://localhost/x"
    visitor.errors.clear()
    visitor.requests.clear()
