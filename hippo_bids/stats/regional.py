"""The analyses by region, each as one table."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hippo_bids.core.image import Array
from hippo_bids.core.regions import HEMISPHERES, PARTS, WHOLE
from hippo_bids.stats.comparisons import benjamini_hochberg, paternoster_z, person_means, tukey_hsd
from hippo_bids.stats.design import Design, collinearity
from hippo_bids.stats.regression import Fit, compare_quadratic

CELL = ["metric", "region", "hemi", "acq"]
MEAN = "mean"
NONE = "n/a"


@dataclass(frozen=True, eq=False)
class Regional:
    """``values`` is (visits, cells), NaN where unknown, and ``people`` names each visit's person.

    ``cells`` has the columns of ``CELL`` and ``unit``; a ``hemi`` or ``acq`` may be ``NONE``.
    """

    cells: pd.DataFrame
    values: Array
    people: Array

    def with_side_means(self) -> Regional:
        """Add the mean of both sides. One side never stands in for it, as the sides differ."""
        left, right = (self.cells[self.cells.hemi == hemi].reset_index() for hemi in HEMISPHERES)
        both = left.merge(right, on=["metric", "region", "acq", "unit"])
        means = (self.values[:, both.index_x] + self.values[:, both.index_y]) / 2
        cells = pd.concat([both.assign(hemi=MEAN)[self.cells.columns], self.cells])
        return Regional(cells.reset_index(drop=True), np.hstack([means, self.values]), self.people)

    def of_visits(self, rows: Array) -> Regional:
        return replace(self, values=self.values[rows], people=self.people[rows])

    def of_cells(self, columns: Array) -> Regional:
        cells = self.cells.iloc[columns].reset_index(drop=True)
        return replace(self, cells=cells, values=self.values[:, columns])


def coefficient_columns(fit: Fit, column: int) -> dict[str, Array]:
    """What every regression table says of one term."""
    estimate, t, margin, df = (
        fit.estimate[column],
        fit.t[column],
        fit.margin[column],
        fit.df[column],
    )
    return {
        "n": fit.n_people,
        "estimate": estimate,
        "se": fit.se[column],
        "t": t,
        "p": fit.p[column],
        "p_fdr": np.full(len(t), np.nan),
        "r": fit.r[column],
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
        "r_partial": t / np.sqrt(t**2 + df),
        "df": df,
        "n_visits": fit.n_visits,
        "model": np.where(fit.n_visits > fit.n_people, "mixed", "ols"),
    }


def _control_fdr(table: pd.DataFrame, lead: pd.Series | str, by_metric: bool) -> pd.DataFrame:
    """A family is one ``lead`` on one side. Measures without a side join the mean of both."""
    family = lead + ", " + table.hemi.replace(NONE, MEAN)
    table["family"] = family + ", " + table.metric if by_metric else family
    table["p_fdr"] = table.groupby("family").p.transform(benjamini_hochberg)
    return table


def regression_table(data: Regional, design: Design, fit: Fit, by_metric: bool) -> pd.DataFrame:
    """One row a cell and term; ``note`` says why a row has no estimate."""
    parts = []
    constant = np.isnan(fit.estimate).all(axis=0) & (
        np.isclose(np.fmax.reduce(data.values), np.fmin.reduce(data.values), rtol=1e-9, atol=0)
    )
    for column, term in list(enumerate(design.names))[1:]:
        note = np.select(
            [np.isfinite(fit.estimate[column]), fit.n_people <= fit.rank, constant],
            [NONE, "too few people", "the measure is the same for everyone"],
            f"{term} is constant or collinear among the people who have this measure",
        )
        columns = coefficient_columns(fit, column)
        parts.append(data.cells[CELL].assign(term=term, **columns, unit=data.cells.unit, note=note))
    table = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    return _control_fdr(table, table.term, by_metric)


def quadratic_table(data: Regional, design: Design, by_metric: bool) -> pd.DataFrame | None:
    """Age² against linear, if the model has a straight age term that can be bent."""
    straight = [name for name in ("age", "center(age)", "scale(age)") if name in design.names]
    if not straight or len(set(data.people)) <= len(design.names) + 1:
        return None
    age = design.table["age"].to_numpy(float)
    if collinearity(np.column_stack([design.matrix, age**2]), [*design.names, "age^2"]):
        return None
    column = design.names.index(straight[0])
    in_years = design.matrix.copy()
    in_years[:, column] = age
    test = compare_quadratic(in_years, column, data.values, data.people)
    columns = coefficient_columns(test.fit, -1)
    del columns["r"]
    table = data.cells.assign(term="age^2", **columns, chi2=test.chi2, p_chi2=test.p_chi2)
    return _control_fdr(table, table.term, by_metric)


def summary_table(data: Regional) -> pd.DataFrame:
    """The spread of each cell over people."""
    means = pd.DataFrame(person_means(data.values, data.people))
    low, q1, median, q3, high = means.quantile([0, 0.25, 0.5, 0.75, 1]).to_numpy()
    spread = {"min": low, "q1": q1, "median": median, "q3": q3, "max": high}
    return data.cells.assign(n=means.count(), mean=means.mean(), sd=means.std(), **spread)


def _rival_regions(cells: pd.DataFrame) -> Iterator[Array]:
    """Cells that divide one hippocampus between them: its subfields, or its three parts."""
    pieces = cells[(cells.region != WHOLE) & (cells.hemi != NONE)]
    is_part = pieces.region.isin(PARTS.values()).rename("is_part")
    for _, rivals in pieces.groupby(["metric", "hemi", "acq", is_part], sort=False):
        yield rivals.index.to_numpy()


def _pair_table(cells: pd.DataFrame, first: Array, second: Array) -> pd.DataFrame:
    table = cells.iloc[first].reset_index(drop=True)
    return table.assign(**{f"other_{key}": cells[key].to_numpy()[second] for key in CELL[1:]})


def tukey_table(data: Regional) -> pd.DataFrame | None:
    """Tukey's HSD between the subfields of each metric, and between head, body and tail."""
    means = person_means(data.values, data.people)
    counts = np.isfinite(means).sum(axis=0)
    parts = []
    for rivals in _rival_regions(data.cells):
        rivals = rivals[counts[rivals] >= 2]
        samples = [means[np.isfinite(means[:, cell]), cell] for cell in rivals]
        if len(samples) > 1 and any(np.ptp(sample) > 0 for sample in samples):
            test = tukey_hsd(samples)
            parts.append((rivals[test.first], rivals[test.second], test))
    if not parts:
        return None
    first, second = (np.concatenate([part[side] for part in parts]) for side in (0, 1))
    difference, margin, p = np.hstack([[t.difference, t.margin, t.p] for _, _, t in parts])
    table = _pair_table(data.cells, first, second).drop(columns=["other_hemi", "other_acq"])
    interval = {"ci_low": difference - margin, "ci_high": difference + margin}
    sizes = {"n": counts[first], "other_n": counts[second]}
    return table.assign(**sizes, difference=difference, **interval, p_tukey=p)


