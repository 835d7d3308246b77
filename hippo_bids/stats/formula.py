"""The grammar of model formulas. Text is only ever parsed, never evaluated."""

from __future__ import annotations

import re
from dataclasses import dataclass

from hippo_bids.core.errors import InputError

TRANSFORMS = ("log", "sqrt", "center", "scale")
_HELP = (
    "Join columns with +, * or :, as in 'age * sex + site'; the transforms are log(x), sqrt(x), "
    "center(x), scale(x), x^2, C(x) and C(x, reference); put `backticks` round an unusual name"
)
_TOKEN = re.compile(r"""`[^`]+`|"[^"]*"|'[^']*'|\*\*|[\w.]+|\S""")
_MOST_TOKENS = 200
_MOST_TERMS = 64


@dataclass(frozen=True)
class Factor:
    """A column, transformed, then raised to ``power``. The transform ``C`` makes categories."""

    column: str
    transform: str | None = None
    power: int = 1
    reference: str | None = None

    def __str__(self) -> str:
        name = f"{self.transform}({self.column})" if self.transform in TRANSFORMS else self.column
        return name if self.power == 1 else f"{name}^{self.power}"


Term = tuple[Factor, ...]


def parse_formula(text: str) -> list[Term]:
    """The terms besides the intercept, main effects first."""
    parser = _Parser(text)
    terms = parser.sum()
    if parser.tokens:
        raise parser.unexpected()
    return sorted(filter(None, terms), key=len)


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[str] = _TOKEN.findall(text)
        if len(self.tokens) > _MOST_TOKENS:
            raise self.error("is too long")
        if "~" in self.tokens[:2]:
            outcome = self.tokens[: self.tokens.index("~")]
            if outcome not in ([], ["metric"], ["value"], ["y"]):
                raise self.error(f"names the outcome '{outcome[0]}', but every metric is fitted")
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

    def sum(self) -> list[Term]:
        terms = self.product()
        while self.take("+"):
            terms = self.distinct(terms + self.product())
        return terms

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

    def name(self, level: bool = False) -> str:
        quoted = r"`.+`" + (r"""|".+"|'.+'""" if level else "")
        if self.tokens and re.fullmatch(quoted, self.tokens[0]):
            return self.tokens.pop(0)[1:-1]
        if self.tokens and re.fullmatch(r"[\w.]+" if level else r"(?!\d+$)[\w.]+", self.tokens[0]):
            return self.tokens.pop(0)
        raise self.unexpected()
