"""Choosing the shells that a model is fitted to."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hippo_bids.core.gradients import GradientTable, Shell
from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.microstructure.model import Selection

# Water diffuses about four times more slowly in fixed tissue, so b-values may be that much higher.
_EX_VIVO_BVAL_FACTOR = 4.0
BVAL_TOLERANCE = 1.05
# Weaker shells attenuate the signal too little to determine a fit by themselves.
WEAK_BVAL = 450.0


def bval_limit(in_vivo: float, ex_vivo: bool) -> float:
    """The highest b-value (s/mm²) that counts as within a nominal limit."""
    return in_vivo * BVAL_TOLERANCE * (_EX_VIVO_BVAL_FACTOR if ex_vivo else 1.0)


def strong_shells(gradients: GradientTable, least_volumes: int = 1) -> list[Shell]:
    return [s for s in gradients.shells() if s.bval > WEAK_BVAL and len(s.volumes) >= least_volumes]


def without_weak_shells(gradients: GradientTable) -> GradientTable:
    """The volumes that must determine a model: weak shells count only in place of b=0."""
    is_weak = (gradients.bvals <= WEAK_BVAL) & ~gradients.is_b0
    return gradients.select(~is_weak) if gradients.is_b0.any() else gradients


def lowest_shells(
    gradients: GradientTable,
    allowed: Array,
    limit: float,
    suffices: Callable[[GradientTable], bool],
) -> Array | None:
    """The ``allowed`` volumes up to b = ``limit``, and as few shells beyond as will suffice."""
    shells = [shell for shell in gradients.shells() if allowed[shell.volumes].all()]
    for highest in [limit, *sorted(shell.bval for shell in shells if shell.bval > limit)]:
        within = [shell.volumes for shell in shells if shell.bval <= highest]
        volumes = np.sort(np.concatenate([np.flatnonzero(gradients.is_b0), *within]))
        if within and suffices(gradients.select(volumes)):
            return volumes
    return None


def highest_bval(gradients: GradientTable) -> float:
    return max((shell.bval for shell in gradients.shells()), default=0.0)


def warn_beyond(
    gradients: GradientTable, volumes: Array, limit: float, subject: str, bias: str
) -> Selection:
    """The selection, with a warning of its ``bias`` if it had to go beyond b = ``limit``."""
    highest = highest_bval(gradients.select(volumes))
    text = (
        f"{subject} is fitted up to b = {highest:.0f} s/mm², because the lower shells alone are "
        f"not enough to fit it. {bias}. Compare these values only with scans of the same protocol."
    )
    return Selection(
        volumes, (Note("warning", text, code="model-biased"),) if highest > limit else ()
    )


def shape_name(bdelta: float) -> str:
    return {1.0: "linear", 0.0: "spherical", -0.5: "planar"}.get(bdelta, f"bΔ={bdelta:g}")


def describe_shells(gradients: GradientTable) -> str:
    """For example 'b = 0 (×2), 1000 (×30) s/mm²'."""
    parts = [f"0 (×{gradients.is_b0.sum()})"] if gradients.is_b0.any() else []
    for shell in gradients.shells():
        shape = "" if gradients.is_linear.all() else f" {shape_name(shell.bdelta)}"
        parts.append(f"{shell.bval:.0f} (×{len(shell.volumes)}{shape})")
    return f"b = {', '.join(parts)} s/mm²"
