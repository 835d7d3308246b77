"""How well a model fits its label and meets the conditions on its spokes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Image
from hippo_bids.core.notes import Code, Level, Note
from hippo_bids.core.regions import dice
from hippo_bids.imaging.intersections import intersecting_triangles
from hippo_bids.imaging.mesh import TINY, arc_length, dot, length, unit
from hippo_bids.shape.labels import close_gaps
from hippo_bids.shape.model import LARGEST_CROSSED_SHARE, ShapeModel
from hippo_bids.shape.raster import voxelise
from hippo_bids.shape.rebuild import INFERIOR, SUPERIOR, flipped_triangles
from hippo_bids.shape.rectangle import AXIS_COLUMN, grid_mesh

_LEAST_DICE = 0.9
_AXIS_RANGE_MM = (28.0, 85.0)
_LEAST_BEND = 0.1


@dataclass(frozen=True)
class FitQuality:
    """Measures of a model's fit.

    ``spoke_angle_degrees`` is the median angle between a spoke and the boundary's normal.
    ``spoke_imbalance`` is the median of |a − b| / (a + b) for the lengths of paired spokes.
    """

    dice: float
    flipped_cells: int
    intersecting_cells: int
    angular_distortion_degrees: float
    spoke_angle_degrees: float
    spoke_imbalance: float
    crossed_spoke_share: float


def assess_fit(model: ShapeModel, mask: Image) -> FitQuality:
    boundary, label = model.boundary, close_gaps(mask, model.closing_mm)
    inner = np.s_[:, 1:-1, 1:-1]
    tips = np.stack([SUPERIOR, INFERIOR])
    spokes = (model.tips[tips] - model.medial)[inner]
    cosines = dot(unit(spokes), boundary.normals[tips[inner]])
    superior, inferior = length(spokes)
    flipped_medial = grid_mesh(model.medial).area_vectors[:, 2] <= 0
    return FitQuality(
        dice(voxelise(model.boundary_surface(), label.grid).data, label.data),
        int(flipped_medial.sum() + flipped_triangles(boundary).sum()),
        int(intersecting_triangles(boundary).sum()),
        float(model.rectangle.angular_distortion_degrees(model.medial).mean()),
        float(np.degrees(np.arccos(np.median(cosines)))),
        float(np.median(np.abs(superior - inferior) / (superior + inferior + TINY))),
        model.crossed_share(),
    )


def check_fit(model: ShapeModel, quality: FitQuality, hemi: str, in_head: bool) -> list[Note]:
    """What the user has to know about a fit."""
    pose = model.pose
    axis_mm = arc_length(model.medial[:, AXIS_COLUMN])[-1]
    faults = quality.flipped_cells + quality.intersecting_cells
    findings: tuple[tuple[bool, Level, Code, str], ...] = (
        (
            quality.dice < _LEAST_DICE,
            "flag",
            "shape-misfit",
            f"The shape model fits the label poorly (Dice {quality.dice:.2f}). Check the label.",
        ),
        (
            faults > 0,
            "flag",
            "shape-misfit",
            f"The shape model has {faults} flipped or intersecting triangles. Check the label for "
            "slits and thin spurs.",
        ),
        (
            quality.crossed_spoke_share > LARGEST_CROSSED_SHARE,
            "flag",
            "shape-misfit",
            "Many of the shape model's spokes cross. Check the label for deep clefts.",
        ),
        (
            not _AXIS_RANGE_MM[0] <= axis_mm <= _AXIS_RANGE_MM[1],
            "flag",
            "shape-misfit",
            f"A long axis of {axis_mm:.0f} mm is not that of a whole human hippocampus. The label "
            "may be cut off, or include other tissue.",
        ),
        (
            pose.bend < -_LEAST_BEND,
            "flag",
            "shape-orientation",
            "The label curves like a hippocampus of the other side, so medial and lateral may be "
            "swapped. Check left and right.",
        ),
        (
            in_head and not pose.is_upright,
            "warning",
            "shape-orientation",
            "The orientation inferred from the label's shape and side is not that of a "
            "hippocampus in an upright head. The inferred orientation was used; check the "
            "image's orientation and the label's side.",
        ),
        (
            not pose.is_certain,
            "flag",
            "shape-orientation",
            "The shape does not show which end is the head or which face is superior, so the "
            "unfolded maps may be reversed. Reorient the image to the anatomical axes.",
        ),
        (
            model.closing_mm > 0,
            "warning",
            "shape-repaired",
            f"The shape model did not fit until gaps in the label up to {2 * model.closing_mm:g} "
            "mm wide were closed. Its thickness and its Dice include those gaps.",
        ),
        (
            model.repaired_handles > 0,
            "assumed",
            "shape-repaired",
            f"{model.repaired_handles} tunnel(s) or bridge(s) in the label were smoothed away for "
            "the shape model.",
        ),
    )
    return [Note(level, text, hemi, code=code) for found, level, code, text in findings if found]
