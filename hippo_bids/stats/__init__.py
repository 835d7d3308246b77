"""Group statistics on arrays: many measures of the same visits, fitted at once."""

from hippo_bids.stats.agreement import measure_agreement
from hippo_bids.stats.comparisons import benjamini_hochberg
from hippo_bids.stats.design import build_design
from hippo_bids.stats.permutation import familywise_p
from hippo_bids.stats.regression import fit_model

__all__ = ["benjamini_hochberg", "build_design", "familywise_p", "fit_model", "measure_agreement"]
