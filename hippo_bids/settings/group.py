"""Options of the group stage."""

from __future__ import annotations

from argparse import ArgumentTypeError
from dataclasses import dataclass
from pathlib import Path

from hippo_bids.settings.general import absolute_path
from hippo_bids.settings.option import option, positive_float, whole_number


def _share(text: str) -> float:
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"'{text}' is not a number from 0 to 1")


@dataclass(frozen=True)
class GroupOptions:
    """Group"""

    formula: str = option(
        "age + sex",
        "the model of every metric, over the columns of participants.tsv and sessions.tsv, icv and "
        "session, as in 'diagnosis * center(age) + C(site) + icv' (default: 'age + sex')",
    )
    participants: Path | None = option(
        None,
        "table of covariates (default: BIDS_DIR/participants.tsv)",
        metavar="FILE",
        type=absolute_path,
    )
    effect: str | None = option(
        None,
        "the term that the figures show and whose slopes are compared (default: the first)",
        metavar="TERM",
    )
    fdr_family: str = option(
        "all",
        "correct each term and side over all regional metrics together, or for each metric apart "
        "(default: all)",
        choices=("all", "metric"),
    )
    permutations: int = option(
        0,
        "permutations for family-wise control by vertex and lamella, such as 5000 (default: none)",
        metavar="N",
        type=whole_number,
    )
    outlier_mads: float | None = option(
        None,
        "leave out regional values more than this many scaled MADs from the median, such as 3 "
        "(default: keep all)",
        metavar="K",
        type=positive_float,
    )
    min_coverage: float = option(
        0.8,
        "leave out values that cover less of their region than this (default: 0.8)",
        metavar="SHARE",
        type=_share,
    )
    keep_flagged: bool = option(False, "use results that the participant level flagged")
    rescan_years: float = option(
        1.0,
        "two visits count as scan and rescan unless the ages differ by more (default: 1)",
        metavar="YEARS",
        type=positive_float,
    )
