"""Which summary of a map is analysed, and whether a finding in the mean holds in the core."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from hippo_bids.core.cohort import Cohort
from hippo_bids.core.errors import InputError
from hippo_bids.core.text import listing

SIGNIFICANCE = 0.05
_FINDING = ["metric", "region", "hemi", "acq", "term"]


def with_statistic(cohort: Cohort, statistic: str) -> tuple[Cohort, list[str]]:
    """Use this statistic as the value of each map. Volumes and other measures are unchanged."""
    if statistic == "mean":
        return cohort, []
    values = cohort.statistics.get(statistic)
    if values is None or np.isnan(values).all():
        cause = f"no regions table has a {statistic}, which maps have had since format 2"
        raise InputError(cohort.source, cause, "Run the participant level again, or use the mean")
    is_map = np.isfinite(values).any(axis=0)
    lacks = (np.isnan(values) & np.isfinite(cohort.values))[:, is_map].sum(axis=1) > 0
    names = listing([str(visit.id) for visit, own in zip(cohort.visits, lacks, strict=True) if own])
    text = (
        f"The tables of {names} have no {statistic}, so their maps are left out. Run the "
        "participant level again for them."
    )
    return replace(cohort, values=np.where(is_map, values, cohort.values)), [text] * int(
        lacks.any()
    )


def absent_from_core(findings: pd.DataFrame, core: pd.DataFrame) -> pd.DataFrame:
    """The ``findings`` whose core has another sign, or p ≥ 0.05."""
    both = findings.merge(core[[*_FINDING, "estimate", "p"]], on=_FINDING, suffixes=("", "_core"))
    return both[(both.p_core >= SIGNIFICANCE) | (both.estimate * both.estimate_core < 0)]


def core_warnings(absent: pd.DataFrame) -> list[str]:
    """One warning for each term with findings that are absent from the core."""
    return [
        f"The effect of {term} is in the mean but absent from the core of "
        + listing([f"{r.metric} in {r.region} ({r.hemi})" for r in rows.itertuples()], 8)
        + ". It may come from partial volume with the CSF or white matter beside the "
        "hippocampus: compare with --statistic core."
        for term, rows in absent.sort_values("p").groupby("term", sort=False)
    ]
