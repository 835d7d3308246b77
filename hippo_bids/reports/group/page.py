"""The group's page, built from its record, tables and figures alone."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from hippo_bids.core.errors import InputError
from hippo_bids.core.regions import WHOLE
from hippo_bids.io.derivatives.group_outputs import Analysis, chart_name, read_group_record
from hippo_bids.io.derivatives.names import report_name
from hippo_bids.io.formats.atomic import write_text
from hippo_bids.io.formats.tsv import MISSING
from hippo_bids.reports.group import findings
from hippo_bids.reports.group.findings import MEASURE, Effect
from hippo_bids.reports.group.plots import ALPHA, place_title
from hippo_bids.reports.group.tables import page_table, read_frame
from hippo_bids.reports.html import data_uri, link, render
from hippo_bids.reports.words import SIDES, counted, metric_label, metric_title

_OPEN_FINDINGS, _MOST_CONTRASTS, _MOST_EMBEDDED_BYTES = 6, 15, 150_000
_CELL = [*MEASURE, "hemi"]
_EFFECT = ("n", "estimate", "ci_low", "ci_high", "unit", "t", "r_partial", "d", "p_fdr")
_OVERALL = ("n", "f", "df_term", "df", "p_fdr")
_QUALITY = (
    *("participant_id", "session_id", "status", "left_out", "lowest_coverage"),
    *("farthest_measure", "farthest_z", "label_source", "notes"),
)
_MENUS = ("label", "term", "metric", "region", "hemi")
_SIDE_PHRASES = {
    "L": "on the left",
    "R": "on the right",
    "ipsi": "ipsilateral",
    "contra": "contralateral",
}
_CORE_CAVEAT = (
    "The effect is absent from the region's core, and may be due to partial volume with CSF or "
    "white matter."
)
_NO_ROWS = pd.DataFrame(
    columns=[*_CELL, "term", "label", "p", "p_fdr", "df_term", "outcome", "contrast", "note"]
)


def _significant(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows.p_fdr < ALPHA].sort_values("p", kind="stable")


def _by(rows: pd.DataFrame, column: str) -> dict[Any, pd.DataFrame]:
    return dict(iter(rows.groupby(column, sort=False)))


def _cell(row: Any) -> list[str]:
    return [getattr(row, key) for key in _CELL]


class _Results:
    """A run's record with its tables and figures. Earlier releases' lack some of the entries."""

    def __init__(self, root: Path, record: Mapping[str, Any]) -> None:
        self.root, self.record, self.model = root, record, record["model"]
        self.caveats = record["metadata"].get("MetricWarnings", {})
        self._tables: dict[str, pd.DataFrame] = {}
        self.figures: dict[str, list[dict[str, Any]]] = {}
        for figure in record["figures"]:
            with (root / figure["path"]).open(encoding="utf-8") as stream:
                box = re.search(r'viewBox="0 0 ([\d.]+) ([\d.]+)"', stream.read(1000))
            entry = {"caption": figure["title"], "is_found": False, "cell": None, **figure}
            entry |= {"source": link(figure["path"]), "size": box.groups() if box else None}
            self.figures.setdefault(figure["section"], []).append(entry)

    def rows(self, name: str) -> pd.DataFrame:
        if name not in self._tables and (entry := self.record["tables"].get(name)):
            self._tables[name] = read_frame(self.root / entry["path"])
        return self._tables.get(name, _NO_ROWS)

    def label(self, term: str) -> str:
        return self.model.get("labels", {}).get(term, term)

    def summary(self, title: str, rows: pd.DataFrame) -> dict[str, Any]:
        """How many of one term's tests are findings, and a table of those."""
        tested = rows[rows.p.notna()]
        leading, found = tested[findings.is_leading(tested)], _significant(tested)
        sides = [side for side in tested.hemi.unique() if side in _SIDE_PHRASES]
        return {
            "title": title,
            "tested": len(leading),
            "found": int((leading.p_fdr < ALPHA).sum()),
            "by_side": [f"{(found.hemi == side).sum()} {_SIDE_PHRASES[side]}" for side in sides],
            "table": page_table(found, (*_CELL, *(_OVERALL if "f" in rows else _EFFECT)), _MENUS),
            "caveats": {m: self.caveats[m] for m in found.metric.unique() if m in self.caveats},
        }

    def figure_of(self, row: Any, is_embedded: bool) -> dict[str, Any] | None:
        """The finding's own figure, or else that of all its metric's regions."""
        own = [f for f in self.figures.get("finding", ()) if f["cell"] == _cell(row)]
        label = metric_label(row.metric, row.acq)
        own += [f for f in self.figures.get("scatter", ()) if f["title"] == label]
        if not own:
            return None
        path = self.root / own[0]["path"]
        if is_embedded and path.stat().st_size < _MOST_EMBEDDED_BYTES:
            return own[0] | {"source": data_uri(path.read_bytes(), "image/svg+xml")}
        return own[0]


