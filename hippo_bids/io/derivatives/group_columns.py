"""What the columns of the group's tables mean, for their JSON dictionaries."""

COLUMNS = {
    "participant_id": "The participant.",
    "session_id": "The session; n/a in a dataset without sessions.",
    "metric": "What was measured.",
    "region": "The whole hippocampus, a subfield, a part, or a region of the user's labels.",
    "hemi": (
        "L, R, mean (of both sides, where both are known), ipsi, contra, a difference such as "
        "L-R, or n/a for a measure that has no side."
    ),
    "acq": "The acquisition's label, where a visit has several.",
    "unit": "The metric's unit; 1 for a pure number.",
    "space": "The unfolded space: armm, or hippunfold and its density.",
    "lamella": "The lamella, counted from 1 at the anterior end.",
    "u": "The position along the long axis, from 0 (anterior) to 1 (posterior).",
    "term": "The column of the model; x[T.b] is category b of x minus the reference category.",
    "n": "The number of participants.",
    "n_visits": "The number of visits.",
    "model": (
        "ols for ordinary least squares, or mixed for a model with random effects, fitted by REML."
    ),
    "random": "The random effects that were fitted for this measure, in lme4's notation.",
    "label": "The term, with the names that a sidecar gives to its codes.",
    "estimate": "The coefficient, in the metric's unit for each unit of the term.",
    "se": "The standard error of the estimate.",
    "ci_low": "The lower end of the 95% confidence interval.",
    "ci_high": "The upper end of the 95% confidence interval.",
    "t": "The estimate divided by its standard error.",
    "df": "The degrees of freedom of t; Satterthwaite's in a mixed model.",
    "p": "The two-sided p-value, uncorrected.",
    "p_fdr": "The p-value adjusted by Benjamini and Hochberg's method within its family.",
    "p_fwe": (
        "The p-value corrected for family-wise error by permutation, over the vertices or "
        "lamellae of one map and term."
    ),
    "family": "The family of tests. Rows with the same family were corrected together.",
    "r": (
        "Pearson's correlation of the metric with the term, unadjusted, over the participants' "
        "means."
    ),
    "r_partial": "The correlation adjusted for the other terms: t / sqrt(t^2 + df).",
    "r_partial_low": "The lower end of the 95% confidence interval of r_partial, by Fisher's z.",
    "r_partial_high": "The upper end of the 95% confidence interval of r_partial, by Fisher's z.",
    "d": (
        "Cohen's d: a group difference divided by the total SD of the residuals and random effects."
    ),
    "d_low": "The lower end of the 95% confidence interval of d.",
    "d_high": "The upper end of the 95% confidence interval of d.",
    "f": "The F statistic of the whole term, averaged over the interactions that contain it.",
    "df_term": "The numerator's degrees of freedom of f; df is the denominator's.",
    "level": "The category.",
    "contrast": "What was estimated: a difference of adjusted means, a slope, or a --contrast.",
    "outcome": "The score that the measure predicts.",
    "beta": "The estimate in SDs of the score for each SD of the measure.",
    "variable": "The covariate, at each person's first visit in the model.",
    "group": "The participants whom the row describes.",
    "percent": "The proportion of the group that is in this category.",
    "test": "The test between the groups that gave p.",
    "centile": (
        "The percentage of comparable members of the reference group who have a lower value."
    ),
    "value": "The measure itself.",
    "expected": "The median of comparable members of the reference group.",
    "reference": (
        "1 for a member of the reference group, who was scored by cross-validation; otherwise 0."
    ),
    "farthest_measure": "The measure in which the visit has its largest studentised residual.",
    "farthest_z": "The externally studentised residual of that measure.",
    "below_tfce": (
        "The number of vertices or lamellae that have a family-wise p under 0.05 by TFCE."
    ),
    "note": "Why the row has no estimate, or why it is doubtful.",
    "chi2": "Twice the log-likelihood ratio of the quadratic model to the linear one.",
    "p_chi2": "The p-value of chi2 with 1 degree of freedom; too small in small cohorts, unlike p.",
    "mean": "The mean across participants.",
    "sd": "The standard deviation across participants.",
    "min": "The minimum across participants.",
    "q1": "The first quartile.",
    "median": "The median.",
    "q3": "The third quartile.",
    "max": "The maximum across participants.",
    "other_region": "The region that this one is compared with.",
    "other_hemi": "The side that this one is compared with.",
    "other_acq": "The acquisition that this one is compared with.",
    "other_n": "The number of participants for the measure that this one is compared with.",
    "other_estimate": "The coefficient for the measure that this one is compared with.",
    "difference": "The mean of region minus that of other_region.",
    "p_tukey": "Tukey's p-value, corrected over the pairs of one metric and side.",
    "between": "What differs between the two measures: regions, sides or acquisitions.",
    "z": (
        "Paternoster's z for estimate minus other_estimate; between sides, the paired test "
        "expressed as a z-score."
    ),
    "comparison": "scan-rescan (two visits) or acquisitions (acq and other_acq of one visit).",
    "within_sd": "The within-person standard deviation.",
    "cv_percent": "100 within_sd / |mean|; n/a for a measure that takes both signs.",
    "icc": "The intraclass correlation of absolute agreement, ICC(A,1) or ICC(2,1).",
    "icc_low": "The lower end of the 95% confidence interval of icc.",
    "icc_high": "The upper end of the 95% confidence interval of icc.",
    "icc_consistency": "The intraclass correlation of consistency, ICC(C,1) or ICC(3,1).",
    "bias": "The mean difference: rescan minus scan, or other_acq minus acq.",
    "loa_low": "The lower limit of agreement: bias - 1.96 SD of the differences.",
    "loa_high": "The upper limit of agreement: bias + 1.96 SD of the differences.",
    "percentile_low": "The 2.5th percentile of the differences.",
    "percentile_high": "The 97.5th percentile of the differences.",
    "tested": "The number of vertices or lamellae that were tested.",
    "below_fdr": "The number of vertices or lamellae that have p_fdr under 0.05.",
    "below_fwe": "The number of vertices or lamellae that have p_fwe under 0.05.",
    "peak": "The vertex (from 0) or lamella (from 1) of the smallest p-value.",
    "peak_region": "The most frequent subfield label at the peak.",
    "reason": "Why these values were left out; 'all' stands for every metric, region or side.",
    "status": "ok, warning, outlier (far from the model), flagged, error, or no results.",
    "label_source": "Where the visit's labels came from.",
    "left_out": "The number of the cohort's regional measures that this visit does not give.",
    "lowest_coverage": "The lowest coverage of any of the visit's regional measures.",
    "notes": "The flags, errors and warnings of the participant level.",
}
