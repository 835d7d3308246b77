"""Options of the group stage."""

from __future__ import annotations

import re
from argparse import ArgumentTypeError
from dataclasses import dataclass
from pathlib import Path

from hippo_bids.settings.general import absolute_path
from hippo_bids.settings.option import option, positive_float, whole_number

ROLES = ("age", "sex", "site", "session", "participant", "acq_time")


def _share(text: str) -> float:
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"'{text}' is not a number from 0 to 1")


def _pair(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise ArgumentTypeError(f"'{text}' is not two names joined by =")
    return name, value


def _role(text: str) -> tuple[str, str]:
    role, heading = _pair(text)
    if role not in ROLES:
        raise ArgumentTypeError(f"'{role}' is not one of {', '.join(ROLES)}")
    return role, heading


def _label(text: str) -> str:
    if not re.fullmatch("[A-Za-z0-9][A-Za-z0-9_-]{0,63}", text):
        raise ArgumentTypeError(f"'{text}' is not a name of letters, digits, - and _")
    return text


@dataclass(frozen=True)
class GroupOptions:
    """Group"""

    formula: str = option(
        "age + sex",
        "model to fit to every metric; it may use the columns of the covariate tables, icv, "
        "session, years and age_baseline, as in 'diagnosis * years + icv + (1 | family)' "
        "(default: 'age + sex')",
    )
    participants: tuple[Path, ...] | None = option(
        None,
        "table of the participants to include, with their covariates; repeat the flag to join "
        "several (default: BIDS_DIR/participants.tsv)",
        metavar="FILE",
        type=absolute_path,
        action="append",
    )
    effect: str | None = option(
        None,
        "term of interest, which the figures show and whose slopes are compared (default: the "
        "first)",
        metavar="TERM",
    )
    fdr_family: str = option(
        "all",
        "apply FDR correction, for each term and side, across all regional metrics or within each "
        "metric (default: all)",
        choices=("all", "metric"),
    )
    permutations: int = option(
        0,
        "number of permutations for family-wise error control over vertices and lamellae, such as "
        "5000 (default: none)",
        metavar="N",
        type=whole_number,
    )
    outlier_mads: float | None = option(
        None,
        "leave out regional values more than this many scaled median absolute deviations (MADs) "
        "from the model, such as 3 (default: keep all)",
        metavar="K",
        type=positive_float,
    )
    min_coverage: float = option(
        0.8,
        "leave out values whose map covers less than this fraction of the region (default: 0.8)",
        metavar="SHARE",
        type=_share,
    )
    keep_flagged: bool = option(False, "use results that the participant level flagged")
    rescan_years: float = option(
        1.0,
        "longest interval at which two visits count as scan and rescan (default: 1)",
        metavar="YEARS",
        type=positive_float,
    )
    columns: tuple[tuple[str, str], ...] = option(
        (),
        f"the headings of columns with unusual names; ROLE is one of {', '.join(ROLES)}",
        nargs="+",
        metavar="ROLE=NAME",
        type=_role,
    )
    missing_values: tuple[str, ...] = option(
        (), "codes that mean missing in every column, such as 999", nargs="+", metavar="CODE"
    )
    exclude: Path | None = option(
        None,
        "table of results to leave out: participant_id, and optionally session_id, hemi, stage and "
        "reason",
        metavar="FILE",
        type=absolute_path,
    )
    qc_only: bool = option(
        False, "write only qc.html, which needs no table of participants and no model"
    )
    analysis: str | None = option(
        None,
        "write to group/analysis-NAME and group_analysis-NAME.html, beside other analyses",
        metavar="NAME",
        type=_label,
    )
    metrics: tuple[str, ...] = option(
        (),
        "analyse only these metrics, as in volume 'tensor_*' (default: all)",
        nargs="+",
        metavar="NAME",
    )
    regions: tuple[str, ...] = option(
        (), "analyse only these regions (default: all)", nargs="+", metavar="NAME"
    )
    contrast: tuple[str, ...] = option(
        (),
        "additional contrasts to test, as weighted sums of terms or adjusted means, as in '0.5 * "
        "dx[MCI] + 0.5 * dx[AD] - dx[CN]'",
        nargs="+",
        metavar="SUM",
    )
    robust: bool = option(
        False, "use standard errors that are robust to unequal variances (HC3 or CR3)"
    )
    robust_df: str = option(
        "satterthwaite",
        "the degrees of freedom of --robust; residual gives the p-values of statsmodels and R's "
        "coeftest (default: satterthwaite)",
        choices=("satterthwaite", "residual"),
    )
    icv_for: str = option(
        "sizes",
        "metrics to which the formula's icv terms apply; sizes are volumes, areas, lengths and "
        "thicknesses (default: sizes)",
        choices=("sizes", "all"),
    )
    ipsilateral: str | None = option(
        None,
        "also analyse the ipsilateral and contralateral side, as defined by this column of L and "
        "R values",
        metavar="COLUMN",
    )
    outcome: str | None = option(
        None,
        "also predict this score from each regional measure and the formula's other terms",
        metavar="COLUMN",
    )
    outliers_by: str = option(
        "residual",
        "what --outlier-mads screens: the model's residuals, or the values (default: residual)",
        choices=("residual", "value"),
    )
    tfce: bool = option(
        False,
        "apply threshold-free cluster enhancement to the unfolded maps of the term of interest; "
        "needs --permutations",
    )
    normative: tuple[str, str] | None = option(
        None,
        "compute centiles relative to this reference group, as in diagnosis=control",
        metavar="COLUMN=LEVEL",
        type=_pair,
    )
    normative_model: Path | None = option(
        None,
        "compute centiles relative to the desc-normative_model.json of an earlier run",
        metavar="FILE",
        type=absolute_path,
    )
    harmonise: bool = option(
        False, "also write the regional values harmonised over sites by ComBat", "--harmonize"
    )
    statistic: str = option(
        "mean",
        "the summary of each map in a region; core is less affected by partial volume (default: "
        "mean)",
        choices=("mean", "median", "core"),
    )
