"""Ranking visits for inspection, with reasons. This needs no covariates and no model."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from hippo_bids.core.cohort import Cohort, StageNote, VisitFacts
from hippo_bids.core.doubts import Doubt
from hippo_bids.core.notes import is_protocol_limit
from hippo_bids.core.quality_measures import USUAL_SEGMENTER, describe_measure
from hippo_bids.core.regions import WHOLE
from hippo_bids.core.visit_id import VisitId
from hippo_bids.stats.cells import CELL, cell_title
from hippo_bids.stats.outliers import far_from_model, robust_residuals
from hippo_bids.stats.screening import method_of

# Weights are on the scale of a quality measure's z, which counts up to the limit below.
_ERROR, _FLAG, _RARE_WARNING, _MOST_Z = 1000.0, 100.0, 6.0, 40.0
# An outlying result may reflect true anatomy, so it has a lower weight.
_VALUE_WEIGHT_PER_Z = 0.75
_FURTHER_DOUBTS_WEIGHT = 0.25
NOTABLE = 3.5
_FEWEST_VISITS, _FEW = 8, 0.2


def _kind(note: StageNote) -> tuple[str, str]:
    return note.stage, note.code or note.text


def _wording(note: StageNote) -> str:
    """A note's text without file names, which for a protocol limit identifies the protocol."""
    return re.sub(r"sub-\S+", "", note.text)


def _from_notes(visits: Sequence[VisitFacts]) -> Iterator[tuple[int, Doubt]]:
    """The doubts that arise from notes. The more visits share a warning, the lower its weight.

    A protocol limit counts only if few visits have it, or if its wording differs from most.
    """
    counts = Counter(kind for visit in visits for kind in set(map(_kind, visit.notes)))
    wordings: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for visit in visits:
        for kind, wording in {(_kind(n), _wording(n)) for n in visit.notes if is_protocol_limit(n)}:
            wordings[kind][wording] += 1
    for row, visit in enumerate(visits):
        for note in visit.notes:
            count, own = counts[_kind(note)], wordings[_kind(note)]
            if own and max(own.values()) > (1 - _FEW) * len(visits):
                count = own[_wording(note)]
            share = (count - 1) / max(len(visits) - 1, 1)
            about = (note.text, note.stage, note.hemi)
            if note.level == "error":
                yield row, Doubt("error", _ERROR, *about)
            elif note.level == "flag":
                yield row, Doubt("flag", _FLAG, *about)
            elif is_protocol_limit(note):
                if share < _FEW and len(visits) >= _FEWEST_VISITS:
                    yield row, Doubt("limit", _RARE_WARNING * (1 - share), *about)
            elif note.level == "warning":
                yield row, Doubt("warning", _RARE_WARNING * (1 - share), *about)


def _from_quality(visits: Sequence[VisitFacts]) -> Iterator[tuple[int, Doubt]]:
    """Robust z-scores in the direction of poor quality, computed for each segmenter separately."""
    columns: dict[tuple[str, str, str | None], dict[int, float]] = {}
    for row, visit in enumerate(visits):
        for stage, numbers in visit.quality.items():
            segmenter = method_of(visit)["segmenter"] if stage == "anatomy" else None
            for key, value in numbers.items():
                if isinstance(value, int | float):
                    columns.setdefault((stage, key, segmenter), {})[row] = value
    for (stage, key, segmenter), column in columns.items():
        measure, _, hemi = describe_measure(stage, key)
        if not measure.worse:
            continue
        values = np.array(list(column.values()), float)
        if len(values) >= _FEWEST_VISITS:
            typical = float(np.median(values))
            spread = max(1.4826 * np.median(np.abs(values - typical)), measure.least_spread)
            scores = measure.worse * (values - typical) / spread
        else:
            has_range = segmenter in (None, USUAL_SEGMENTER)
            unusual = [has_range and measure.is_unusual(value) for value in values]
            typical, scores = np.nan, NOTABLE * np.array(unusual)
        for row, value, z in zip(column, values.tolist(), scores.tolist(), strict=True):
            if z > 1:
                yield row, Doubt("quality", min(z, _MOST_Z), key, stage, hemi, value, typical, z)


def _from_values(cohort: Cohort) -> Iterator[tuple[int, Doubt]]:
    """Each visit's most extreme result relative to the other visits, if it is an outlier.

    The threshold allows for the hundreds of results, and is lower for the intracranial and whole
    hippocampal volumes.
    """
    if len(cohort.visits) < _FEWEST_VISITS:
        return
    found = robust_residuals(np.ones((len(cohort.visits), 1)), cohort.values)
    metric, region = cohort.cells.metric, cohort.cells.region
    is_main = ((metric == "icv") | ((metric == "volume") & (region == WHOLE))).to_numpy()
    is_far = far_from_model(found.z, found.df) | (is_main & (np.abs(found.z) > NOTABLE))
    far = np.where(is_far, np.abs(found.z), 0)
    cells = cohort.cells[CELL].to_numpy(str)
    for row in np.flatnonzero(far.any(axis=1)).tolist():
        z = float(found.z[row, (place := far[row].argmax())])
        weight = _VALUE_WEIGHT_PER_Z * min(abs(z), _MOST_Z)
        yield row, Doubt("value", weight, cell_title(*cells[place]), z=z)


def _from_model(farthest: pd.DataFrame) -> Iterator[tuple[str, Doubt]]:
    for name, measure, z in farthest[["visit", "measure", "z"]].itertuples(False):
        yield name, Doubt("model", _VALUE_WEIGHT_PER_Z * min(abs(z), _MOST_Z), measure, z=z)


def _score(doubts: Sequence[Doubt]) -> float:
    """Combine the weights so that many minor doubts do not outweigh a serious one."""
    weights = [doubt.weight for doubt in doubts[:4]]
    return weights[0] + _FURTHER_DOUBTS_WEIGHT * sum(weights[1:]) if weights else 0.0


def rank_visits(
    cohort: Cohort, far: Sequence[Mapping[str, object]] = ()
) -> dict[VisitId, list[Doubt]]:
    """Every visit with its doubts. Both are sorted with the most serious first.

    ``far`` has the ``visit``, ``measure`` and ``z`` of those that lie far from a model.
    """
    visits = cohort.visits
    doubts: dict[VisitId, list[Doubt]] = {visit.id: [] for visit in visits}
    by_model = dict(_from_model(pd.DataFrame(far, columns=["visit", "measure", "z"])))
    for row, doubt in (*_from_notes(visits), *_from_quality(visits), *_from_values(cohort)):
        if doubt.kind != "value" or str(visits[row].id) not in by_model:
            doubts[visits[row].id].append(doubt)
    for visit, own in doubts.items():
        own += filter(None, [by_model.get(str(visit))])
        own.sort(key=lambda doubt: -doubt.weight)
    doubts |= {visit: [Doubt("error", _ERROR, why)] for visit, why in cohort.unfinished.items()}
    return dict(sorted(doubts.items(), key=lambda item: -_score(item[1])))


def notable_doubts(doubts: Sequence[Doubt]) -> list[Doubt]:
    """Every note, and the measures that stand out."""
    return [doubt for doubt in doubts if doubt.kind != "quality" or doubt.weight >= NOTABLE]