def _cards(results: _Results, tests: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """One summary card for each metric that has a finding."""
    effect, tests = Effect.of(results.model), tests[tests.p.notna()]
    contrasts = results.rows("contrasts")
    contrasts = contrasts[(contrasts.term == effect.term) & contrasts.p.notna()]
    found = _significant(findings.shown_tests(tests))
    doubtful = set(map(tuple, results.record.get("not_in_core", ())))
    for place, row in enumerate(findings.headlines(tests).itertuples()):
        sides, pairs = (t[(t[MEASURE] == _cell(row)[:3]).all(axis=1)] for t in (tests, contrasts))
        details = [
            (SIDES[s.hemi].capitalize(), s) for s in sides.itertuples() if s.Index != row.Index
        ]
        if len(pairs := pairs[pairs.hemi == row.hemi]) > 1:
            details += [(pair.contrast, pair) for pair in pairs[:_MOST_CONTRASTS].itertuples()]
        others = found[(found.metric == row.metric) & (found.acq == row.acq)]
        in_core = [_CORE_CAVEAT] * (tuple(_cell(row)) in doubtful)
        yield {
            "title": metric_title(row.metric, row.acq),
            "metric": metric_label(row.metric, row.acq),
            "is_found": row.p_fdr < ALPHA,
            "sentence": effect.sentence(row),
            "statistics": findings.statistics_text(row),
            "details": [(name, findings.brief_text(own)) for name, own in details],
            "caveats": [*results.caveats.get(row.metric, ()), *in_core],
            "others": [
                {
                    "place": place_title(other.region, other.hemi),
                    "sentence": effect.sentence(other),
                    "statistics": findings.statistics_text(other),
                    "caveat": _CORE_CAVEAT * (tuple(_cell(other)) in doubtful),
                }
                for other in others.itertuples()
                if other.Index != row.Index
            ],
            "figure": results.figure_of(row, place < _OPEN_FINDINGS),
        }


def _tests(results: _Results) -> dict[str, Any]:
    model, regression, anova = results.model, results.rows("regions"), results.rows("anova")
    effect, leading = model["effect"], model.get("effect_term")
    factors, terms = _by(anova[anova.df_term > 1], "term"), _by(regression, "term")
    main, cards = None, []
    if leading in factors:
        units = regression[[*_CELL, "unit"]].drop_duplicates()
        title, tests = leading, factors.pop(leading).merge(units, how="left")
    else:
        title, tests = findings.effect_title(Effect.of(model).parts), terms.pop(effect, _NO_ROWS)
    if tests.p.notna().any():
        main, cards = results.summary(title, tests), list(_cards(results, tests))

    outcomes = _by(results.rows("outcome"), "outcome")
    asked = [results.summary(f"{name} as the outcome", own) for name, own in outcomes.items()]
    further = []
    for term, rows in _by(results.rows("contrasts"), "term").items():
        by_name = list(_by(rows, "contrast").items())
        if term == "contrast":
            asked += [results.summary(*item) for item in by_name]
        elif (term == leading or ":" in term) and len(by_name) > 1:
            further += [results.summary(*item) for item in by_name[:_MOST_CONTRASTS]]
    paired = results.rows("sides")
    sides = [
        results.summary(f"{hemi.replace('-', ' minus ')}, {label}", own)
        for hemi, both in _by(paired[paired.term.isin(["mean", effect])], "hemi").items()
        for label, own in _by(both, "label").items()
    ]
    name = "label" if "label" in regression else "term"
    columns = (name, *_CELL, *_EFFECT, "p", "model", "note")
    chosen = {name: results.label(effect)}
    means = results.rows("adjusted")
    means = means[means.term.isin((leading or "").split(":"))]
    return {
        "main": main,
        "main_term": results.label(effect) if "f" not in tests else title,
        "cards": cards,
        "open_cards": _OPEN_FINDINGS,
        "asked": asked,
        "contrasts": further,
        "side_findings": sides,
        "other_findings": [
            *(results.summary(f"{term}, overall", own) for term, own in factors.items()),
            *(results.summary(results.label(term), own) for term, own in terms.items()),
        ],
        "regression": page_table(regression, columns, _MENUS, len(regression), **chosen),
        "means": page_table(
            means, (*_CELL, "term", "level", "n", "estimate", "ci_low", "ci_high", "unit"), _MENUS
        ),
        "unfitted": int((regression.note != MISSING).sum()),
    }


def _centiles(record: Mapping[str, Any], analysis: Analysis) -> dict[str, Any] | None:
    if not (facts := record.get("centiles")):
        return None
    people = sorted(facts["people"], key=lambda person: -abs(person["z"]))
    rows = [(f"sub-{p['subject']}", p["measure"], p["z"]) for p in people]
    table = page_table(pd.DataFrame(rows, columns=["chart", "most extreme measure", "z"]))
    charts = {
        f"sub-{p['subject']}": link(analysis.folder / chart_name(p["subject"])) for p in people
    }
    return {**facts, "table": table, "charts": charts}


def _far(results: _Results) -> list[dict[str, Any]]:
    figures = {figure["visit"]: figure for figure in results.figures.get("far", ())}
    people: Sequence[dict[str, Any]] = results.record.get("review", {}).get("far", ())
    return [
        item | {"figure": figures[item["visit"]]} for item in people if item["visit"] in figures
    ]


def _visits(results: _Results, output_dir: Path) -> dict[str, Any]:
    quality, exclusions = results.rows("quality"), results.rows("exclusions")
    removed = exclusions[~exclusions.reason.isin(["not measured", "no map"])]
    has_passed = quality.status.isin(["ok", "warning"])
    pages = {name: report_name(name[4:]) for name in quality.participant_id}
    return {
        "quality": page_table(
            pd.concat([quality[~has_passed], quality[has_passed]]),
            _QUALITY,
            ["status"],
        ),
        "troubled": int((~has_passed).sum()),
        "exclusions": page_table(exclusions, filters=["metric"]),
        "excluded": len(removed[["participant_id", "session_id"]].drop_duplicates()),
        "links": {name: link(page) for name, page in pages.items() if (output_dir / page).exists()},
    }


def _context(results: _Results, output_dir: Path, analysis: Analysis) -> dict[str, Any]:
    record, rows = results.record, results.rows
    peaks, reliability = rows("peaks"), rows("reliability")
    hits = peaks[(peaks.filter(like="below_") > 0).any(axis=1)]
    whole = reliability[(reliability.region == WHOLE) | (reliability.hemi == MISSING)]
    agreement = ("other_acq", "n", "cv_percent", "icc", "icc_low", "icc_high", "bias", "unit")
    between = ("between", *_CELL, "other_acq", "other_region", "other_hemi", "z", "p_fdr")
    options = record["metadata"]["Parameters"]
    return {
        "model": {"formula": options["formula"]} | record["model"],
        "options": options,
        "warnings": record["metadata"]["Warnings"],
        "assumptions": record["assumptions"],
        "files": record["tables"],
        "figures": results.figures,
        "names": record.get("visits", []),
        "review": link(analysis.review),
        **_tests(results),
        **_visits(results, output_dir),
        "far": _far(results),
        "connectivity_caveats": results.caveats.get("node_strength", ()),
        "demographics": page_table(rows("demographics")),
        "centiles": _centiles(record, analysis),
        "quadratic": page_table(
            _significant(rows("quadratic")), (*_CELL, "n", "estimate", "t", "chi2", "p_fdr"), _MENUS
        ),
        "slopes": page_table(_significant(rows("slopes")), between, ("between", "metric"), 5000),
        "maps_tested": len(peaks),
        "peaks": page_table(
            hits, [n for n in hits if n != "r"], ("space", *_MENUS), term=results.model["effect"]
        ),
        "reliability": page_table(whole, ("comparison", *_CELL, *agreement), _MENUS),
    }


def write_group_report(root: Path, output_dir: Path, analysis: Analysis) -> None:
    """Write the page into ``root``, which holds the group's files, to be read in ``output_dir``."""
    record = read_group_record(root, analysis)
    try:
        context = _context(_Results(root, record), output_dir, analysis)
    except (FileNotFoundError, KeyError, ValueError, AttributeError) as error:
        cause = f"the group's files are incomplete or were changed ({error})"
        raise InputError(root, cause, "Run the group level without --reports-only") from error
    page = render("group.html", link=link, counted=counted, **context)
    write_text(root / analysis.report, page)
