"""group.html, in a real browser."""

import json
import re

import numpy as np
import pytest
import statsmodels.formula.api as smf

from hippo_bids.simulate.cohort_tables import CohortPlan, write_cohort_derivatives
from tests.stats.studies import Study, noise, people

MARKUP = "=1+1 <b id=x>$\\frac{$ ../& </script>"


def column(page, table, name):
    headings = page.locator(f"#{table} th").all_inner_texts()
    return page.locator(f"#{table} td:nth-child({headings.index(name) + 1})").all_inner_texts()


def test_it_opens_on_the_finding_and_a_far_person_can_be_found(tmp_path, visitor):
    table = people(60).assign(y=lambda t: 6000 - 30 * t.age + 100 * noise(60))
    table.loc[36, "y"] -= 1300
    study = Study(tmp_path, people(60), {"volume CA1": table.y, "tensor_md": noise(60, 3)}).run()
    (study.out / "sub-37.html").write_text("report")
    page = visitor.open(study.run(None, "--reports-only").out / "group.html")
    fit = smf.ols("y ~ age + sex", table).fit()
    high, low = -fit.conf_int().loc["age"]
    assert page.inner_text(".card .sentence") == (
        f"Volume of CA1 is {-fit.params.age:.1f} mm³ lower (95% CI {low:.1f} to {high:.1f}) "
        "for each year of age."
    )
    assert page.locator(".card .details th").all_inner_texts() == ["Left", "Right"]
    box = page.locator(".card img").bounding_box()
    assert box["y"] + box["height"] < 768 and box["width"] > 400
    assert page.locator("#other-terms b").is_hidden()

    # The lowest dot of the picture is the person who was made small.
    circles = re.findall(r'cx="(\d+)" cy="(\d+)" r="\d+"><title>', study.figure("Volume_finding"))
    x, y = max(np.array(circles, float).tolist(), key=lambda place: place[1])
    page.mouse.move(box["x"] + x * box["width"] / 2410, box["y"] + y * box["width"] / 2410)
    assert page.inner_text(".card .ring") == "sub-37"
    with page.expect_popup() as popup:
        page.mouse.down()
        page.mouse.up()
    assert "sub-37.html" in popup.value.url
    page.locator(".far").scroll_into_view_if_needed()
    assert page.inner_text(".far .ring") == "sub-37"
    page.fill("#person", "12")
    page.wait_for_selector(".far .ring:has-text('sub-12')")


def test_the_whole_table_is_searched_filtered_and_sorted(tmp_path, visitor):
    table = people(30, site=list("ABCDE"))
    measures = {f"metric{i} CA{j}": noise(30, 3 * i + j) for i in range(8) for j in (1, 2, 3)}
    measures["metric7 CA2"] = table.age + noise(30)
    study = Study(tmp_path, table, measures).run("site + age", "--effect", "age")
    page, written = visitor.open(study.out / "group.html"), study.table("regions")
    assert page.inner_text("#regression [role=status]") == "15 of 72 rows"
    assert set(column(page, "regression", "label")) == {"age"}
    page.check("#regression [type=checkbox]")
    assert len(column(page, "regression", "t")) == sum(written.query("term == 'age'").p_fdr < 0.05)
    page.uncheck("#regression [type=checkbox]")
    page.select_option("#regression [name=term]", "Every term")
    assert page.inner_text("#regression [role=status]") == f"15 of {len(written)} rows"
    page.click("#regression th:has(:text-is('t'))  button")
    assert [float(t) for t in column(page, "regression", "t")] == pytest.approx(
        written.t.nsmallest(15).tolist(), rel=5e-3
    )
    page.fill("#regression [type=search]", "METRIC7 ca3 site")
    page.select_option("#regression [name=side]", "L")
    assert sorted(column(page, "regression", "label")) == [f"site[T.{site}]" for site in "BCDE"]


def test_names_and_levels_stay_text_and_every_figure_loads(tmp_path, visitor, hippo_bids):
    bids, out = tmp_path / "bids", tmp_path / "out"
    write_cohort_derivatives(bids, out, CohortPlan(people=12, metrics=2, rescanned=6, grid=(8, 5)))
    for path in out.rglob("*_stats.tsv"):
        path.write_text(re.sub("CA1|tensor_md", lambda _: MARKUP, path.read_text()))
    table = bids / "participants.tsv"
    table.write_text(table.read_text().replace("\tA\n", f"\t{MARKUP}\n"))
    hippo_bids(bids, out, "group", "--formula", "site + age")
    page = visitor.open(out / "group.html")
    page.evaluate("""() => {
      for (const fold of document.querySelectorAll("details")) fold.open = true;
      for (const image of document.images) image.loading = "eager";
    }""")
    page.wait_for_function("() => [...document.images].every(image => image.naturalWidth)")
    figures = json.loads((out / "group/log/group_record.json").read_text())["figures"]
    assert page.locator("img").count() == len(figures)
    kinds = {"finding", "scatter", "heatmap", "boxes", "unfolded", "lamellae", "agreement"}
    assert kinds < {figure["section"] for figure in figures}
    assert MARKUP in column(page, "regression", "region")
    assert f"B - {MARKUP}" in page.inner_text(".card")
    assert page.locator("#x").count() == 0
    assert visitor.open(out / "qc.html").locator(".visit").count() == 18


def test_the_page_is_rebuilt_from_the_record_of_the_first_release(tmp_path, visitor):
    table = people(20)
    study = Study(tmp_path, table, 6000 - 30 * table.age + 10 * noise(20)).run()
    path, regression = study.out / "group/log/group_record.json", study.table("regions")
    record = json.loads(path.read_text())
    old = {key: record[key] for key in ("metadata", "assumptions", "files")} | {"format_version": 1}
    del old["metadata"]["MetricWarnings"]
    old["model"] = {
        k: record["model"][k] for k in ("people", "visits", "terms", "effect", "covariates")
    }
    old["tables"] = {k: record["tables"][k] for k in ("regions", "quality", "exclusions")}
    old["figures"] = [
        {key: figure[key] for key in ("section", "title", "suffix", "path")}
        for figure in record["figures"]
        if figure["section"] != "finding"
    ]
    path.write_text(json.dumps(old))
    regression.loc[:, :"family"].to_csv(
        study.out / old["tables"]["regions"]["path"], sep="\t", index=False, na_rep="n/a"
    )
    page = visitor.open(study.run(None, "--reports-only").out / "group.html")
    assert re.match(
        r"Volume of the hippocampus is \d\d\.\d mm³ lower", page.inner_text(".sentence")
    )
    assert page.locator(".card img").evaluate("image => image.naturalWidth") > 0
