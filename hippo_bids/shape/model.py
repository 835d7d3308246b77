"""The axis-referenced morphometric model (ARMM) of one hippocampus.

A medial surface, its conformal rectangle, and two spokes at each grid point. Gao et al., Mapping
lamellar organization to the MRI-based hippocampal morphology by an axis-referenced morphometric
model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hippo_bids.core.image import Array, Image, transform_points
from hippo_bids.shape.alignment import align_surfaces
from hippo_bids.shape.boundary import Boundary, extract_boundary
from hippo_bids.shape.fold import Faces
from hippo_bids.shape.labels import usable_label
from hippo_bids.shape.mesh import Mesh, ShapeError
from hippo_bids.shape.pose import Pose, find_pose
from hippo_bids.shape.rebuild import BOUNDARY_TRIANGLES, INFERIOR, SUPERIOR, rebuild_boundary
from hippo_bids.shape.rectangle import Rectangle, conformal_rectangle, grid_mesh
from hippo_bids.shape.sheet import FoldCutter, Sheet, fit_sheet, outline
from hippo_bids.shape.spokes import fit_tips

_LARGEST_VISIT_GAP_MM = 1.5


@dataclass(frozen=True, eq=False)
class ShapeModel:
    """Points are in the frame of ``pose``; the two ``…_surface`` methods give world coordinates.

    ``medial`` is a grid (rows from anterior to posterior, columns from medial to lateral, 3).
    ``tips`` are the vertices of the rebuilt boundary.
    """

    pose: Pose
    sheet: Sheet
    rectangle: Rectangle
    medial: Array
    tips: Array
    repaired_handles: int

    @property
    def superior(self) -> Array:
        return self.tips[SUPERIOR]

    @property
    def inferior(self) -> Array:
        return self.tips[INFERIOR]

    @property
    def boundary(self) -> Mesh:
        return Mesh(self.tips, BOUNDARY_TRIANGLES)

    def to_world(self, points: Array) -> Array:
        return transform_points(self.pose.to_world, points)

    def medial_surface(self) -> Mesh:
        """The medial surface, facing superior."""
        return self._in_world(grid_mesh(self.medial))

    def boundary_surface(self) -> Mesh:
        """The closed surface through the spoke tips, facing outwards."""
        return self._in_world(self.boundary)

    def along_spokes(self, fractions: Array) -> Array:
        """Points (fractions, rows, columns, 3), from −1 (inferior tips) to 1 (superior tips)."""
        share = np.asarray(fractions)[:, None, None, None]
        tips = np.where(share > 0, self.superior, self.inferior)
        return self.medial + np.abs(share) * (tips - self.medial)

    def _in_world(self, mesh: Mesh) -> Mesh:
        is_mirrored = np.linalg.det(self.pose.to_world) < 0
        return Mesh(self.to_world(mesh.points), mesh.triangles[:, :: -1 if is_mirrored else 1])


def _posed_boundary(mask: Image, hemi: str, world_to_head: Array | None) -> tuple[Pose, Boundary]:
    if hemi not in ("L", "R"):
        raise ValueError(f"hemi must be 'L' or 'R', not {hemi!r}")
    label = usable_label(mask)
    pose = find_pose(label, hemi, world_to_head)
    return pose, extract_boundary(label, pose.to_world)


def _tips(faces: Faces, sheet: Sheet, rectangle: Rectangle) -> Array:
    return rebuild_boundary(*fit_tips(faces, sheet, rectangle)).points


def fit_model(mask: Image, hemi: str, world_to_head: Array | None = None) -> ShapeModel:
    """Fit the model to the non-zero voxels of ``mask``, a left ("L") or right ("R") hippocampus.

    The label may lie in any orientation. Inside a head, pass ``world_to_head``, the rotation
    (3, 3) from the world to the head's RAS axes, to help tell the ends and faces apart.
    Raises :class:`ShapeError` for a label that is empty or cannot be a hippocampus.
    """
    pose, boundary = _posed_boundary(mask, hemi, world_to_head)
    sheet, faces = fit_sheet(boundary)
    rectangle = conformal_rectangle(outline(faces.fold), sheet, pose.bend)
    medial = sheet.lift(rectangle.at_grid(rectangle.flat, rectangle.mesh))
    tips = _tips(faces, sheet, rectangle)
    return ShapeModel(pose, sheet, rectangle, medial, tips, boundary.repaired_handles)


def refit_model(
    baseline: ShapeModel, mask: Image, world_to_head: Array | None = None
) -> ShapeModel:
    """The model of a later visit: the baseline's medial surface, rigidly moved, and new spokes.

    ``mask`` may lie anywhere in the world, and the result lies there too.
    """
    hemi = "R" if np.linalg.det(baseline.pose.to_world) > 0 else "L"
    pose, boundary = _posed_boundary(mask, hemi, world_to_head)
    to_baseline, gap_mm = align_surfaces(boundary.mesh, baseline.boundary)
    if gap_mm > _LARGEST_VISIT_GAP_MM:
        raise ShapeError(f"once aligned, the two visits' labels are still {gap_mm:.1f} mm apart")
    aligned = Mesh(transform_points(to_baseline, boundary.mesh.points), boundary.mesh.triangles)
    return replace(
        baseline,
        pose=replace(pose, to_world=pose.to_world @ np.linalg.inv(to_baseline)),
        tips=_tips(FoldCutter(aligned).cut(baseline.sheet), baseline.sheet, baseline.rectangle),
        repaired_handles=boundary.repaired_handles,
    )
