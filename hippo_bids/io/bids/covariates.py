"""The cells of a participants table as ages, sexes, dates, numbers and categories."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from hippo_bids.core.errors import InputError
from hippo_bids.io.formats.tables import is_missing
from hippo_bids.io.formats.text import parse_number

_PER_YEAR = {"year": 1.0, "month": 12.0, "week": 365.25 / 7, "day": 365.25}
_UNIT_WORDS = {
    "y": "year",
    "yr": "year",
    "a": "year",
    "mo": "month",
    "wk": "week",
    "d": "day",
    "m": "month",
    "w": "week",
}
_OLDEST_YEARS = 125.0
_LOWEST_CAP_YEARS = 85.0
_WIDEST_RANGE_YEARS = 10.0
_SEXES = {
    **dict.fromkeys(["m", "male", "man"], "M"),
    **dict.fromkeys(["f", "female", "woman"], "F"),
    **dict.fromkeys(["o", "other"], "O"),
}
_UNKNOWN = ("u", "unknown", "?", "-", ".")
# The whole description must match: "missing teeth" and "unknown cause" are categories.
_MEANS_MISSING = re.compile(
    r"(?i)(?:(?:data|value|score|answer|code for)s? (?:is |are )?)?"
    r"(?:missing|unknown|n/?a|no (?:data|answer|response)|refused|declined"
    r"|(?:do not|don['’]?t) know"
    r"|not (?:available|applicable|assessed|administered|answered|collected|done|known|measured"
    r"|recorded|reported|tested)|prefer not to (?:say|answer))"
    r"(?: (?:data|values?|code|score|to answer))?(?:\s*(?:[.,;:/(]|- |or ).*)?"
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([,.'’\s])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")


@dataclass(frozen=True)
class Cell:
    """A parsed cell. ``remark`` says why ``value`` is None, or what was assumed in reading it."""

    value: float | str | None
    remark: str = ""


_EMPTY = Cell(None, "is missing")


def _unit(text: str) -> str | None:
    word = text.casefold().strip("(). ").removesuffix(" old").replace("(s", "").removesuffix("s")
    return word if word in _PER_YEAR else _UNIT_WORDS.get(word)


def age_unit(path: Path, column: str, description: Mapping[str, Any]) -> str:
    """The unit from the column's description in the sidecar, else from its name, else years."""
    if stated := description.get("Units"):
        if unit := _unit(str(stated)):
            return unit
        cause = f"its sidecar gives the Units of {column} as '{stated!s:.30}'"
        raise InputError(path, cause, f"Use one of {', '.join(_PER_YEAR)}")
    return _unit(re.split(r"[\W_]+", column.strip(") "))[-1]) or "year"


def read_age(text: str, unit: str) -> Cell:
    """An age in years. A top-coded 89+ counts as 89, and a narrow range as its midpoint."""
    if is_missing(text):
        return _EMPTY
    remark, number = "", r"(\d+(?:[.,]\d+)?)"
    bare = text
    if (match := re.fullmatch(r"(.*\d)\s*([A-Za-z. ]+)", text)) and (own := _unit(match[2])):
        bare, unit = match[1], own
    scale = _PER_YEAR[unit]
    age = parse_number(bare)
    if match := re.fullmatch(rf"{number}\s*\+|(?:>=?|≥)\s*{number}", bare):
        age = parse_number(match[1] or match[2]) or 0.0
        if age / scale < _LOWEST_CAP_YEARS:
            return Cell(None, f"is '{text}', an open-ended range")
        remark = "is top-coded (as in 89+), and was set to that limit"
    elif match := re.fullmatch(rf"{number}\s*(?:-|–|to)\s*{number}", bare):
        low, high = (parse_number(end) or 0.0 for end in match.groups())
        if not 0 <= (high - low) / scale <= _WIDEST_RANGE_YEARS:
            return Cell(None, f"is '{text}', not a range of up to {_WIDEST_RANGE_YEARS:g} years")
        age, remark = (low + high) / 2, "is a range, and was set to its midpoint"
    if age is None:
        return Cell(None, f"is '{text:.30}', which is not a number")
    if not 0 <= age / scale <= _OLDEST_YEARS:
        return Cell(
            None, f"is {text:.30}, not an age in {unit}s (Units in the sidecar sets the unit)"
        )
    return Cell(age / scale, remark or ("" if unit == "year" else f"was converted from {unit}s"))


