"""From a formula and a table of covariates to a design matrix that can be fitted."""

from __future__ import annotations

import difflib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.stats.formula import Factor, Term, parse_formula


@dataclass(frozen=True, eq=False)
class _Coding:
    """A factor with what it learnt from the cohort: its levels, or its centre and scale."""

    factor: Factor
    levels: tuple[object, ...] = ()
    centre: float = 0.0
    scale: float = 1.0

    def columns(self, table: pd.DataFrame, all_levels: bool) -> dict[str, Array]:
        values = table[self.factor.column].to_numpy()
        if not self.levels:
            numbers = (_numbers(self.factor, values) - self.centre) / self.scale
            return {str(self.factor): numbers**self.factor.power}
        mark, levels = ("", self.levels) if all_levels else ("T.", self.levels[1:])
        return {f"{self.factor}[{mark}{level_name(x)}]": 1.0 * (values == x) for x in levels}


@dataclass(frozen=True, eq=False)
class Design:
    """``matrix`` has a row for each visit that is ``included``, and the intercept first.

    ``variables`` gives the covariates behind each of its columns, ``table`` their values in those
    rows, and ``left_out`` why each other row of the original table has none.
    """

    matrix: Array
    names: tuple[str, ...]
    variables: tuple[tuple[str, ...], ...]
    included: Array
    left_out: dict[int, str]
    table: pd.DataFrame
    _terms: tuple[tuple[_Coding, ...], ...]

    def levels(self, variable: str) -> tuple[object, ...]:
        """The categories of a covariate, reference first; none if it is used as a number."""
        codings = (coding for term in self._terms for coding in term)
        return next((c.levels for c in codings if c.factor.column == variable and c.levels), ())

    def mean_rows(self, variable: str, settings: Sequence[object]) -> Array:
        """The cohort's mean row, were the covariate set to each value in turn."""
        tables = (self.table.assign(**{variable: setting}) for setting in settings)
        return np.array([_encode(self._terms, table)[0].mean(axis=0) for table in tables])


def level_name(level: object) -> str:
    return f"{level:.12g}" if isinstance(level, float) else str(level)


def build_design(
    formula: str,
    table: pd.DataFrame,
    people: Array | None = None,
    source: str = "the table",
    why_missing: Sequence[Mapping[str, str]] | None = None,
) -> Design:
    """Code a table with one row a visit. Columns of text are categories, in treatment coding.

    Raises InputError, naming ``source`` and the column, for a model that cannot be fitted.
    ``why_missing`` can explain, for each row and column, a value that is missing.
    """
    terms = [
        tuple(replace(f, column=_find_column(f.column, table, source)) for f in term)
        for term in parse_formula(formula)
    ]
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    left_out: dict[int, str] = {}
    for factor in factors:
        explanations = [row.get(factor.column) for row in why_missing or [{}] * len(table)]
        unusable = _unusable_rows(factor, table[factor.column], explanations, source)
        for row, reason in unusable.items():
            left_out.setdefault(row, reason)
    included = ~np.isin(np.arange(len(table)), list(left_out))
    table = table.loc[included, list(dict.fromkeys(factor.column for factor in factors))]
    head_count = len(table) if people is None else len(set(np.asarray(people)[included]))

    def require_people(coefficients: int) -> None:
        if terms and head_count <= coefficients:
            causes = "; ".join(sorted(set(left_out.values()))[:4])
            raise InputError(
                f"--formula '{formula}'",
                f"too few people: {head_count} can be used, and {coefficients} coefficients need "
                f"at least {coefficients + 1}" + (f" (left out: {causes})" if causes else ""),
                "Add participants, use fewer terms or categories, or give --formula 1 for the "
                "descriptive results alone",
            )

    require_people(len(terms) + 1)
    codings = {factor: _learn(factor, table[factor.column], source) for factor in factors}
    coded = tuple(tuple(codings[factor] for factor in term) for term in terms)
    require_people(1 + sum(_width(term, terms, codings) for term in terms))
    matrix, names, variables = _encode(coded, table)
    if terms and (cause := collinearity(matrix, names)):
        raise InputError(source, cause, "Take one of these terms out of --formula")
    return Design(matrix, names, variables, included, left_out, table, coded)


def _find_column(name: str, table: pd.DataFrame, source: str) -> str:
    columns = list(map(str, table.columns))
    wanted = {"gender": "sex"}.get(name.lower(), name.lower())
    alike = [column for column in columns if column.lower() in (name.lower(), wanted)]
    if name in columns or len(alike) == 1:
        return name if name in columns else alike[0]
    close = difflib.get_close_matches(name, columns, 1)
    listed = ", ".join(columns[:30]) + (", …" if len(columns) > 30 else "")
    raise InputError(
        source,
        f"has no column '{name}', which the formula needs"
        + (f" (did you mean '{close[0]}'?)" if close else ""),
        f"Add it, or choose --formula from: {listed or 'none'}",
    )


