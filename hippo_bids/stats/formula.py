"""The grammar of model formulas. Text is only ever parsed, never evaluated."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass, replace

from hippo_bids.core.errors import InputError

TRANSFORMS = ("log", "sqrt", "center", "scale")
_HELP = (
    "Join columns with +, * or :, as in 'age * sex + site'; the transforms are log(x), sqrt(x), "
    "center(x), scale(x), x^2, spline(x), C(x) and C(x, reference); (1 | family) is a random "
    "intercept; put `backticks` around an unusual name"
)
_TOKEN = re.compile(r"""`[^`]+`|"[^"]*"|'[^']*'|\*\*|[\w.]+|\S""")
_MOST_TOKENS = 200
_MOST_TERMS = 64
_SPLINE_DF = 3


@dataclass(frozen=True)
class Factor:
    """A column, transformed, then raised to ``power``.

    The transform ``C`` makes categories, and ``spline`` makes ``df`` columns.
    """

    column: str
    transform: str | None = None
    power: int = 1
    reference: str | None = None
    df: int = 0

    def __str__(self) -> str:
        name = self.column if self.transform in (None, "C") else f"{self.transform}({self.column})"
        return name if self.power == 1 else f"{name}^{self.power}"


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class RandomTerm:
    """``(1 | group)``, or ``(slope | group)``, which has the intercept too."""

    group: str
    slope: str | None = None


@dataclass(frozen=True)
class Formula:
    """``terms`` are those besides the intercept, main effects first."""

    text: str
    terms: tuple[Term, ...]
    random: tuple[RandomTerm, ...] = ()

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(factor.column for term in self.terms for factor in term))

    def without(self, *variables: str) -> Formula:
        """The formula without the terms that contain any of these columns."""
        kept = (term for term in self.terms if not any(f.column in variables for f in term))
        return replace(self, terms=tuple(kept))


def parse_formula(text: str, allow_random: bool = True) -> Formula:
    parser = _Parser(text)
    terms = parser.sum(allow_random)
    if parser.tokens:
        raise parser.unexpected()
    return Formula(text, tuple(sorted(filter(None, terms), key=len)), tuple(parser.random))


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[str] = _TOKEN.findall(text)
        self.random: list[RandomTerm] = []
        if len(self.tokens) > _MOST_TOKENS:
            raise self.error("is too long")
        if "~" in self.tokens[:2]:
            outcome = self.tokens[: self.tokens.index("~")]
            if outcome not in ([], ["metric"], ["value"], ["y"]):
                cause = f"names the outcome '{outcome[0]}', but every metric is fitted"
                remedy = "Choose metrics with --metrics, or predict a score with --outcome"
                raise InputError(f"--formula '{text}'", cause, remedy)
            del self.tokens[: len(outcome) + 1]

    def error(self, cause: str) -> InputError:
        return InputError(f"--formula '{self.text}'", cause, _HELP)

    def unexpected(self) -> InputError:
        return self.error(f"cannot have '{self.tokens[0]}' there" if self.tokens else "ends early")

    def take(self, *choices: str) -> bool:
        found = bool(self.tokens) and self.tokens[0] in choices
        if found:
            del self.tokens[0]
        return found

    def closed(self, terms: list[Term]) -> list[Term]:
        if not self.take(")"):
            raise self.unexpected()
        return terms

    def distinct(self, terms: list[Term]) -> list[Term]:
        first_seen: dict[frozenset[Factor], Term] = {}
        for term in terms:
            first_seen.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(first_seen) > _MOST_TERMS:
            raise self.error(f"has more than {_MOST_TERMS} terms")
        return list(first_seen.values())

    def sum(self, allow_random: bool = False) -> list[Term]:
        terms: list[Term] = []
        while True:
            if not (allow_random and self.take_random()):
                terms = self.distinct(terms + self.product())
            if not self.take("+"):
                return terms

    def take_random(self) -> bool:
        inside = itertools.takewhile(lambda token: token not in "()", self.tokens[1:])
        if self.tokens[:1] != ["("] or "|" not in inside:
            return False
        self.take("(")
        slope = self.name() if not self.take("1") or self.take("+") else None
        if not self.take("|"):
            raise self.unexpected()
        self.random.append(RandomTerm(self.name(), slope))
        self.closed([])
        return True

    def product(self) -> list[Term]:
        terms = self.interaction()
        while self.take("*"):
            right = self.interaction()
            terms = self.distinct(terms + right + [a + b for a in terms for b in right])
        return terms

    def interaction(self) -> list[Term]:
        terms = self.atom()
        while self.take(":"):
            right = self.atom()
            terms = self.distinct([a + b for a in terms for b in right])
        return terms

    def atom(self) -> list[Term]:
        if self.take("("):
            return self.closed(self.sum())
        if self.take("1"):
            return [()]
        if self.tokens[:2] == ["I", "("]:
            del self.tokens[:2]
            return self.closed([(self.factor(),)])
        return [(self.factor(),)]

    def factor(self) -> Factor:
        column, transform, reference = self.name(), None, None
        if column in ("spline", "ns") and self.take("("):
            return self.spline()
        if self.take("("):
            if column not in (*TRANSFORMS, "C"):
                raise self.error(f"has the unknown transform '{column}'")
            transform, column = column, self.name()
            if transform == "C" and self.take(","):
                reference = self.name(level=True)
            self.closed([])
        if transform == "C" or not self.take("^", "**"):
            return Factor(column, transform, 1, reference)
        if self.tokens[:1] not in (["2"], ["3"]):
            raise self.error("may raise a column only to the power 2 or 3")
        return Factor(column, transform, int(self.tokens.pop(0)))

    def spline(self) -> Factor:
        column, df = self.name(), _SPLINE_DF
        if self.take(","):
            if self.tokens[:2] == ["df", "="]:
                del self.tokens[:2]
            if not self.tokens or not re.fullmatch("[2-9]", self.tokens[0]):
                raise self.error("may give a spline only 2 to 9 degrees of freedom")
            df = int(self.tokens.pop(0))
        self.closed([])
        return Factor(column, "spline", df=df)

    def name(self, level: bool = False) -> str:
        quoted = r"`.+`" + (r"""|".+"|'.+'""" if level else "")
        if self.tokens and re.fullmatch(quoted, self.tokens[0]):
            return self.tokens.pop(0)[1:-1]
        if self.tokens and re.fullmatch(r"[\w.]+" if level else r"(?!\d+$)[\w.]+", self.tokens[0]):
            return self.tokens.pop(0)
        raise self.unexpected()
