"""A dataclass field that is also a command-line flag, and the checks on flag values."""

from __future__ import annotations

import math
from argparse import ArgumentTypeError
from dataclasses import field
from typing import Any


def option(default: Any, description: str, *aliases: str, **argparse_arguments: Any) -> Any:
    """Declare the flag ``--field-name``. A default of False makes a switch; lists become tuples."""
    return field(
        default=default,
        metadata={"aliases": aliases, "argparse": {"help": description, **argparse_arguments}},
    )


def positive_float(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise ArgumentTypeError(f"'{text}' is not a positive number")
    return value


def whole_number(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"'{text}' is not a whole number of 0 or more")
    return int(text)


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise ArgumentTypeError(f"'{text}' is not a whole number of 1 or more")
    return int(text)
