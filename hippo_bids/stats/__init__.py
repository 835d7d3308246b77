"""Group statistics: which values may be used, and many measures fitted at once."""

from hippo_bids.core.cohort import Cohort, Covariates
from hippo_bids.stats.agreement import Agreement, measure_agreement
from hippo_bids.stats.cohort import CohortStatistics, analyse_cohort
from hippo_bids.stats.comparisons import benjamini_hochberg
from hippo_bids.stats.design import Design, build_design
from hippo_bids.stats.fit import Fit
from hippo_bids.stats.permutation import familywise_p, tfce_p
from hippo_bids.stats.regression import fit_model

__all__ = [
    "Agreement",
    "Cohort",
    "CohortStatistics",
    "Covariates",
    "Design",
    "Fit",
    "analyse_cohort",
    "benjamini_hochberg",
    "build_design",
    "familywise_p",
    "fit_model",
    "measure_agreement",
    "tfce_p",
]
