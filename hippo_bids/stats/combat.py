"""ComBat: removing each site's offset and scale while preserving the covariates' effects."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.core.text import listing
from hippo_bids.stats.cells import MEAN, Regional
from hippo_bids.stats.design import collinearity
from hippo_bids.stats.formula import Factor
from hippo_bids.stats.sample import Sample
from hippo_bids.stats.sandwich import equal_columns

_LEAST_POOLED = 3
_LEAST_PEOPLE = 3
_ROUNDS = 50


def _shrink(scores: Array) -> tuple[Array, Array]:
    """One site's offset and variance of each measure, by empirical Bayes over the measures."""
    offset, variance = np.nanmean(scores, axis=0), np.nanvar(scores, axis=0, ddof=1)
    if len(offset) < _LEAST_POOLED or not (offset.var() and variance.var()):
        return offset, variance
    count, own = np.isfinite(scores).sum(axis=0), offset
    spread, typical, scatter = own.var(ddof=1), variance.mean(), variance.var(ddof=1)
    shape, scale = 2 + typical**2 / scatter, typical + typical**3 / scatter
    for _ in range(_ROUNDS):
        offset = (spread * count * own + variance * own.mean()) / (spread * count + variance)
        variance = (scale + np.nansum((scores - offset) ** 2, axis=0) / 2) / (count / 2 + shape - 1)
    return offset, variance


def harmonise(values: Array, sites: Array, covariates: Array) -> Array:
    """Parametric ComBat of (visits, measures), as in Fortin et al. 2018, NeuroImage 167:104.

    ``covariates`` (visits, columns) has no intercept. A site that has under three values of a
    measure, or no spread in it, gets NaN there.
    """
    members = sites[:, None] == np.unique(sites)
    known = np.isfinite(values)
    known &= members @ (members.T @ (1 * known) >= _LEAST_PEOPLE)
    kept, scores = np.full((2, *values.shape), np.nan)
    sd = np.full(values.shape[1], np.nan)
    standard = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    for measures in equal_columns(known):
        rows = known[:, measures[0]]
        design, block = np.column_stack([members, standard])[rows], np.ix_(rows, measures)
        coefficients, _, rank, _ = np.linalg.lstsq(design, values[block], 1e-9)
        if rank < len(design) and rank == design.any(axis=0).sum():
            spread = (values[block] - design @ coefficients).std(axis=0)
            sd[measures] = np.where(
                spread > 1e-9 * np.abs(values[block]).max(axis=0), spread, np.nan
            )
            design[:, : members.shape[1]] = members[rows].mean(axis=0)
            kept[block] = design @ coefficients
            scores[block] = (values[block] - kept[block]) / sd[measures]
    for member in members.T:
        if (measures := np.isfinite(scores[member]).any(axis=0)).any():
            block = np.ix_(member, measures)
            offset, variance = _shrink(scores[block])
            scores[block] = (scores[block] - offset) / np.sqrt(
                np.where(variance > 0, variance, np.nan)
            )
    return kept + sd * scores


def harmonise_sample(sample: Sample) -> tuple[Regional, list[str]]:
    """Harmonise each metric, pooling its regions and sides and preserving the other terms."""
    predictors, site = sample.predictors, sample.predictors.site
    if site is None or predictors.table[site].nunique() < 2:
        remedy = "Add a column site, or name it with --columns site=NAME"
        raise InputError(predictors.source, "--harmonise needs two sites or more", remedy)
    data = sample.chosen.of_cells(np.flatnonzero(sample.chosen.cells.hemi != MEAN))
    values, names = np.full(data.values.shape, np.nan), np.array(predictors.names_in(site), str)
    for model, places in sample.models.split(data.cells):
        design = predictors.design(model.formula.without(site), [Factor(site, "C")])
        rows, sites = design.included, np.unique(names[design.included])[1:]
        together = np.column_stack([design.matrix, names[rows, None] == sites])
        if cause := collinearity(together, [*design.names, *(f"{site} {name}" for name in sites)]):
            raise InputError(predictors.source, cause, "ComBat cannot separate them: leave one out")
        for pooled in data.cells.iloc[places].groupby(["metric", "acq"]).groups.values():
            block = np.ix_(rows, pooled)
            values[block] = harmonise(data.values[block], names[rows], design.matrix[:, 1:])
    lost = np.isfinite(data.values) & np.isnan(values)
    warnings = []
    if who := [str(visit.id) for visit in compress(sample.cohort.visits, lost.any(axis=1))]:
        warnings.append(
            f"{lost.sum()} values could not be harmonised, for a missing covariate or a site with "
            f"under {_LEAST_PEOPLE} of them: {listing(who)}."
        )
    return replace(data, values=values).with_derived_sides(), warnings