def _plain_code(text: str) -> str:
    """A spreadsheet may have turned the code 1 into 1.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)


def read_sex(text: str, levels: Mapping[str, Any]) -> Cell:
    """M, F or O. A number that the sidecar's Levels do not explain stays a category's name."""
    code = _plain_code(text)
    level = levels.get(code, "")
    described = str(level.get("Description", "") if isinstance(level, dict) else level)
    for word in (described.strip().casefold(), code.casefold()):
        if word in _SEXES:
            return Cell(_SEXES[word])
        if word and (is_missing(word) or word in _UNKNOWN):
            return _EMPTY
    if not text:
        return _EMPTY
    if code.isdecimal():
        return Cell(
            code, "is a code that the sidecar's Levels do not explain, and was kept as it is"
        )
    return Cell(None, f"is '{text:.30}', which is none of M, F, male, female and other")


def _read_number(text: str, has_decimal_commas: bool) -> Cell:
    value = parse_number(text)
    if grouped := _THOUSANDS.fullmatch(text):
        if value is None:
            value = parse_number(text.replace(grouped[1], ""))
        # 1,234 is unambiguous only in a column with decimal commas, and 1.234 only in one without.
        elif (grouped[1] == ",") != has_decimal_commas:
            return Cell(None, f"is '{text}', whose separator may mark either decimals or thousands")
    if value is None or math.isinf(value):
        return Cell(None, f"is '{text:.30}', which is not a number")
    return Cell(value)


def is_numeric(texts: list[str]) -> bool:
    """Whether most values are numbers. One typing error must not make a column categorical."""
    given = [text for text in texts if not is_missing(text) and text not in _UNKNOWN]
    count = sum(parse_number(t) is not None or bool(_THOUSANDS.fullmatch(t)) for t in given)
    return count > 0.6 * len(given)


def read_numbers(texts: list[str]) -> list[Cell]:
    has_decimal_commas = any(
        "," in text and parse_number(text) is not None and not _THOUSANDS.fullmatch(text)
        for text in texts
    )
    return [
        _EMPTY if is_missing(text) or text == "." else _read_number(text, has_decimal_commas)
        for text in texts
    ]


def read_categories(texts: list[str]) -> list[Cell]:
    """Read categories, merging spellings that differ only in case, spaces or similar symbols."""
    first: dict[str, str] = {}
    cells = []
    blanks = _blanks(texts)
    for text in texts:
        seen = "".join(sign for sign in text if unicodedata.category(sign) != "Cf")
        text = _plain_code(" ".join(seen.split()))
        key = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", text))
        spelling = first.setdefault(key.casefold().replace("’", "'"), text)
        remark = (
            "" if spelling == text else (f"is a spelling of '{spelling}', and was merged with it")
        )
        cells.append(_EMPTY if is_missing(text) or text in blanks else Cell(spelling, remark))
    return cells


def _blanks(texts: list[str]) -> tuple[str, ...]:
    """The symbols for an empty cell. In a column that also has "+", "-" is a test result."""
    return (".", "?") if "+" in texts else (".", "?", "-", "--", "–", "—")


def _same_code(text: str) -> str | float:
    number = parse_number(text)
    return text.casefold() if number is None else number


def level_names(levels: Mapping[str, Any]) -> dict[str | float, str]:
    """What a sidecar's Levels call each code; numeric codes are keyed by their value."""
    return {
        _same_code(code): " ".join(
            str(level.get("Description", "") if isinstance(level, dict) else level).split()
        )
        for code, level in levels.items()
    }


def level_name(text: str, names: Mapping[str | float, str]) -> str | None:
    return names.get(_same_code(text))


def is_declared_missing(
    text: str, names: Mapping[str | float, str], codes: Collection[str] = ()
) -> bool:
    """Whether the sidecar's Levels, or the user's ``codes``, mark this value as missing."""
    code = _same_code(text)
    return code in map(_same_code, codes) or bool(_MEANS_MISSING.fullmatch(names.get(code, "")))


def read_date(text: str) -> float | None:
    """The day of an ISO 8601 date or time, in years from the start of the calendar.

    The hour is dropped: an anonymiser that sets every date to one day often leaves it.
    """
    try:
        moment = datetime.fromisoformat(text.replace("/", "-"))
    except ValueError:
        return None
    return moment.toordinal() / _PER_YEAR["day"]
