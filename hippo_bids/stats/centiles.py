"""Each visit's centiles against a reference, fitted to the cohort or saved from another."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hippo_bids.core.image import Array
from hippo_bids.core.regions import WHOLE
from hippo_bids.core.text import listing
from hippo_bids.stats.cells import CELL, NONE, is_size
from hippo_bids.stats.norms import Norms, values_at, z_scores
from hippo_bids.stats.reference import ReferenceDesign, Scorer, design_reference, find_members
from hippo_bids.stats.sample import Sample
from hippo_bids.stats.screening import method_of, visit_columns

CHARTED_CENTILES = (5, 50, 95)
_KINDS = ("sizes", "others")
_FOLDS = 10
_CURVE_POINTS = 25
_UNSCORABLE = (
    "too few comparable members of the reference group have this measure, or it never varies"
)


def kind_of(metric: str, unit: str) -> str:
    """Size metrics have their own design, which may include icv."""
    return _KINDS[not is_size(metric, unit)]


def norms_from_data(data: Mapping[str, Any], scorer: Scorer, count: int) -> Norms:
    """Raises ValueError unless they are the norms of ``count`` measures in this design."""
    arrays = {field.name: np.array(data[field.name], float) for field in fields(Norms)}
    p, q = scorer.placement.rows.mean.shape[1], scorer.placement.rows.spread.shape[1]
    k = len(arrays["information"])
    shapes = [
        (count, p),
        (count, q),
        (count,),
        (count, 5),
        (count,),
        (count,),
        (k, p, p),
        (k, q, q),
    ]
    if [array.shape for array in arrays.values()] != shapes:
        raise ValueError("its arrays do not fit its design, or these maps")
    is_valid = (np.diff(arrays["quantiles"]) > 0).all() and (arrays["site_sd"] > 0).all()
    is_valid &= all(np.isfinite(array).all() for array in arrays.values())
    if not is_valid or not np.isin(arrays["pattern"], np.arange(k)).all():
        raise ValueError("it holds impossible numbers")
    return Norms(**arrays | {"pattern": arrays["pattern"].astype(int)})


def _methods(sample: Sample, rows: Array) -> dict[str, list[str]]:
    visits = compress(sample.cohort.visits, rows)
    table = pd.DataFrame([{"label_source": v.label_source, **method_of(v)} for v in visits])
    return {str(name): sorted(set(values.dropna())) for name, values in table.items()}


@dataclass(frozen=True, eq=False)
class Reference:
    """For each kind of metric its scorer, and the ``norms`` of its regional ``cells``.

    ``methods`` says how the reference's people were segmented.
    """

    name: str
    scorers: Mapping[str, Scorer]
    cells: Mapping[str, pd.DataFrame]
    norms: Mapping[str, Norms]
    methods: Mapping[str, list[str]]

    @classmethod
    def fit(cls, sample: Sample, name: str, level: str) -> Reference:
        column, members = find_members(sample.predictors, name, level)
        data, scorers, cells, norms = sample.chosen, {}, {}, {}
        kinds = np.array(list(map(kind_of, data.cells.metric, data.cells.unit)), str)
        for kind, model in zip(_KINDS, (sample.models.full, sample.models.other), strict=True):
            design, fitted = design_reference(model.formula, sample.predictors, column, members)
            scorers[kind] = scorer = Scorer.of(design, sample.predictors, fitted)
            is_predictor = (data.cells.metric == "icv") & ("icv" in sample.models.full.design.table)
            if (places := np.flatnonzero((kinds == kind) & ~is_predictor)).size:
                cells[kind] = data.cells.iloc[places].reset_index(drop=True)
                norms[kind] = scorer.fit(data.values[np.ix_(scorer.placement.scored, places)])
        return cls(f"{column} = {level}", scorers, cells, norms, _methods(sample, fitted))

    def as_data(self) -> dict[str, Any]:
        return {
            "Reference": self.name,
            "Methods": self.methods,
            "Designs": {kind: scorer.design.as_data() for kind, scorer in self.scorers.items()},
            "Measures": {kind: cells.to_dict("list") for kind, cells in self.cells.items()},
            "Norms": {kind: vars(norms) for kind, norms in self.norms.items()},
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any], sample: Sample) -> Reference:
        designs = {kind: ReferenceDesign.from_data(data["Designs"][kind]) for kind in _KINDS}
        scorers = {kind: Scorer.of(d, sample.predictors, None) for kind, d in designs.items()}
        cells = {
            k: pd.DataFrame(c)[[*CELL, "unit"]].astype(str) for k, c in data["Measures"].items()
        }
        norms = {k: norms_from_data(data["Norms"][k], scorers[k], len(cells[k])) for k in cells}
        methods = {str(name): list(map(str, seen)) for name, seen in data["Methods"].items()}
        return cls(str(data["Reference"]), scorers, cells, norms, methods)

    def warnings(self, sample: Sample) -> Iterator[str]:
        everyone = sample.data.has_values
        for name, seen in _methods(sample, everyone).items():
            if self.methods.get(name) and (new := sorted(set(seen) - set(self.methods[name]))):
                yield (
                    f"The reference's {name} is {listing(self.methods[name])}, but some here have "
                    f"{listing(new)}. Their centiles may show only that difference."
                )
        unscored = {
            str(sample.cohort.visits[row].id): scorer.placement.notes[row]
            for scorer in self.scorers.values()
            for row in np.flatnonzero(everyone & ~scorer.placement.scored).tolist()
        }
        if unscored:
            yield f"Without centiles: {listing([f'{v} ({why})' for v, why in unscored.items()])}."


@dataclass(frozen=True, eq=False)
class AgeChart:
    """The ``curves`` (centiles, ages) of one ``cell`` for people like one of the visits."""

    cell: int
    ages: Array
    curves: Array


@dataclass(frozen=True, eq=False)
class Centiles:
    """Arrays are (visits, cells) of the sample's chosen values. ``charts`` are by person."""

    z: Array
    expected: Array
    notes: Array
    is_member: Array
    ages: Array
    charts: dict[str, list[AgeChart]]

    def table(self, sample: Sample) -> pd.DataFrame:
        data = sample.chosen
        rows, places = np.nonzero(np.isfinite(data.values) & np.not_equal(self.notes, ""))
        ids = np.array([visit_columns(visit.id) for visit in sample.cohort.visits], object)[rows]
        cells, z = data.cells.iloc[places].reset_index(drop=True), self.z[rows, places]
        table = pd.DataFrame(ids, columns=["participant_id", "session_id"])
        return table.join(cells[["metric", "region", "hemi"]]).assign(
            z=z,
            centile=100 * special.ndtr(z),
            acq=cells.acq,
            value=data.values[rows, places],
            expected=self.expected[rows, places],
            unit=cells.unit,
            reference=1 * self.is_member[rows],
            note=self.notes[rows, places],
        )


