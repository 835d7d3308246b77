"""From a formula and a table of covariates to a design matrix that can be fitted."""

from __future__ import annotations

import difflib
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.stats.coding import (
    Coding,
    Part,
    count_columns,
    encode,
    learn_coding,
    parts_of,
    transformed,
)
from hippo_bids.stats.formula import Factor, Formula, parse_formula


@dataclass(frozen=True, eq=False)
class Design:
    """A design matrix and its description.

    Attributes
    ----------
    matrix
        The matrix (included visits, columns), with the intercept first.
    names
        The name of each column, such as ``dx[T.AD]``.
    variables
        The covariates that make up each column.
    included
        A Boolean mask (visits,) of the table's rows that are in ``matrix``.
    left_out
        The reason for each excluded row, by its position in the table.
    table
        The covariates of the included rows.
    codings
        How the factors of each term were coded. Their type is internal.
    """

    matrix: Array
    names: tuple[str, ...]
    variables: tuple[tuple[str, ...], ...]
    included: Array
    left_out: dict[int, str]
    table: pd.DataFrame
    codings: tuple[tuple[Coding, ...], ...]

    @property
    def labels(self) -> tuple[str, ...]:
        """The ``names``, with what a sidecar calls each code."""
        columns = (parts for term in parts_of(self.codings) for parts in term)
        return ("Intercept", *(":".join(c.name(part, True) for c, part in p) for p in columns))

    @property
    def terms(self) -> dict[str, list[int]]:
        """The columns of each term."""
        places = itertools.count(1)
        return {
            ":".join(str(coding.factor) for coding in term): [next(places) for _ in columns]
            for term, columns in zip(self.codings, parts_of(self.codings), strict=True)
        }

    @property
    def predictors(self) -> list[str]:
        """The covariates that the model uses."""
        return list(dict.fromkeys(name for names in self.variables for name in names))

    def _categories(self, variable: str) -> Coding | None:
        codings = (coding for term in self.codings for coding in term)
        return next((c for c in codings if c.factor.column == variable and c.levels), None)

    def levels(self, variable: str) -> tuple[object, ...]:
        """List the categories of a covariate.

        Parameters
        ----------
        variable
            The name of the covariate.

        Returns
        -------
        tuple[object, ...]
            The categories, the reference first; empty for a continuous covariate.
        """
        return coding.levels if (coding := self._categories(variable)) else ()

    def level_labels(self, variable: str) -> tuple[str, ...]:
        """List the display names of a covariate's categories.

        Parameters
        ----------
        variable
            The name of the covariate.

        Returns
        -------
        tuple[str, ...]
            The names, in the order of ``levels``.
        """
        return coding.labels if (coding := self._categories(variable)) else ()

    def _factors(self, name: str | None) -> tuple[tuple[Coding, Part], ...]:
        columns = (parts for term in parts_of(self.codings) for parts in term)
        return dict(zip(self.names[1:], columns, strict=True)).get(name or "", ())

    def parts(self, name: str | None) -> list[dict[str, str | None]]:
        """The factors whose product a column is.

        Parameters
        ----------
        name
            The column's name.

        Returns
        -------
        list of dict
            Each factor, and for a category its level and any reference level.
        """
        return [
            {
                "factor": coding.name(part) if coding.knots else str(coding.factor),
                "column": coding.factor.column,
                "level": coding.labels[part[0]] if coding.levels else None,
                "reference": coding.labels[0] if coding.levels and not part[1] else None,
            }
            for coding, part in self._factors(name)
        ]

    def held_for(self, name: str | None) -> list[str]:
        """The covariate values at which a coefficient applies, given interactions or powers.

        Parameters
        ----------
        name
            The column's name.

        Returns
        -------
        list of str
            One condition for each such factor, in words.
        """
        own, held = {coding for coding, _ in self._factors(name)}, []
        columns = {coding.factor.column for coding in own if coding.factor.power == 1}
        for term in self.codings if own else ():
            powers = [c for c in term if c.factor.power > 1 and c.factor.column in columns]
            for coding in (c for c in term if c not in own and (own < set(term) or c in powers)):
                factor, at = coding.factor, "0"
                if coding.levels:
                    at = coding.labels[0]
                elif coding.knots:
                    at = "lowest"
                elif factor.transform in ("center", "scale"):
                    at = "at its mean"
                elif factor.transform == "log":
                    at = "1"
                held.append(f"{factor.column} is {at}")
        return list(dict.fromkeys(held))

    def mean_rows(self, variable: str, settings: Sequence[object], **fixed: object) -> Array:
        """Average the design matrix over the cohort, with one covariate set to each of some values.

        Parameters
        ----------
        variable
            The name of the covariate.
        settings
            The values to give it.
        **fixed
            Values at which to hold other covariates.

        Returns
        -------
        Array
            One mean row per value, of shape (settings, columns).
        """
        columns = {name: values.to_numpy() for name, values in self.table.items()}
        count = len(self.table)
        columns |= {name: np.full(count, value) for name, value in fixed.items()}
        tables = (columns | {variable: np.full(count, setting)} for setting in settings)
        return np.array([encode(self.codings, table, count).mean(axis=0) for table in tables])


