"""The analyses by region, each as one table."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy import special

from hippo_bids.core.image import Array
from hippo_bids.core.regions import HEMISPHERES, PARTS, WHOLE
from hippo_bids.stats.cells import CELL, MEAN, NONE, Regional
from hippo_bids.stats.comparisons import benjamini_hochberg, paternoster_z, person_means, tukey_hsd
from hippo_bids.stats.design import collinearity
from hippo_bids.stats.effects import coefficient_columns
from hippo_bids.stats.model import Model
from hippo_bids.stats.quadratic import compare_quadratic


def control_fdr(table: pd.DataFrame, lead: str, by_metric: bool) -> pd.DataFrame:
    """A family is one value of ``lead`` on one side. Measures without a side join the mean."""
    family = table[lead] + ", " + table.hemi.replace(NONE, MEAN)
    table["family"] = family + ", " + table.metric if by_metric else family
    table["p_fdr"] = table.groupby("family").p.transform(benjamini_hochberg)
    return table


def in_cell_order(parts: Iterable[pd.DataFrame | None]) -> pd.DataFrame | None:
    """One table of those whose index is the position of each row's cell; None if it has no row."""
    if not (given := [part for part in parts if part is not None and len(part)]):
        return None
    return pd.concat(given).sort_index(kind="stable").reset_index(drop=True)


def quadratic_rows(cells: pd.DataFrame, values: Array, model: Model) -> pd.DataFrame | None:
    """Test an added age² term, if the model has a linear age term."""
    design = model.design
    straight = [name for name in ("age", "center(age)", "scale(age)") if name in design.names]
    if not straight or len(set(model.people)) <= len(design.names) + 1:
        return None
    age = design.table["age"].to_numpy(float)
    if collinearity(np.column_stack([design.matrix, age**2]), [*design.names, "age^2"]):
        return None
    column = design.names.index(straight[0])
    in_years = design.matrix.copy()
    in_years[:, column] = age
    test = compare_quadratic(in_years, column, values, model.people, **model.errors)
    columns = coefficient_columns(model, test.fit, -1)
    del columns["r"]
    return cells.assign(term="age^2", **columns, chi2=test.chi2, p_chi2=test.p_chi2)


def summary_table(data: Regional) -> pd.DataFrame:
    """Descriptive statistics of each cell across participants."""
    means = pd.DataFrame(person_means(data.values, data.people))
    low, q1, median, q3, high = means.quantile([0, 0.25, 0.5, 0.75, 1]).to_numpy()
    spread = {"min": low, "q1": q1, "median": median, "q3": q3, "max": high}
    return data.cells.assign(n=means.count(), mean=means.mean(), sd=means.std(), **spread)


def _comparable_regions(cells: pd.DataFrame) -> Iterator[Array]:
    """Sets of cells that partition one hippocampus: its subfields, or its three parts."""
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
    for rivals in _comparable_regions(data.cells):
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
    rows: pd.DataFrame, paired: pd.DataFrame | None, by_metric: bool
) -> pd.DataFrame | None:
    """One term's ``rows`` of the regression, compared between regions, sides and acquisitions.

    The test is Paternoster's z, but between sides it is that of the ``paired`` model.
    """
    rows = rows[rows.se.notna()].reset_index(drop=True)
    cells = rows[[*CELL, "unit"]]
    sided = cells[cells.hemi.isin(HEMISPHERES)]
    rivals = {
        "regions": list(_comparable_regions(cells)),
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
    slope, se, count = (rows[name].to_numpy() for name in ("estimate", "se", "n"))
    z, p = paternoster_z(slope[first], se[first], slope[second], se[second])
    table = _pair_table(cells, first, second).assign(
        between=kinds,
        term=rows.term[0],
        n=count[first],
        other_n=count[second],
        estimate=slope[first],
        other_estimate=slope[second],
        z=z,
        p=p,
    )
    if paired is not None and (sides := table.between == "sides").any():
        own = paired[(paired.hemi == "-".join(HEMISPHERES)) & (paired.term == rows.term[0])]
        tests = table.loc[sides, ["metric", "region", "acq"]].merge(own, how="left")
        table.loc[sides, "p"] = tests.p.to_numpy()
        table.loc[sides, "z"] = np.copysign(special.ndtri(tests.p / 2), tests.t).to_numpy()
    return control_fdr(table, "between", by_metric)
