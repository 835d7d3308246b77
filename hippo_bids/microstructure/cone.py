"""Least squares under homogeneous linear inequalities, for many small problems at once."""

from __future__ import annotations

import numpy as np
from numba import njit

from hippo_bids.core.image import Array

_MAX_STEPS = 500
_TOLERANCE = 1e-7


def project_onto_cone(optimum: Array, normal: Array, constraints: Array) -> Array:
    """Minimise (x − optimum)ᵀ normal (x − optimum) subject to x @ constraints ≥ 0, in each row.

    Shapes are (n, p), (n, p, p) and (p, m), with columns of unit length. This is the dual
    active-set method of Goldfarb and Idnani (1983). A row that does not converge is NaN.
    """
    solution = optimum.copy()
    violating = (optimum @ constraints).min(axis=1) < -_TOLERANCE
    rows = solution[violating]
    _project_rows(rows, np.linalg.cholesky(normal[violating]), np.ascontiguousarray(constraints))
    solution[violating] = rows
    return solution


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _project_rows(rows: Array, factors: Array, constraints: Array) -> None:
    size, count = constraints.shape
    # Rows of ``frame`` are orthonormal under the normal matrix. The first ``active`` of them span
    # the active constraints, whose coordinates in the frame are the rows of ``triangle``.
    frame, triangle = np.empty((size, size)), np.empty((size + 1, size))
    multipliers, release, slack = np.empty(size + 1), np.empty(size), np.empty(count)
    for row in range(len(rows)):
        x = rows[row]
        _invert_lower(factors[row], frame)
        active, entering = 0, -1
        for step_count in range(_MAX_STEPS + 1):
            if entering < 0:
                entering = _most_violated(x, constraints, slack)
                if entering < 0:
                    break
                multipliers[active] = 0.0
            if step_count == _MAX_STEPS:
                x[0] = np.nan
                break
            coordinates, violation = triangle[active], 0.0
            for i in range(size):
                violation -= x[i] * constraints[i, entering]
                total = 0.0
                for j in range(size):
                    total += frame[i, j] * constraints[j, entering]
                coordinates[i] = total
            for i in range(size - 1, active, -1):
                _rotate(frame, triangle, i - 1, active, active + 1)
            free = coordinates[active] if active < size else 0.0

            step, leaving = violation / free**2, -1
            for i in range(active - 1, -1, -1):
                total = coordinates[i]
                for j in range(i + 1, active):
                    total -= triangle[j, i] * release[j]
                release[i] = total / triangle[i, i]
                if release[i] > 0 and multipliers[i] < step * release[i]:
                    step, leaving = multipliers[i] / release[i], i
            for i in range(active):
                multipliers[i] -= step * release[i]
            multipliers[active] += step
            if active < size:
                for j in range(size):
                    x[j] += step * free * frame[active, j]

            if leaving < 0:
                active, entering = min(active + 1, size), -1
                continue
            for i in range(leaving, active):
                multipliers[i] = multipliers[i + 1]
                for j in range(size):
                    triangle[i, j] = triangle[i + 1, j]
            active -= 1
            for i in range(leaving, active):
                _rotate(frame, triangle, i, i, active)


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _most_violated(x: Array, constraints: Array, slack: Array) -> int:
    for k in range(len(slack)):
        slack[k] = 0.0
    for i in range(len(x)):
        element = x[i]
        for k in range(len(slack)):
            slack[k] += element * constraints[i, k]
    worst, least = -1, -_TOLERANCE
    for k in range(len(slack)):
        if slack[k] < least:
            worst, least = k, slack[k]
    return worst


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _invert_lower(lower: Array, inverse: Array) -> None:
    for i in range(len(lower)):
        for j in range(len(lower)):
            inverse[i, j] = 1 / lower[i, i] if i == j else 0.0
        for k in range(i):
            factor = lower[i, k] / lower[i, i]
            for j in range(k + 1):
                inverse[i, j] -= factor * inverse[k, j]


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _rotate(frame: Array, triangle: Array, axis: int, first: int, stop: int) -> None:
    """Rotate two axes of the frame so that ``triangle[first, axis + 1]`` becomes zero."""
    along, across = triangle[first, axis], triangle[first, axis + 1]
    if across == 0:
        return
    length = np.sqrt(along**2 + across**2)
    cosine, sine = along / length, across / length
    for i in range(first, stop):
        along, across = triangle[i, axis], triangle[i, axis + 1]
        triangle[i, axis] = cosine * along + sine * across
        triangle[i, axis + 1] = cosine * across - sine * along
    for j in range(len(frame)):
        along, across = frame[axis, j], frame[axis + 1, j]
        frame[axis, j] = cosine * along + sine * across
        frame[axis + 1, j] = cosine * across - sine * along
