"""One model's fit to regional measures, as the rows that papers report."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.stats import hypotheses
from hippo_bids.stats.cells import CELL, NONE
from hippo_bids.stats.fit import Fit
from hippo_bids.stats.hypotheses import Contrast
from hippo_bids.stats.model import Model


def coefficient_columns(model: Model, fit: Fit, row: int) -> dict[str, Array]:
    """What every regression table says of one term."""
    estimate, margin = fit.estimate[row], fit.margin[row]
    return {
        "n": fit.n_people,
        "estimate": estimate,
        "se": fit.se[row],
        "t": fit.t[row],
        "p": fit.p[row],
        "p_fdr": np.full(len(estimate), np.nan),
        "r": fit.r[row],
        "ci_low": estimate - margin,
        "ci_high": estimate + margin,
        "r_partial": fit.r_partial[row],
        "df": fit.df[row],
        "n_visits": fit.n_visits,
        "model": model.kinds(fit),
    }


def size_columns(fit: Fit, row: int, is_difference: bool) -> dict[str, Array]:
    """The intervals of partial r, by Fisher's z, and of Cohen's d, as in emmeans' eff_size.

    With robust errors, both widen or narrow as the estimate's own interval does.
    """
    df = fit.model_df[row]
    stretch = fit.margin[row] / (special.stdtrit(df, 0.975) * fit.model_se[row])
    z = np.arctanh(np.clip(fit.r_partial[row], -1 + 1e-15, 1 - 1e-15))
    reach = stretch * special.ndtri(0.975) / np.sqrt(np.where(df > 1, df - 1, np.nan))
    d = fit.estimate[row] / fit.sd if is_difference else np.full(len(df), np.nan)
    sd_df = np.maximum(fit.n_people - fit.rank, 1)
    margin = fit.margin[row] / fit.se[row] * np.sqrt((fit.se[row] / fit.sd) ** 2 + d**2 / 2 / sd_df)
    r_limits = {"r_partial_low": np.tanh(z - reach), "r_partial_high": np.tanh(z + reach)}
    return r_limits | {"d": d, "d_low": d - margin, "d_high": d + margin}


def overall_columns(fit: Fit, place: int, size: int) -> dict[str, Array]:
    f, df = fit.f[place], fit.f_df[place]
    return {"f": f, "df_term": np.full(len(f), size), "df": df, "p": special.fdtrc(size, df, f)}


def why_no_estimate(fit: Fit, row: int, values: Array, term: str) -> Array:
    constant = np.isclose(np.fmax.reduce(values), np.fmin.reduce(values), rtol=1e-9, atol=0)
    reasons = {
        NONE: np.isfinite(fit.se[row]),
        "too few people": fit.n_people <= fit.rank,
        "the measure is the same for everyone": constant,
        "no robust standard error: the estimate depends on a single person or group": np.isfinite(
            fit.estimate[row]
        ),
        "the mixed model did not converge": np.isnan(fit.estimate).all(axis=0)
        & np.isfinite(fit.sd),
    }
    otherwise = f"{term} is constant or collinear among the people who have this measure"
    return np.select(list(reasons.values()), list(reasons), otherwise)


@dataclass(frozen=True, eq=False)
class CellFit:
    """``values`` are those of the model's visits. Each table keeps the index of ``cells``.

    The rows of ``fit`` are the design's columns, then the ``means``, then the ``contrasts``.
    """

    cells: pd.DataFrame
    values: Array
    model: Model
    fit: Fit
    means: Sequence[Contrast]
    contrasts: Sequence[Contrast]
    tests: dict[str, Array]

    def _rows(self, row: int, term: str, is_difference: bool, **names: str) -> pd.DataFrame:
        return self.cells[CELL].assign(
            term=term,
            **coefficient_columns(self.model, self.fit, row),
            unit=self.cells.unit,
            note=why_no_estimate(self.fit, row, self.values, term),
            family=NONE,
            **names,
            **size_columns(self.fit, row, is_difference),
            random=self.model.random_terms(self.fit),
        )

    def coefficient_rows(self) -> Iterator[pd.DataFrame]:
        design = self.model.design
        for row, (name, label) in list(enumerate(zip(design.names, design.labels, strict=True)))[
            1:
        ]:
            is_difference = all(map(design.levels, design.variables[row]))
            yield self._rows(row, name, is_difference, label=label)

    def contrast_rows(self) -> Iterator[pd.DataFrame]:
        first = len(self.model.design.names) + len(self.means)
        for row, contrast in enumerate(self.contrasts, first):
            rows = self._rows(row, contrast.term, contrast.is_difference).drop(columns="r")
            rows.insert(len(CELL) + 1, "contrast", contrast.name)
            yield rows

    def mean_rows(self) -> Iterator[pd.DataFrame]:
        design = self.model.design
        for row, mean in enumerate(self.means, len(design.names)):
            columns = coefficient_columns(self.model, self.fit, row)
            level = design.levels(mean.term)[design.level_labels(mean.term).index(mean.name)]
            member = (design.table[mean.term] == level).to_numpy()
            known = pd.DataFrame(np.isfinite(self.values[member]))
            yield self.cells[CELL].assign(
                term=mean.term,
                level=mean.name,
                n=known.groupby(self.model.people[member]).any().sum().to_numpy(),
                **{name: columns[name] for name in ("estimate", "se", "ci_low", "ci_high", "df")},
                unit=self.cells.unit,
            )

    def overall_rows(self) -> Iterator[pd.DataFrame]:
        for place, (term, rows) in enumerate(self.tests.items()):
            columns = overall_columns(self.fit, place, len(rows))
            yield self.cells[CELL].assign(term=term, n=self.fit.n_people, **columns)


def fit_cells(
    cells: pd.DataFrame,
    values: Array,
    model: Model,
    of_interest: Sequence[str],
    sums: Sequence[str],
) -> CellFit:
    """``sums`` are the user's contrasts; those that use terms this model lacks are skipped."""
    design = model.design
    means, tests = hypotheses.adjusted_means(design, of_interest), hypotheses.overall_tests(design)
    contrasts = hypotheses.usual_contrasts(design, means)
    for text in sums:
        with suppress(InputError):
            contrasts.append(hypotheses.parse_contrast(text, design))
    weights = [contrast.weights for contrast in [*means, *contrasts]]
    fit = model.fit(values, contrasts=weights, hypotheses=list(tests.values()))
    return CellFit(cells, values, model, fit, means, contrasts, tests)
