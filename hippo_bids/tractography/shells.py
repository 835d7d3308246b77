"""The one shell that orientations are estimated from, and the order that it supports."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hippo_bids.core.errors import HippoBidsError
from hippo_bids.core.gradients import GradientTable, echo_time_groups
from hippo_bids.core.image import Array

PAPER_ORDER = 8
# Below order 4 a Q-ball has one lobe and cannot show a crossing.
LOWEST_ORDER = {"qball": 4, "tensor": 2}
MODEL_TITLES = {"qball": "Q-ball", "tensor": "tensor"}
_BEST_BVAL = {"qball": 3000.0, "tensor": 1000.0}
_BEST_EX_VIVO_BVAL = 4500.0
_LOWEST_BVAL = 450.0
_REQUEST_TOLERANCE = 0.1
# Motion correction rotates the repeats of one direction by a few degrees.
_SAME_DIRECTION_DEGREES = 4.0
_RANK_TOLERANCE = 1e-9


class UnsupportedSchemeError(HippoBidsError):
    """The gradient table cannot give fibre orientations; the message says why."""


@dataclass(frozen=True, eq=False)
class TrackingShell:
    """The shell from which orientations are estimated.

    Attributes
    ----------
    bval
        Its mean b-value, in s/mm².
    direction_count
        The number of its distinct directions.
    order
        The highest even spherical harmonic order, up to 8, that they support.
    volumes
        Indices (n,) into the gradient table: first the b=0 volumes, then those of the shell.
    """

    bval: float
    direction_count: int
    order: int
    volumes: Array


def coefficient_count(order: int) -> int:
    """The number of even spherical harmonics up to ``order``."""
    return (order + 1) * (order + 2) // 2


def distinct_directions(directions: Array) -> Array:
    """The directions without their repeats and antipodes."""
    same = np.abs(directions @ directions.T) > np.cos(np.radians(_SAME_DIRECTION_DEGREES))
    kept = np.ones(len(directions), dtype=bool)
    for index in range(len(directions)):
        if kept[index]:
            kept[index + 1 :] &= ~same[index, index + 1 :]
    return directions[kept]


def supported_order(directions: Array) -> int:
    """The highest even order, up to 8, whose coefficients the directions determine; else 0.

    The matrix (uᵢ · uⱼ)^order has the rank of the harmonics' design matrix, so directions that lie
    in one plane or on one cone are not overcounted.
    """
    cosines = directions @ directions.T
    for order in range(PAPER_ORDER, 0, -2):
        rank = np.linalg.matrix_rank(cosines**order, rtol=_RANK_TOLERANCE, hermitian=True)
        if rank >= coefficient_count(order):
            return order
    return 0


def _linear_shells(gradients: GradientTable) -> list[TrackingShell]:
    """Each shell at each echo time, since T2 decay would be mistaken for anisotropy."""
    echo_s = np.nan_to_num(gradients.echo_time_s)
    for group in echo_time_groups(gradients):
        echo_s[group] = echo_s[group[:1]]
    shells = []
    for shell in gradients.shells():
        if not gradients.is_linear[shell.volumes].all():
            continue
        for echo in np.unique(echo_s[shell.volumes]):
            weighted = shell.volumes[echo_s[shell.volumes] == echo]
            echo_gap = np.where(gradients.is_b0, np.abs(echo_s - echo), np.inf)
            volumes = np.concatenate([np.flatnonzero(echo_gap == echo_gap.min()), weighted])
            directions = distinct_directions(gradients.directions[weighted])
            bval = float(gradients.bvals[weighted].mean())
            shells.append(
                TrackingShell(bval, len(directions), supported_order(directions), volumes)
            )
    return shells


def choose_shell(
    gradients: GradientTable,
    model: str = "qball",
    ex_vivo: bool = False,
    requested_bval: float | None = None,
) -> TrackingShell:
    """Of the shells that support the highest order, the one whose b-value suits the model best.

    Raises :class:`UnsupportedSchemeError` if there is none.
    """
    if not gradients.is_b0.any():
        raise UnsupportedSchemeError("there is no b=0 volume")
    shells = _linear_shells(gradients)
    if requested_bval is None:
        best_bval = _BEST_EX_VIVO_BVAL if ex_vivo else _BEST_BVAL[model]
        wanted = f"b ≥ {_LOWEST_BVAL:.0f}"
        candidates = [shell for shell in shells if shell.bval >= _LOWEST_BVAL]
    else:
        best_bval, wanted = requested_bval, f"b ≈ {requested_bval:g}"
        candidates = [s for s in shells if abs(s.bval / best_bval - 1) <= _REQUEST_TOLERANCE]
    if not candidates:
        present = ", ".join(f"{shell.bval:.0f}" for shell in shells) or "none"
        raise UnsupportedSchemeError(
            f"there is no shell of linear encoding at {wanted} s/mm² (linear shells: {present})"
        )
    # For a tensor, a suitable b-value matters more than directions beyond those of order 4.
    useful_order = PAPER_ORDER if model == "qball" else 4
    chosen = max(
        candidates, key=lambda s: (min(s.order, useful_order), -abs(np.log(s.bval / best_bval)))
    )
    if chosen.order < LOWEST_ORDER[model]:
        richest = max(candidates, key=lambda shell: shell.direction_count)
        needed = coefficient_count(LOWEST_ORDER[model])
        spread = " that are too unevenly spread" if richest.direction_count >= needed else ""
        hint = "; --tracking-model tensor needs only 6" if chosen.order else ""
        raise UnsupportedSchemeError(
            f"too few directions: the {MODEL_TITLES[model]} model needs {needed} distinct ones in "
            f"one shell, and b={richest.bval:.0f} has {richest.direction_count}{spread}{hint}"
        )
    return chosen