def _age_charts(
    design: ReferenceDesign, covariates: pd.DataFrame, norms: Norms, cells: Sequence[int]
) -> list[AgeChart]:
    """``covariates`` has the one row of a visit."""
    ages = np.linspace(design.knots[0], design.knots[-1], _CURVE_POINTS)
    rows = design.rows(covariates.iloc[[0] * len(ages)].assign(age=ages))
    curves = np.array([values_at(norms, rows, special.ndtri(c / 100)) for c in CHARTED_CENTILES])
    return [AgeChart(cell, ages, curves[..., place]) for place, cell in enumerate(cells)]


def score_regions(sample: Sample, reference: Reference) -> Centiles:
    """A measure that the reference lacks, or has in another unit, is noted and not scored."""
    data, shape = sample.chosen, sample.chosen.values.shape
    z, expected = np.full((2, *shape), np.nan)
    notes = np.full(shape, "the reference has no such measure in this unit", object)
    notes[:, data.cells.metric == "icv"] = ""
    is_member, ages = np.zeros(shape[0], bool), np.full(shape[0], np.nan)
    charts: dict[str, list[AgeChart]] = {}
    for kind, known in reference.cells.items():
        both = data.cells.reset_index().merge(known.reset_index(), on=[*CELL, "unit"])
        if both.empty:
            continue
        scorer, places = reference.scorers[kind], both.index_x.to_numpy()
        norms, scored = (
            reference.norms[kind].of_measures(both.index_y.to_numpy()),
            scorer.placement.scored,
        )
        visits, values = np.flatnonzero(scored), data.values[np.ix_(scored, places)]
        covariates = scorer.design.covariates(sample.predictors)
        is_member[visits] |= scorer.ranks >= 0
        ages[visits] = covariates["age"][scored]
        leading = both.sort_values("region", key=lambda names: names != WHOLE, kind="stable")
        charted = leading.drop_duplicates(["metric", "acq"]).index.to_numpy()
        for held, own in scorer.in_folds(norms, values, _FOLDS):
            block, rows = np.ix_(visits[held], places), scorer.placement.rows[held]
            z[block], expected[block] = z_scores(own, rows, values[held]), values_at(own, rows, 0)
            few = own.of_measures(charted)
            for person, row in dict(
                zip(data.people[visits[held]], visits[held], strict=True)
            ).items():
                found = _age_charts(scorer.design, covariates.iloc[[row]], few, places[charted])
                charts.setdefault(str(person), []).extend(found)
        notes[:, places] = np.array([note or NONE for note in scorer.placement.notes], object)[
            :, None
        ]
        block = np.ix_(scored, places)
        notes[block] = np.where(np.isnan(z[block]), _UNSCORABLE, notes[block])
    return Centiles(z, expected, notes, is_member, ages, charts)
