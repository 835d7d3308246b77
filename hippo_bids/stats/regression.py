"""One linear model fitted to many measures, each with its own missing visits."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import fields

import numpy as np
from threadpoolctl import threadpool_limits

from hippo_bids.core.image import Array
from hippo_bids.core.threads import ordered_map
from hippo_bids.stats.estimation import NEGLIGIBLE, Problem, fit_block
from hippo_bids.stats.fit import Fit

_CELLS_AT_ONCE = 500_000


def number_people(people: Array | None, visit_count: int) -> Array:
    """Each visit's person as 0, 1, …; without labels, everyone has one visit."""
    return np.arange(visit_count) if people is None else np.unique(people, return_inverse=True)[1]


def _standard_time(slope: Array, people: Array) -> Array:
    """Centre and scale time, which leaves the model unchanged and helps the optimiser."""
    within = slope - (np.bincount(people, slope) / np.bincount(people))[people]
    if not within.any():
        raise ValueError("the slope's variable does not change within any participant")
    return (slope - slope.mean()) / within.std()


def fit_model(
    design: Array,
    values: Array,
    people: Array | None = None,
    reml: bool = True,
    *,
    slope: Array | None = None,
    groups: Sequence[Array] = (),
    robust: str | None = None,
    contrasts: Sequence[Array] = (),
    hypotheses: Sequence[Array] = (),
    tolerance: float = 1e-5,
    threads: int = 1,
) -> Fit:
    """Fit one linear or linear mixed model to many measures.

    A measure with one visit per participant is fitted by ordinary least squares. Any other gets a
    random intercept for each participant, with Satterthwaite's degrees of freedom.

    Parameters
    ----------
    design
        The design matrix (visits, columns), of full rank and with the intercept first.
    values
        The measures (visits, measures). NaN values are left out of their measure's fit.
    people
        The participant (visits,) of each visit. By default each visit is a different person.
    reml
        Whether to use restricted maximum likelihood, which ``slope`` and ``groups`` require.
    slope
        A variable (visits,) such as years. Each participant gets a random slope in it, for every
        measure that has enough third and later visits.
    groups
        Labels (visits,) of families, sites or the like, for nested random intercepts. The smallest
        grouping comes first.
    robust
        "satterthwaite" or "residual", for jackknife standard errors (HC3, CR3) with such degrees of
        freedom. They replace ``slope`` and ``groups``; the last of ``groups`` defines the clusters.
    contrasts
        Further weight vectors (columns,) to estimate.
    hypotheses
        Sets of weight vectors (q, columns) to test jointly.
    tolerance
        The step size at which the search for the variances of ``slope`` and ``groups`` stops.
    threads
        The number of threads, which does not affect the results.

    Returns
    -------
    Fit
        The estimates and tests, in the units of ``values``.

    References
    ----------
    Bates et al. 2015, Journal of Statistical Software 67:1.
    """
    design = np.asarray(design, float)
    if not np.all(design[:, 0] == 1):
        raise ValueError("the design's first column must be the intercept")
    if robust not in (None, "satterthwaite", "residual"):
        raise ValueError("robust must be None, 'satterthwaite' or 'residual'")
    if not reml and (slope is not None or groups):
        raise ValueError("random slopes and groups are fitted by REML only")
    basis, triangle = np.linalg.qr(design)
    lengths = np.linalg.norm(design, axis=0)
    if len(triangle) < len(lengths) or np.any(np.abs(np.diag(triangle)) <= NEGLIGIBLE * lengths):
        raise ValueError("the design's columns are collinear")
    basis, triangle = np.ascontiguousarray(basis * triangle[0, 0]), triangle / triangle[0, 0]
    basis[:, 0] = 1
    inverse, persons = np.linalg.inv(triangle), number_people(people, len(design))
    problem = Problem(
        basis=basis,
        columns=triangle,
        contrasts=np.vstack([np.eye(len(triangle)), *contrasts]) @ inverse,
        hypotheses=[rows @ inverse for rows in hypotheses],
        people=persons,
        time=None if slope is None else _standard_time(np.asarray(slope, float), persons),
        groups=[number_people(labels, len(design)) for labels in groups],
        robust=robust,
        reml=reml,
        tolerance=tolerance,
    )
    step = max(1, _CELLS_AT_ONCE // max(len(design), len(triangle) ** 2))
    chunks = (values[:, start : start + step] for start in range(0, values.shape[1], step))
    with threadpool_limits(1) if threads > 1 else nullcontext():
        parts = list(ordered_map(lambda chunk: fit_block(problem, chunk), chunks, threads))
    return Fit(*(np.hstack([getattr(part, f.name) for part in parts]) for f in fields(Fit)))
