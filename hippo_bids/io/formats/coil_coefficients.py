"""Siemens' description of a gradient coil, the .grad file."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.io.formats.text import read_text

_NUMBER = r"[+-]?(?:\d{1,9}\.?\d{0,30}|\.\d{1,30})(?:[eE][+-]?\d{1,2})?"
_RADIUS = re.compile(rf"({_NUMBER})\s*m\s*=\s*R0")
_TERM_START = re.compile(r"\d+\s+[AB]\s*\(")
_TERM = re.compile(
    rf"\d+\s+([AB])\s*\(\s*(\d{{1,3}})\s*,\s*(\d{{1,3}})\s*\)\s*({_NUMBER})\s+([xyz])\b"
)
_HIGHEST_DEGREE = 40
_REMEDY = "Give the scanner's own coeff_*.grad file, unchanged"


@dataclass(frozen=True)
class CoilCoefficients:
    """Each term is the gradient axis, degree, order, and the cosine and sine coefficients."""

    radius_mm: float
    terms: tuple[tuple[int, int, int, float, float], ...]


def read_coil_coefficients(path: Path) -> CoilCoefficients:
    radius_m, terms = None, []
    for number, line in enumerate(map(str.strip, read_text(path).splitlines()), start=1):
        if match := _RADIUS.match(line):
            radius_m = float(match[1])
        elif _TERM_START.match(line):
            match = _TERM.match(line)
            if not match or not int(match[3]) <= int(match[2]) <= _HIGHEST_DEGREE:
                raise InputError(path, f"line {number} is not a valid coefficient", _REMEDY)
            kind, degree, order, value, axis = match.groups()
            cosine, sine = (float(value), 0.0) if kind == "A" else (0.0, float(value))
            terms.append(("xyz".index(axis), int(degree), int(order), cosine, sine))
    if not terms:
        cause = "it has no lines like '1 A( 3, 0) -0.07 z'; only Siemens' .grad format is read"
        raise InputError(path, cause, _REMEDY)
    if radius_m is None or not 0.02 <= radius_m <= 1:
        raise InputError(path, "it gives no plausible radius, as in '0.25 m = R0'", _REMEDY)
    return CoilCoefficients(1000 * radius_m, tuple(terms))