def slope_table(
    data: Regional, design: Design, fit: Fit, column: int, by_metric: bool
) -> pd.DataFrame | None:
    """Paternoster's z for one term, between regions, between sides and between acquisitions."""
    cells = data.cells[np.isfinite(fit.estimate[column])]
    sided = cells[cells.hemi.isin(HEMISPHERES)]
    rivals = {
        "regions": list(_rival_regions(cells)),
        "sides": sided.groupby(["metric", "region", "acq"], sort=False).groups.values(),
        "acquisitions": cells.groupby(["metric", "region", "hemi"], sort=False).groups.values(),
    }
    pairs = [
        (kind, *pair)
        for kind, groups in rivals.items()
        for group in groups
        for pair in itertools.combinations(group, 2)
    ]
    if not pairs:
        return None
    kinds, first, second = map(np.array, zip(*pairs, strict=True))
    slope, se = fit.estimate[column], fit.se[column]
    z, p = paternoster_z(slope[first], se[first], slope[second], se[second])
    table = _pair_table(data.cells, first, second).assign(
        between=kinds,
        term=design.names[column],
        n=fit.n_people[first],
        other_n=fit.n_people[second],
        estimate=slope[first],
        other_estimate=slope[second],
        z=z,
        p=p,
    )
    return _control_fdr(table, table.between, by_metric)
