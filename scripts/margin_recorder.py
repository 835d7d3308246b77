"""A pytest plugin that records by how much each numeric assertion passes. See measure_margins.py.

It also shifts the seeds of the tests and of the simulations by ``MARGINS_SEED_SHIFT``.
"""

from __future__ import annotations

import json
import operator
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

_ORDERS = {"Lt": operator.lt, "LtE": operator.le, "Gt": operator.gt, "GtE": operator.ge}
_plain_generator = np.random.default_rng
_plain_assert_allclose = np.testing.assert_allclose


def _record(line: str, measure: Callable[[], tuple[Any, Any]]) -> None:
    """``measure`` gives the distances from failing, and the bounds that they are measured to."""
    with suppress(TypeError, ValueError, AttributeError, IndexError):  # not a numeric assertion
        slack, bound = (np.ravel(a).astype(float) for a in np.broadcast_arrays(*measure()))
        closest = np.nanargmin(slack)
        test = os.environ.get("PYTEST_CURRENT_TEST", "").removesuffix(" (call)")
        with Path(os.environ["MARGINS_FILE"]).open("a") as stream:
            print(json.dumps([test, line, slack[closest], bound[closest]]), file=stream)


def _within(actual: Any, expected: Any, tolerance: Any) -> tuple[Any, Any]:
    """In shares of the tolerance, which may differ from element to element."""
    with np.errstate(all="ignore"):
        return 1 - np.abs(np.asarray(actual, float) - expected) / tolerance, 1.0


def _within_approx(actual: Any, approx: Any) -> tuple[Any, Any]:
    expected = approx.expected
    if isinstance(expected, dict):
        actual, expected = [actual[key] for key in expected], list(expected.values())
    expected = np.asarray(expected, float)
    relative = approx.rel if approx.rel is not None else 1e-6 * (approx.abs is None)
    return _within(actual, expected, np.maximum(relative * np.abs(expected), approx.abs or 1e-12))


def compare(line: str, names: list[str], *operands: Any) -> Any:
    """What the comparison, which may be a chain, gives."""
    result = True
    for link, (name, left, right) in enumerate(zip(names, operands, operands[1:], strict=False)):
        if name == "Eq":
            _record(f"{line}.{link}", lambda a=left, b=right: _within_approx(a, b))
        else:
            sign = 1 if name.startswith("L") else -1
            _record(f"{line}.{link}", lambda a=left, b=right, s=sign: (s * np.subtract(b, a), b))
        outcome = _ORDERS.get(name, operator.eq)(left, right)
        result = outcome if link == 0 else result and outcome
    return result


def _assert_allclose(
    actual: Any, desired: Any, rtol: float = 1e-7, atol: float = 0, **more: Any
) -> None:
    caller = sys._getframe(1)
    _record(
        f"{Path(caller.f_code.co_filename).name}: assert_allclose, call {caller.f_lasti}",
        lambda: _within(actual, np.asarray(desired), atol + rtol * np.abs(desired)),
    )
    _plain_assert_allclose(actual, desired, rtol, atol, **more)


def _generator(seed: Any = None) -> np.random.Generator:
    parts = Path(sys._getframe(1).f_code.co_filename).parts
    if isinstance(seed, int | list | tuple) and {"tests", "simulate"} & set(parts):
        seed = np.add(seed, int(os.environ["MARGINS_SEED_SHIFT"])).tolist()
    return _plain_generator(seed)


def pytest_configure() -> None:
    np.random.default_rng = _generator
    np.testing.assert_allclose = _assert_allclose