def build_design(
    formula: str,
    table: pd.DataFrame,
    people: Array | None = None,
    source: str = "the table",
    why_missing: Sequence[Mapping[str, str]] | None = None,
) -> Design:
    """Build a design matrix from a formula. Text columns are categories, in treatment coding.

    Parameters
    ----------
    formula
        The fixed terms, as in ``dx * center(age) + sex``.
    table
        The covariates, with one row per visit. Rows with missing values are excluded.
    people
        The participant (visits,) of each row. By default each row is a different person.
    source
        What to call the table in error messages.
    why_missing
        For each row, the reason why a column's value is missing.

    Returns
    -------
    Design
        The matrix, its column names and the included rows.

    Raises
    ------
    InputError
        If the model cannot be fitted, for example because its columns are collinear.
    """
    parsed = match_columns(parse_formula(formula, allow_random=False), table, source)
    return code_formula(parsed, table, people, source, why_missing)


def match_columns(formula: Formula, table: pd.DataFrame, source: str) -> Formula:
    """The formula with its fixed terms' columns as the table spells them."""
    terms = (
        tuple(replace(f, column=find_column(f.column, table, source)) for f in term)
        for term in formula.terms
    )
    return replace(formula, terms=tuple(terms))


def code_formula(
    formula: Formula,
    table: pd.DataFrame,
    people: Array | None,
    source: str,
    why_missing: Sequence[Mapping[str, str]] | None = None,
    labels: Mapping[str, Mapping[str, str]] | None = None,
    also: Sequence[Factor] = (),
) -> Design:
    """As :func:`build_design`. A visit needs the columns of ``also`` too; ``labels`` name codes."""
    terms = formula.terms
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    left_out: dict[int, str] = {}
    for factor in [*factors, *also]:
        explanations = [row.get(factor.column) for row in why_missing or [{}] * len(table)]
        table = table.assign(**{factor.column: _as_needed(factor, table[factor.column], source)})
        unusable = _unusable_rows(factor, table[factor.column], explanations, source)
        for row, reason in unusable.items():
            left_out.setdefault(row, reason)
    included = ~np.isin(np.arange(len(table)), list(left_out))
    table = table.loc[included, list(dict.fromkeys(f.column for f in [*factors, *also]))]
    head_count = len(table) if people is None else len(set(np.asarray(people)[included]))

    def require_people(coefficients: int) -> None:
        if terms and head_count <= coefficients:
            causes = "; ".join(sorted(set(left_out.values()))[:4])
            raise InputError(
                f"--formula '{formula.text}'",
                f"too few people: {head_count} can be used, and {coefficients} coefficients need "
                f"at least {coefficients + 1}" + (f" (left out: {causes})" if causes else ""),
                "Add participants, use fewer terms or categories, or give --formula 1 for the "
                "descriptive results alone",
            )

    require_people(len(terms) + 1)
    codings = {
        f: learn_coding(f, table[f.column], (labels or {}).get(f.column, {}), source)
        for f in factors
    }
    coded = tuple(tuple(codings[factor] for factor in term) for term in terms)
    require_people(count_columns(coded))
    columns = [parts for term in parts_of(coded) for parts in term]
    names = ("Intercept", *(":".join(c.name(part) for c, part in parts) for parts in columns))
    variables = ((), *(tuple(c.factor.column for c, _ in parts) for parts in columns))
    matrix = encode(coded, table, len(table))
    if terms and (cause := collinearity(matrix, names)):
        raise InputError(source, cause, "Take one of these terms out of --formula")
    return Design(matrix, names, variables, included, left_out, table, coded)


def find_column(name: str, table: pd.DataFrame, source: str, flag: str = "--formula") -> str:
    """The table's spelling of a column that the user names after ``flag``."""
    columns = list(map(str, table.columns))
    wanted = {"gender": "sex"}.get(name.lower(), name.lower())
    alike = [column for column in columns if column.lower() in (name.lower(), wanted)]
    if name in columns or len(alike) == 1:
        return name if name in columns else alike[0]
    close = [column for column in columns if name.lower() in re.split(r"[\W_]+", column.lower())]
    close += difflib.get_close_matches(name, columns, 1)
    listed = ", ".join(columns[:30]) + (", …" if len(columns) > 30 else "")
    rename = f"name it with --columns {wanted}=NAME, " if wanted in ("age", "sex", "site") else ""
    raise InputError(
        source,
        f"has no column '{name}', which {flag} needs"
        + (f" (did you mean '{close[0]}'?)" if close else ""),
        f"Add it, {rename}or choose from: {listed or 'none'}",
    )


def _as_needed(factor: Factor, values: pd.Series, source: str) -> pd.Series:
    """Codes become numbers where a transform asks for them."""
    if pd.api.types.is_numeric_dtype(values) or factor.transform == "C":
        return values
    numbers = pd.to_numeric(values.astype(object), errors="coerce")
    words = values[numbers.isna() & values.notna()]
    needs_numbers = factor.transform is not None or factor.power > 1
    # One typing error must not turn a score into dozens of categories.
    is_ordered = isinstance(values.dtype, pd.CategoricalDtype)
    if len(words) and (needs_numbers or (len(words) < values.count() / 2 and not is_ordered)):
        raise InputError(
            source,
            f"'{factor.column}' holds text such as '{words.iloc[0]}' where {factor} needs numbers",
            f"Correct it or write n/a there; for categories write C({factor.column})",
        )
    return numbers if needs_numbers else values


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
    if not pd.api.types.is_numeric_dtype(values):
        return reasons
    undefined = ~np.isfinite(transformed(factor, values.to_numpy())) & ~missing
    return reasons | dict.fromkeys(np.flatnonzero(undefined).tolist(), f"{factor} is undefined")


def collinearity(matrix: Array, names: Sequence[str]) -> str | None:
    """Name the first column that is collinear with earlier ones, and those earlier ones."""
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
