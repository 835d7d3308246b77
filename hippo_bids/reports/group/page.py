"""The group's page, built from its record, tables and figures alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from hippo_bids.core.errors import InputError
from hippo_bids.core.regions import WHOLE
from hippo_bids.io.derivatives.group_outputs import Analysis, chart_name, read_group_record
from hippo_bids.io.derivatives.names import report_name
from hippo_bids.io.formats.atomic import write_text
from hippo_bids.io.formats.text import parse_number
from hippo_bids.io.formats.tsv import MISSING, read_tsv
from hippo_bids.reports.group.plots import ALPHA
from hippo_bids.reports.html import data_uri, render

_MOST_FINDINGS = 15
_MOST_ROWS = 5000
_TEXT_COLUMNS = {"participant_id", "session_id", "metric", "region", "acq", "other_acq", "unit"}
_TEXT_COLUMNS |= {"term", "label", "level", "variable", "group"}
_MEASURE = ("metric", "acq", "region")
_CELL = (*_MEASURE, "hemi")
_EFFECT = ("n", "estimate", "ci_low", "ci_high", "unit", "t", "r_partial", "d", "p_fdr")
_OVERALL = ("n", "f", "df_term", "df", "p_fdr")
_SIDE_PHRASES = {
    "L": "on the left",
    "R": "on the right",
    "ipsi": "ipsilateral",
    "contra": "contralateral",
}
_Rows = list[dict[str, str]]


def _cell(column: str, text: str) -> tuple[str, bool]:
    """What to show, and whether it is a number."""
    number = None if column in _TEXT_COLUMNS else parse_number(text)
    if number is None:
        return text, False
    return f"{number:.0f}" if abs(number) >= 1000 else f"{number:.3g}", True


def _table(rows: _Rows, columns: Sequence[str] = (), most: int = _MOST_ROWS) -> dict[str, Any]:
    """Columns that nobody has a value in are not shown."""
    names = columns or (rows[0] if rows else ())
    shown = [name for name in names if any(row.get(name, MISSING) != MISSING for row in rows)]
    return {
        "columns": shown,
        "rows": [[_cell(name, row[name]) for name in shown] for row in rows[:most]],
        "omitted": max(0, len(rows) - most),
    }


def _significant(rows: _Rows, column: str = "p_fdr") -> _Rows:
    found = [row for row in rows if row[column] != MISSING and float(row[column]) < ALPHA]
    return sorted(found, key=lambda row: float(row.get("p", row[column])))


def _leading(rows: _Rows, keys: Sequence[str]) -> _Rows:
    """The mean of both sides where there is one; otherwise the sides themselves."""
    has_mean = {tuple(row[key] for key in keys) for row in rows if row["hemi"] == "mean"}
    return [r for r in rows if r["hemi"] == "mean" or tuple(r[k] for k in keys) not in has_mean]


def _findings(rows: _Rows, columns: Sequence[str], caveats: Mapping[str, Any]) -> dict[str, Any]:
    """Every finding or, of many, the strongest and the strongest that only one side has."""
    tested = [row for row in rows if row["p"] != MISSING]
    leading, found = _leading(tested, _MEASURE), _significant(tested)
    first = _significant(leading)
    seen = {tuple(row[key] for key in _MEASURE) for row in first}
    sided = [row for row in found if tuple(row[key] for key in _MEASURE) not in seen]
    shown = (
        found if len(found) <= _MOST_FINDINGS else first[:_MOST_FINDINGS] + sided[:_MOST_FINDINGS]
    )
    sides = dict.fromkeys(row["hemi"] for row in tested if row["hemi"] in _SIDE_PHRASES)
    return {
        "tested": len(leading),
        "found": len(first),
        "by_side": [f"{sum(r['hemi'] == s for r in found)} {_SIDE_PHRASES[s]}" for s in sides],
        "omitted": len(found) - len(shown),
        "table": _table(shown, (*_CELL, *columns)),
        "caveats": {r["metric"]: caveats[r["metric"]] for r in found if r["metric"] in caveats},
    }


def _by(rows: _Rows, column: str) -> dict[str, _Rows]:
    groups: dict[str, _Rows] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def _tests(record: Mapping[str, Any], rows: Callable[[str], _Rows]) -> dict[str, Any]:
    """Records of earlier releases lack some of the entries."""
    model, caveats = record["model"], record["metadata"].get("MetricWarnings", {})
    regression, labels, effect = rows("regions"), model.get("labels", {}), model["effect"]
    by_term, leading = _by(regression, "term"), model.get("effect_term")

    def titled(title: str, own: _Rows, columns: Sequence[str] = _EFFECT) -> dict[str, Any]:
        return {"title": title, **_findings(own, columns, caveats)}

    factors = _by([row for row in rows("anova") if row["df_term"] != "1"], "term")
    overall = {term: titled(f"{term}, overall", own, _OVERALL) for term, own in factors.items()}
    terms = {term: titled(labels.get(term, term), own) for term, own in by_term.items()}
    findings = [
        items.pop(key) for items, key in ((overall, leading), (terms, effect)) if key in items
    ]
    findings += [
        titled(f"{k} as the outcome", v) for k, v in _by(rows("outcome"), "outcome").items()
    ]
    contrasts = _by(rows("contrasts"), "term")
    for term in (term for term in contrasts if term in (leading, "contrast") or ":" in term):
        if len(by_name := _by(contrasts[term], "contrast")) > 1 or term == "contrast":
            findings += [titled(name, own) for name, own in list(by_name.items())[:_MOST_FINDINGS]]
    paired = [row for row in rows("sides") if row["term"] in ("mean", effect)]
    sides = [
        titled(f"{hemi.replace('-', ' less ')}, {label}", own)
        for hemi, both in _by(paired, "hemi").items()
        for label, own in _by(both, "label").items()
    ]
    columns = (*_CELL, "label" if labels else "term", *_EFFECT, "p", "model", "note")
    others = [row for row in regression if row["term"] != effect]
    means = [row for row in rows("adjusted") if row["term"] in (leading or "").split(":")]
    return {
        "findings": findings,
        "side_findings": sides,
        "other_findings": [*overall.values(), *terms.values()],
        "regression": _table(by_term.get(effect, []), columns, most=len(regression)),
        "other_terms": _table(others, columns),
        "means": _table(
            means, (*_CELL, "term", "level", "n", "estimate", "ci_low", "ci_high", "unit")
        ),
        "unfitted": sum(row["note"] != MISSING for row in regression),
    }


def _centiles(record: Mapping[str, Any], analysis: Analysis) -> dict[str, Any] | None:
    if not (facts := record.get("centiles")):
        return None
    people = sorted(facts["people"], key=lambda person: -abs(person["z"]))
    rows = [
        {"chart": f"sub-{p['subject']}", "most extreme measure": p["measure"], "z": str(p["z"])}
        for p in people
    ]
    charts = {
        f"sub-{p['subject']}": quote((analysis.folder / chart_name(p["subject"])).as_posix())
        for p in people
    }
    return {**facts, "table": _table(rows), "charts": charts}


def _context(
    record: Mapping[str, Any], root: Path, output_dir: Path, analysis: Analysis
) -> dict[str, Any]:
    def rows(name: str) -> _Rows:
        entry = record["tables"].get(name)
        return read_tsv(root / entry["path"]) if entry else []

    figures: dict[str, list[dict[str, str]]] = {}
    for figure in record["figures"]:
        uri = data_uri((root / figure["path"]).read_bytes(), "image/svg+xml")
        figures.setdefault(figure["section"], []).append(figure | {"uri": uri})
    quality, exclusions, peaks = rows("quality"), rows("exclusions"), rows("peaks")
    quality.sort(key=lambda row: row["status"] in ("ok", "warning"))
    counts = ("below_fdr", "below_fwe", "below_tfce")
    hits = [row for row in peaks if any(row.get(key, "0") not in ("0", MISSING) for key in counts)]
    hits.sort(key=lambda row: row["term"] != record["model"]["effect"])
    whole = [row for row in rows("reliability") if row["region"] == WHOLE or row["hemi"] == MISSING]
    agreement = ("other_acq", "n", "cv_percent", "icc", "icc_low", "icc_high", "bias", "unit")
    pages = {row["participant_id"]: report_name(row["participant_id"][4:]) for row in quality}
    bent, slopes = _significant(rows("quadratic")), _significant(rows("slopes"))
    options = record["metadata"]["Parameters"]
    return {
        "model": {"formula": options["formula"]} | record["model"],
        "options": options,
        "warnings": record["metadata"]["Warnings"],
        "assumptions": record["assumptions"],
        "files": record["tables"],
        "figures": figures,
        **_tests(record, rows),
        "demographics": _table(rows("demographics")),
        "centiles": _centiles(record, analysis),
        "quadratic": _table(bent, (*_CELL, "n", "estimate", "t", "chi2", "p_fdr")),
        "slopes": _table(
            slopes, ("between", *_CELL, "other_acq", "other_region", "other_hemi", "z", "p_fdr")
        ),
        "maps_tested": len(peaks),
        "peaks": _table(hits, [name for name in (hits[0] if hits else ()) if name != "r"]),
        "reliability": _table(whole, ("comparison", *_CELL, *agreement)),
        "quality": _table(quality),
        "troubled": sum(row["status"] not in ("ok", "warning") for row in quality),
        "exclusions": _table(exclusions),
        "excluded": len({(row["participant_id"], row["session_id"]) for row in exclusions}),
        "links": {
            name: quote(page.name) for name, page in pages.items() if (output_dir / page).exists()
        },
    }


def write_group_report(root: Path, output_dir: Path, analysis: Analysis) -> None:
    """Write the page into ``root``, which holds the group's files, to be read in ``output_dir``."""
    record = read_group_record(root, analysis)
    try:
        context = _context(record, root, output_dir, analysis)
    except (FileNotFoundError, KeyError, ValueError) as error:
        cause = f"the group's files are incomplete or were changed ({error})"
        raise InputError(root, cause, "Run the group level without --reports-only") from error
    write_text(root / analysis.report, render("group.html", **context))
