"""A folded surface on which to show the maps of an unfolded space."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

import numpy as np

from hippo_bids.core.image import Array, transform_points
from hippo_bids.io.bids.sidecars import read_json
from hippo_bids.io.derivatives.names import sidecar_name
from hippo_bids.io.derivatives.unfolded import ARMM, UnfoldedFiles
from hippo_bids.io.derivatives.visit_images import read_surface

_CANONICAL = (
    "hippunfold_plot/resources/"
    "tpl-avg_hemi-right_space-canonical_label-hippdentate_density-0p5mm_midthickness.surf.gii"
)
# The dentate gyrus has the vertices after these.
_CANONICAL_VERTICES = 7262
_MOST_AVERAGED = 24


def _canonical() -> Array:
    path = metadata.distribution("hippunfold-plot").locate_file(_CANONICAL)
    # The file's axes already run towards posterior, lateral and superior.
    return read_surface(Path(str(path)))[0][:_CANONICAL_VERTICES]


def _mean_medial(sides: Sequence[UnfoldedFiles], vertices: int) -> Array | None:
    surfaces = []
    for side in sides[:: max(1, len(sides) // _MOST_AVERAGED)]:
        folder = side.maps.parent
        for path in folder.glob(f"sub-*_hemi-{side.hemi}_*_desc-armm_medial.surf.gii"):
            to_world = np.array(read_json(sidecar_name(path))["ModelToWorld"])
            surfaces.append(transform_points(np.linalg.inv(to_world), read_surface(path)[0]))
    surfaces = [points for points in surfaces if len(points) == vertices]
    return np.mean(surfaces, axis=0) if surfaces else None


def folded_points(space: str, sides: Sequence[UnfoldedFiles], vertices: int) -> Array | None:
    """Points (vertices, 3) towards posterior, lateral and superior; None if there are none.

    For ARMM they are the mean medial surface of a sample of ``sides``, and on HippUnfold's mesh of
    0.5 mm they are its canonical mid-thickness surface.
    """
    if space == ARMM:
        return _mean_medial(sides, vertices)
    return _canonical() if vertices == _CANONICAL_VERTICES else None
