"""Error rates of the group's tests on simulated cohorts in which the tested term has no effect.

regional: the share of p under 0.05, from the formula onwards, with and without each remedy. Each of
100 tables of covariates gets 40 independent measures, which makes 4,000 cohorts.
maps: in 1,000 cohorts, the share with any finding among correlated vertices, of which a tenth have
missing values.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import Rows, chosen_parts, show
from scipy import ndimage
from scipy.spatial import Delaunay

from hippo_bids.core.image import Array
from hippo_bids.stats import benjamini_hochberg, familywise_p, tfce_p
from hippo_bids.stats.formula import parse_formula
from hippo_bids.stats.model import Model, build_model
from hippo_bids.stats.predictors import Predictors

TABLES, MEASURES = 100, 40
MAP_COHORTS, GRID, PERMUTATIONS = 1000, (12, 6), 99
Noise = Callable[[int], Array]
Generator = np.random.Generator


def _people(generator: Generator, count: int) -> pd.DataFrame:
    age, dx = generator.uniform(20, 85, count), np.resize(["control", "patient"], count)
    return pd.DataFrame({"person": np.arange(count), "age": age, "dx": dx, "years": 0.0})


def plain(generator: Generator, noise: Noise, count: int = 72) -> tuple[pd.DataFrame, Array]:
    table = _people(generator, count)
    table["age"] += 10 * (table.dx == "patient")
    return table, noise(count) + table.age.to_numpy()[:, None] / 10


def few(generator: Generator, noise: Noise) -> tuple[pd.DataFrame, Array]:
    return plain(generator, noise, 8)


def decline(generator: Generator, noise: Noise, ragged: bool = False) -> tuple[pd.DataFrame, Array]:
    """In units of the scan's noise, people's levels have an SD of 6 and their yearly rates 0.6."""
    visits = generator.integers(1, 6, 40) if ragged else np.full(40, 5)
    table = _people(generator, 40).iloc[np.repeat(np.arange(40), visits)].reset_index(drop=True)
    years = table.groupby("person").cumcount() * generator.uniform(0.9, 1.1, len(table))
    level, rate = 6 * noise(40)[table.person], 0.6 * noise(40)[table.person] - 0.8
    return table.assign(years=years), level + rate * years.to_numpy()[:, None] + noise(len(table))


def dropouts(generator: Generator, noise: Noise) -> tuple[pd.DataFrame, Array]:
    return decline(generator, noise, ragged=True)


def unequal(generator: Generator, noise: Noise) -> tuple[pd.DataFrame, Array]:
    is_patient = np.arange(80) < 16
    table = _people(generator, 80).assign(dx=np.where(is_patient, "patient", "control"))
    return table, noise(80) * (1 + is_patient)[:, None]


def sites(generator: Generator, noise: Noise) -> tuple[pd.DataFrame, Array]:
    """Twelve sites of ten, with 10 to 90% patients and offsets as large as the people's SD."""
    site = np.arange(120) // 10
    is_patient = generator.random(120) < np.linspace(0.1, 0.9, 12)[site]
    table = _people(generator, 120).assign(dx=np.where(is_patient, "patient", "control"))
    return table.assign(site=site.astype(str)), noise(120) + noise(12)[site]


def families(generator: Generator, noise: Noise) -> tuple[pd.DataFrame, Array]:
    """Forty families of one to four, who share their diagnosis and half their variance."""
    family = np.repeat(np.arange(40), generator.integers(1, 5, 40))
    table = _people(generator, len(family)).assign(dx=np.where(family % 2, "patient", "control"))
    return table.assign(family=family.astype(str)), noise(len(family)) + noise(40)[family]


@dataclass(frozen=True)
class Case:
    """The last column of the formula's design that has dx is tested."""

    name: str
    simulate: Callable[[Generator, Noise], tuple[pd.DataFrame, Array]]
    formula: str
    robust: str | None = None
    is_remedy: bool = True
    has_maps: bool = False

    def model(self, table: pd.DataFrame) -> tuple[Model, int]:
        predictors = Predictors(table, table.person.to_numpy(), [{}] * len(table), self.name)
        model = build_model(parse_formula(self.formula), predictors, self.robust)
        return model, max(i for i, names in enumerate(model.design.variables) if "dx" in names)


CASES = [
    Case("72 people", plain, "dx + age", has_maps=True),
    Case("8 people", few, "dx + age"),
    Case("different rates", decline, "years * dx + (1 | participant)", is_remedy=False),
    Case("different rates", decline, "years * dx", has_maps=True),
    Case("the same, 1 to 5 visits", dropouts, "years * dx"),
    Case("16 against 64", unequal, "dx", is_remedy=False),
    Case("16 against 64", unequal, "dx", "satterthwaite", has_maps=True),
    Case("16 against 64", unequal, "dx", "residual"),
    Case("confounded sites", sites, "dx + age", is_remedy=False),
    Case("confounded sites", sites, "dx + age + site", has_maps=True),
    Case("confounded sites", sites, "dx + age + (1 | site)"),
    Case("families", families, "dx + age", is_remedy=False),
    Case("families", families, "dx + age + (1 | family)", has_maps=True),
]


def regional() -> Rows:
    yield "cohort", "formula", "robust", "p < 0.05", "target"
    for case in CASES:
        generator, p = np.random.default_rng(1), []
        for _ in range(TABLES):
            table, values = case.simulate(
                generator, lambda n, g=generator: g.normal(size=(n, MEASURES))
            )
            model, column = case.model(table)
            p.append(model.fit(values).p[column])
        assert np.isfinite(p).all()
        rate = f"{np.mean(np.array(p) < 0.05):.1%}"
        yield case.name, case.formula, case.robust or "", rate, "3.5 to 6.5%" * case.is_remedy


def maps() -> Rows:
    triangles, generator = Delaunay(np.argwhere(np.ones(GRID))).simplices, np.random.default_rng(2)

    def noise(count: int) -> Array:
        fields = ndimage.gaussian_filter(generator.normal(size=(count, *GRID)), 1, axes=(1, 2))
        return fields.reshape(count, -1)

    yield "cohort", "formula", "FDR", "smallest p", "TFCE", "target"
    for case in (case for case in CASES if case.has_maps):
        errors = []
        for seed in range(MAP_COHORTS):
            table, values = case.simulate(generator, noise)
            values[:, ::10][generator.random(values[:, ::10].shape) < 0.05] = np.nan
            model, column = case.model(table)
            data, shuffles = (
                (model.design.matrix, column, values),
                (model.people, PERMUTATIONS, seed),
            )
            corrected = (
                benjamini_hochberg(model.fit(values).p[column]),
                familywise_p(*data, *shuffles, blocks=model.blocks),
                tfce_p(*data, triangles, *shuffles, blocks=model.blocks)[1],
            )
            errors.append([(p <= 0.05 + 1e-9).any() for p in corrected])
        rates = (f"{rate:.1%}" for rate in np.mean(errors, axis=0))
        yield case.name, case.formula, *rates, "at most 6.5%"


if __name__ == "__main__":
    parts = {"regional": regional, "maps": maps}
    for part in chosen_parts(parts):
        show(parts[part]())
