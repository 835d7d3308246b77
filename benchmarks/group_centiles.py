"""How many healthy people fall beyond the 5th and 95th centile, of whom 10% should.

simulated: references of 23 sites, with 4 to 200 people each, mostly students, and with offsets,
scales and age ranges of their own. The mean bends with age and the spread grows. New people from
the same sites are scored, and the members by cross-validation. The peer is the usual z: the
residual of a regression on age, age², sex and site over its SD.
ixi: the real volumes of 60 people of one site, each scored by a fit without them.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from common import Rows, chosen_parts, real_data, show

from hippo_bids.core.image import Array
from hippo_bids.stats.formula import parse_formula
from hippo_bids.stats.predictors import Predictors
from hippo_bids.stats.reference import Scorer, design_reference

SIZES = np.array([200, 200, 100, 85, 80, 50, 45, 40, 35, 30, 25, 25, *[20] * 6, 15, 12, 10, 8, 4])
REFERENCES, MEASURES, NEW_PER_SITE = 10, 20, 60
AGE_BANDS = (0, 18, 25, 40, 60, 90)
Z_OF_95TH = 1.645
SHAPES = {
    "normal": lambda g, size: g.normal(size=size),
    "skewed": lambda g, size: (g.gamma(4, size=size) - 4) / 2,
    "heavy tails": lambda g, size: g.standard_t(4, size) / 2**0.5,
    "2% failures": lambda g, size: g.normal(size=size) - 8 * (g.random(size) < 0.02),
}


def score(table: pd.DataFrame, values: Array, members: Array, formula: str) -> Array:
    table = table.assign(member=members)
    predictors = Predictors(table, np.arange(len(table)), [{}] * len(table), "the table")
    design, fitted = design_reference(parse_formula(formula), predictors, "member", members)
    scorer, z = Scorer.of(design, predictors, fitted), np.full(values.shape, np.nan)
    own = values[scorer.placement.scored]
    z[scorer.placement.scored] = scorer.score(scorer.fit(own), own, 10)
    return z


def usual_z(table: pd.DataFrame, values: Array, members: Array) -> Array:
    design = pd.get_dummies(table.assign(square=table.age**2)).to_numpy(float)
    residuals = values - design @ np.linalg.lstsq(design[members], values[members])[0]
    return residuals / residuals[members].std(axis=0)


def simulate(shape: str, seed: int) -> tuple[pd.DataFrame, Array, Array]:
    generator, places = np.random.default_rng(seed), np.arange(len(SIZES))
    site = np.concatenate([np.repeat(places, SIZES), np.repeat(places, NEW_PER_SITE)])
    low, high = np.array([(18, 27), (18, 30), (8, 50), (20, 85), (44, 65), (19, 45)])[site % 6].T
    age, is_male = generator.uniform(low, high), generator.random(len(site)) < 0.5
    offset, log_scale = generator.normal(size=(2, len(SIZES), MEASURES))[:, site]
    mean = 1.5 * np.tanh(age / 12) - 3 * np.maximum(age / 40 - 1, 0) ** 2 + is_male
    # Each site is as far from the usual scale in every reference, so that its rate can be seen.
    sd = (0.8 + age / 100)[:, None] * np.exp(0.1 * log_scale + 0.2 * (site % 3 - 1)[:, None])
    values = mean[:, None] + offset + sd * SHAPES[shape](generator, sd.shape)
    table = pd.DataFrame({"age": age, "sex": np.where(is_male, "M", "F"), "site": site.astype(str)})
    return table, values, np.arange(len(site)) < SIZES.sum()


def _span(people: pd.DataFrame, column: str, by: pd.Series) -> str:
    rates = people[column].groupby(by, observed=True).mean()
    return f"{100 * rates.min():.1f} to {rates.max():.1%}"


def simulated() -> Rows:
    yield "noise", "members", "new", "low", "by age", "by site", "peer by age", "peer by site"
    for shape in SHAPES:
        parts = []
        for seed in range(REFERENCES):
            table, values, members = simulate(shape, seed)
            z, peer = score(table, values, members, "age + sex"), usual_z(table, values, members)
            tails = {"ours": np.abs(z), "low": -z, "peer": np.abs(peer)}
            rates = {name: (x > Z_OF_95TH).mean(axis=1) for name, x in tails.items()}
            parts.append(table.assign(member=members, **rates)[np.isfinite(z).all(axis=1)])
        people = pd.concat(parts, ignore_index=True)
        new = people[~people.member]
        overall = (people.ours[people.member].mean(), new.ours.mean(), new.low.mean())
        splits = (pd.cut(new.age, AGE_BANDS), new.site)
        spans = (_span(new, column, by) for column in ("ours", "peer") for by in splits)
        yield shape, *(f"{rate:.1%}" for rate in overall), *spans
    yield "target", "10%", "10%", "5%", "7 to 13%", "7 to 13%"


def ixi() -> Rows:
    folder = real_data() / "ixi"
    people, volumes = (
        pd.read_csv(folder / name, sep="\t", na_values="n/a")
        for name in ("participants.tsv", "derivatives/volumes.tsv")
    )
    values = people[["participant_id"]].merge(volumes).iloc[:, 1:].to_numpy(float)
    z = score(people[["age", "sex"]], values, np.ones(len(people), bool), "age + sex")
    z = z[np.isfinite(z)]
    yield "values", "beyond", "mean z", "SD of z"
    yield len(z), f"{np.mean(np.abs(z) > Z_OF_95TH):.1%}", z.mean(), z.std()


if __name__ == "__main__":
    parts = {"simulated": simulated, "ixi": ixi}
    for part in chosen_parts(parts):
        show(parts[part]())