def _is_numeric(values: pd.Series) -> bool:
    return bool(pd.api.types.is_numeric_dtype(values))


def _numbers(factor: Factor, values: Array) -> Array:
    values = values.astype(float)
    with np.errstate(divide="ignore", invalid="ignore"):
        if factor.transform == "log":
            return np.log(values)
        return np.sqrt(values) if factor.transform == "sqrt" else values


def _unusable_rows(
    factor: Factor, values: pd.Series, explanations: Sequence[str | None], source: str
) -> dict[int, str]:
    missing = values.isna().to_numpy()
    if missing.all():
        example = f" (for the first, {explanations[0]})" if any(explanations[:1]) else ""
        cause = f"no visit that has results has a value of '{factor.column}'{example}"
        raise InputError(source, cause, "Fill it in, or take it out of --formula")
    rows = np.flatnonzero(missing).tolist()
    reasons = {row: explanations[row] or f"{factor.column} is missing" for row in rows}
    if _is_numeric(values):
        undefined = ~np.isfinite(_numbers(factor, values.to_numpy())) & ~missing
        return reasons | dict.fromkeys(np.flatnonzero(undefined).tolist(), f"{factor} is undefined")
    words = values[pd.to_numeric(values, errors="coerce").isna() & ~missing]
    needs_numbers = factor.transform is not None or factor.power > 1
    # One slip of the pen must not turn a score into dozens of categories.
    mostly_numbers = 0 < len(words) < (~missing).sum() / 2
    if factor.transform != "C" and (needs_numbers or mostly_numbers):
        example = (words if len(words) else values[~missing]).iloc[0]
        raise InputError(
            source,
            f"'{factor.column}' holds text such as '{example}' where {factor} needs numbers",
            f"Correct it or write n/a there; for categories write C({factor.column})",
        )
    return reasons


def _learn(factor: Factor, values: pd.Series, source: str) -> _Coding:
    levels = sorted(set(values.tolist()))
    if len(levels) == 1:
        cause = f"'{factor.column}' is constant: it is {level_name(levels[0])} for everyone"
        raise InputError(source, cause, "Take it out of --formula")
    if factor.transform == "C" or not _is_numeric(values):
        names = [level_name(level) for level in levels]
        if factor.reference is not None:
            if factor.reference not in names:
                cause = f"'{factor.column}' is never '{factor.reference}'"
                raise InputError(source, cause, f"Choose the reference from: {', '.join(names)}")
            levels.insert(0, levels.pop(names.index(factor.reference)))
        return _Coding(factor, tuple(levels))
    centre = values.mean() if factor.transform in ("center", "scale") else 0.0
    return _Coding(factor, (), centre, values.std() if factor.transform == "scale" else 1.0)


def _needs_all_levels(factor: Factor, term: Term, terms: Sequence[Term]) -> bool:
    """R's rule: a factor loses its reference only if the rest of its term is in the model."""
    rest = set(term) - {factor}
    return bool(rest) and rest not in map(set, terms)


def _width(term: Term, terms: Sequence[Term], codings: dict[Factor, _Coding]) -> int:
    widths = [len(codings[f].levels) - 1 + _needs_all_levels(f, term, terms) for f in term]
    return int(np.prod(np.maximum(widths, 1), dtype=float))


def _encode(
    coded: Sequence[Sequence[_Coding]], table: pd.DataFrame
) -> tuple[Array, tuple[str, ...], tuple[tuple[str, ...], ...]]:
    terms = [tuple(coding.factor for coding in term) for term in coded]
    columns, names = [np.ones(len(table))], ["Intercept"]
    variables: list[tuple[str, ...]] = [()]
    for term, codings in zip(terms, coded, strict=True):
        parts = [c.columns(table, _needs_all_levels(c.factor, term, terms)) for c in codings]
        for choice in itertools.product(*(part.items() for part in parts)):
            names.append(":".join(name for name, _ in choice))
            columns.append(np.prod([values for _, values in choice], axis=0))
            variables.append(tuple(factor.column for factor in term))
    return np.column_stack(columns), tuple(names), tuple(variables)


def collinearity(matrix: Array, names: Sequence[str]) -> str | None:
    """Name the first column that the ones before it determine, and those."""
    centred = matrix[:, 1:] - matrix[:, 1:].mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    for column, name in enumerate(names[1:]):
        if lengths[column] <= 1e-9 * np.linalg.norm(matrix[:, column + 1]):
            return f"'{name}' is constant among the people who can be used"
        earlier, unit = centred[:, :column] / lengths[:column], centred[:, column] / lengths[column]
        weights = np.linalg.lstsq(earlier, unit)[0]
        if np.linalg.norm(unit - earlier @ weights) < 1e-5:
            involved = np.flatnonzero(np.abs(weights) > 1e-3).tolist()
            others = ", ".join(f"'{names[j + 1]}'" for j in involved)
            return f"'{name}' is collinear with {others}"
    return None
