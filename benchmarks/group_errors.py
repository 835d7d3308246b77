"""Error rates of the group's tests on simulated cohorts in which age has no effect.

A covariate that goes with age has a strong effect, the places are correlated, and 5% of the
values are missing. With no true effect, the false discovery rate is the share of cohorts with any.
"""

from __future__ import annotations

import numpy as np
from common import show
from scipy import ndimage

from hippo_bids.core.image import Array
from hippo_bids.stats import benjamini_hochberg, familywise_p, fit_model

COHORTS, PLACES, PERMUTATIONS = 1000, 40, 199
# Each person's number of visits, and the years between them.
DESIGNS = {
    "72 people": ([1] * 72, 0),
    "8 people": ([1] * 8, 0),
    "11 people, 2 rescanned": ([2] * 2 + [1] * 9, 0),
    "30 people, 1 to 3 visits": ([1, 2, 3] * 10, 2),
}


def null_cohort(visits: list[int], years: float, seed: int) -> tuple[Array, Array, Array]:
    generator = np.random.default_rng([1, seed])
    people = np.repeat(np.arange(len(visits)), visits)
    first_age = generator.uniform(19, 85, len(visits))
    covariate = (first_age - 52) / 19 + generator.normal(size=len(visits))
    age = first_age[people] + years * np.concatenate([np.arange(count) for count in visits])
    noise = 3 * generator.normal(size=(len(visits), PLACES))[people]
    noise += generator.normal(size=noise.shape)
    values = ndimage.gaussian_filter1d(noise, 0.7, axis=1) + 5 * covariate[people, None]
    values[generator.random(values.shape) < 0.05] = np.nan
    return np.column_stack([np.ones(len(people)), age, covariate[people]]), values, people


def main() -> None:
    rows = [("cohort", "p < 0.05", "false discovery rate", "family-wise error")]
    for name, (visits, years) in DESIGNS.items():
        errors = []
        for seed in range(COHORTS):
            design, values, people = null_cohort(visits, years, seed)
            p = fit_model(design, values, people).p[1]
            p_fwe = familywise_p(design, 1, values, people, PERMUTATIONS, seed)
            any_false = [(corrected <= 0.05).any() for corrected in (benjamini_hochberg(p), p_fwe)]
            errors.append([np.mean(p[np.isfinite(p)] < 0.05), *any_false])
        rows.append((name, *(f"{rate:.1%}" for rate in np.mean(errors, axis=0))))
    margin = 1.96 * (0.05 * 0.95 / COHORTS) ** 0.5
    show([*rows, ("target", "5%", *[f"5% ± {margin:.1%}"] * 2)])


if __name__ == "__main__":
    main()
