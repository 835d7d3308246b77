"""The axis-referenced morphometric model (ARMM) of one hippocampus.

A medial surface, its conformal rectangle, and two spokes at each grid point. Gao et al., Mapping
lamellar organization to the MRI-based hippocampal morphology by an axis-referenced morphometric
model.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from hippo_bids.core.image import Array, Image, transform_points
from hippo_bids.core.regions import dice
from hippo_bids.imaging.mesh import Mesh, ShapeError, dot
from hippo_bids.shape.alignment import align_surfaces, follow_surface
from hippo_bids.shape.boundary import extract_boundary
from hippo_bids.shape.fold import Faces
from hippo_bids.shape.labels import close_gaps, usable_label
from hippo_bids.shape.pose import Pose, find_pose
from hippo_bids.shape.raster import voxelise
from hippo_bids.shape.rebuild import (
    BOUNDARY_TRIANGLES,
    INFERIOR,
    SUPERIOR,
    faulty_triangles,
    rebuild_boundary,
)
from hippo_bids.shape.rectangle import GRID_TRIANGLES, Rectangle, conformal_rectangle, grid_mesh
from hippo_bids.shape.sheet import FoldCutter, Sheet, fit_sheet, outline
from hippo_bids.shape.spokes import fit_tips

_LARGEST_VISIT_GAP_MM = 1.5
_CLOSING_RADII_MM = (0.0, 1.15, 2.15)
_GOOD_DICE = 0.92
_FOLLOWING_DICE_LOSS = 0.012
LARGEST_CROSSED_SHARE = 0.025


@dataclass(frozen=True, eq=False)
class ShapeModel:
    """The fitted shape model of one hippocampus.

    Coordinates are in mm, in the hippocampal frame of ``pose``. Use ``to_world``,
    ``medial_surface`` or ``boundary_surface`` for world coordinates. The grid has 129 rows, from
    anterior to posterior, and 49 columns, from medial to lateral.

    Attributes
    ----------
    pose
        The position and orientation of the hippocampus.
    sheet
        The spline of the medial surface, which `refit_model` reuses. Its type is internal.
    rectangle
        The conformal map of that surface, which `refit_model` reuses. Its type is internal.
    medial
        The grid points (129, 49, 3) on the medial surface.
    tips
        The spoke tips (12290, 3): all superior ones, then the inferior ones not on the rim.
    repaired_handles
        The number of topological defects that were removed from the boundary.
    closing_mm
        The radius of the morphological closing that the mask needed, or 0.
    """

    pose: Pose
    sheet: Sheet
    rectangle: Rectangle
    medial: Array
    tips: Array
    repaired_handles: int
    closing_mm: float

    @property
    def superior(self) -> Array:
        """The tips (129, 49, 3) of the superior spokes."""
        return self.tips[SUPERIOR]

    @property
    def inferior(self) -> Array:
        """The tips (129, 49, 3) of the inferior spokes."""
        return self.tips[INFERIOR]

    @property
    def boundary(self) -> Mesh:
        """The closed surface through the spoke tips, in the hippocampal frame."""
        return Mesh(self.tips, BOUNDARY_TRIANGLES)

    def to_world(self, points: Array) -> Array:
        """Transform points from the hippocampal frame to world coordinates.

        Parameters
        ----------
        points
            Points (..., 3), in mm.

        Returns
        -------
        Array
            World coordinates (..., 3), in mm.
        """
        return transform_points(self.pose.to_world, points)

    def medial_surface(self) -> Mesh:
        """The medial surface in world coordinates, with normals that point superiorly."""
        return self._in_world(grid_mesh(self.medial))

    def boundary_surface(self) -> Mesh:
        """The closed surface through the spoke tips in world coordinates, with outward normals."""
        return self._in_world(self.boundary)

    def along_spokes(self, fractions: Array) -> Array:
        """Find points along every pair of spokes.

        Parameters
        ----------
        fractions
            Positions (k,), from −1 (inferior tip) through 0 (medial surface) to 1 (superior tip).

        Returns
        -------
        Array
            Points (k, 129, 49, 3) in the hippocampal frame, in mm.
        """
        share = np.asarray(fractions)[:, None, None, None]
        tips = np.where(share > 0, self.superior, self.inferior)
        return self.medial + np.abs(share) * (tips - self.medial)

    def crossed_share(self) -> float:
        """The fraction of the volume swept by the spokes in which they cross each other."""
        volumes = []
        for side in (1, -1):
            feet, *middles, tips = self.along_spokes(side * np.array([0, 0.25, 0.75, 1]))
            spokes = (tips - feet).reshape(-1, 3)[GRID_TRIANGLES].mean(axis=1)
            volumes += [side * dot(grid_mesh(middle).area_vectors, spokes) for middle in middles]
        return float(-np.minimum(volumes, 0).sum() / np.abs(volumes).sum())

    def _in_world(self, mesh: Mesh) -> Mesh:
        is_mirrored = np.linalg.det(self.pose.to_world) < 0
        return Mesh(self.to_world(mesh.points), mesh.triangles[:, :: -1 if is_mirrored else 1])


def _tips(faces: Faces, sheet: Sheet, rectangle: Rectangle) -> Array:
    return rebuild_boundary(*fit_tips(faces, sheet, rectangle)).points


def _dice(surface: Mesh, label: Image) -> float:
    return dice(voxelise(surface, label.grid).data, label.data)


def _fits_well(model: ShapeModel, label: Image, least_dice: float = _GOOD_DICE) -> bool:
    boundary = model.boundary_surface()
    return (
        _dice(boundary, label) >= least_dice
        and model.crossed_share() <= LARGEST_CROSSED_SHARE
        and not faulty_triangles(boundary).any()
    )


def _fit(label: Image, hemi: str, world_to_head: Array | None, closing_mm: float) -> ShapeModel:
    pose = find_pose(label, hemi, world_to_head)
    boundary = extract_boundary(label, pose.to_world)
    sheet, faces = fit_sheet(boundary)
    rectangle = conformal_rectangle(outline(faces.fold), sheet, pose.bend)
    medial = sheet.lift(rectangle.at_grid(rectangle.flat, rectangle.mesh))
    tips = _tips(faces, sheet, rectangle)
    return ShapeModel(pose, sheet, rectangle, medial, tips, boundary.repaired_handles, closing_mm)


def fit_model(mask: Image, hemi: str, world_to_head: Array | None = None) -> ShapeModel:
    """Fit the axis-referenced morphometric model (ARMM) to a hippocampal mask.

    The model describes a solid. If it fits poorly, as when a protocol excludes the dark band
    (SRLM), narrow gaps in the mask are closed and the fit is repeated.

    Parameters
    ----------
    mask
        A 3D image that is non-zero in the hippocampus, in any orientation and at any voxel size.
    hemi
        The hemisphere, "L" or "R".
    world_to_head
        The rotation (3, 3) from world axes to the head's RAS axes, which helps to identify anterior
        and superior. Leave it out for a specimen.

    Returns
    -------
    ShapeModel
        The medial surface and its spokes.

    Raises
    ------
    ShapeError
        If the mask is empty or cannot be a hippocampus.

    References
    ----------
    Gao et al., Mapping lamellar organization to the MRI-based hippocampal morphology by an
    axis-referenced morphometric model.
    """
    if hemi not in ("L", "R"):
        raise ValueError(f"hemi must be 'L' or 'R', not {hemi!r}")
    label = usable_label(mask)
    for closing_mm in _CLOSING_RADII_MM[:-1]:
        solid = close_gaps(label, closing_mm)
        with contextlib.suppress(ShapeError):
            model = _fit(solid, hemi, world_to_head, closing_mm)
            if _fits_well(model, solid):
                return model
    closing_mm = _CLOSING_RADII_MM[-1]
    return _fit(close_gaps(label, closing_mm), hemi, world_to_head, closing_mm)


def refit_model(
    baseline: ShapeModel, mask: Image, world_to_head: Array | None = None
) -> ShapeModel:
    """Fit a later visit, keeping the baseline's medial surface and refitting only the spokes.

    Parameters
    ----------
    baseline
        The model of the first visit.
    mask
        The later visit's 3D mask. It need not be registered to the baseline.
    world_to_head
        The rotation (3, 3) from world axes to the head's RAS axes, as for `fit_model`.

    Returns
    -------
    ShapeModel
        A model in the world coordinates of ``mask``, whose vertices correspond to the baseline's.

    Raises
    ------
    ShapeError
        If the mask differs too much from the baseline's.

    References
    ----------
    Gao et al., as for `fit_model`.
    """
    label = close_gaps(usable_label(mask), baseline.closing_mm)
    hemi = "R" if np.linalg.det(baseline.pose.to_world) > 0 else "L"
    pose = find_pose(label, hemi, world_to_head)
    boundary = extract_boundary(label, pose.to_world)
    to_baseline, gap_mm = align_surfaces(boundary.mesh, baseline.boundary)
    if gap_mm > _LARGEST_VISIT_GAP_MM:
        raise ShapeError(f"once aligned, the two visits' labels are still {gap_mm:.1f} mm apart")
    aligned = Mesh(transform_points(to_baseline, boundary.mesh.points), boundary.mesh.triangles)
    moved = replace(
        baseline,
        pose=replace(pose, to_world=pose.to_world @ np.linalg.inv(to_baseline)),
        repaired_handles=boundary.repaired_handles,
    )
    # Tips that slid along the boundary would show as change, so first try moving each only along
    # its normal.
    tips = follow_surface(baseline.boundary, aligned)
    model = replace(moved, tips=rebuild_boundary(tips[SUPERIOR], tips[INFERIOR]).points)
    attainable = _dice(Mesh(moved.to_world(aligned.points), aligned.triangles), label)
    if _fits_well(model, label, attainable - _FOLLOWING_DICE_LOSS):
        return model
    faces = FoldCutter(aligned).cut(baseline.sheet)
    model = replace(moved, tips=_tips(faces, baseline.sheet, baseline.rectangle))
    if not _fits_well(model, label):
        raise ShapeError("spokes from the first visit's medial surface do not fit the label")
    return model
