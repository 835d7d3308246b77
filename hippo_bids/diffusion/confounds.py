"""What the estimates say of the scan's quality: motion by volume, and the coil's effect."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array, Image, centroid_mm, transform_points
from hippo_bids.core.notes import Note
from hippo_bids.core.regions import Segmentation
from hippo_bids.diffusion.distortion.coil import Coil
from hippo_bids.diffusion.distortion.sources import Field
from hippo_bids.diffusion.head import HeadGeometry
from hippo_bids.diffusion.motion.estimator import motion_parameters
from hippo_bids.imaging.rigid import rigid_parameters

_MUCH_MOTION_MM = 2.0
_MANY_DROPOUTS = 0.03
# Beyond these, spin history and the changing field leave errors that no alignment removes.
_MOST_MOTION_MM = 8.0
_MOST_TURN_DEGREES = 20.0


@dataclass(frozen=True, eq=False)
class Confounds:
    """One row a volume, in the order of the series.

    ``translations_mm`` and ``rotations_rad`` (n, 3) are those of the head about its centre, along
    the world's axes. ``displacement_mm`` is the framewise displacement at a radius of 50 mm, and
    ``eddy_mm`` the size of the eddy-current terms at 60 mm. ``dropout_slices`` counts the slices
    that lost signal or are outliers in another way, which are ``dropout_fraction`` of all.

    ``drift`` and ``signal_fault`` are the volume's signal over what it should be, and
    ``rescaled_slices`` counts its slices that had a fault of their own; all were undone.
    ``slice_motion_mm`` is how far its slices lay apart (RMS at 60 mm), or 0 if it moved as a whole.
    """

    sources: list[str]
    bvals: Array
    translations_mm: Array
    rotations_rad: Array
    displacement_mm: Array
    eddy_mm: Array
    dropout_slices: Array
    dropout_fraction: float
    drift: Array
    signal_fault: Array
    rescaled_slices: Array
    slice_motion_mm: Array

    @property
    def mean_displacement_mm(self) -> float:
        return float(np.mean(self.displacement_mm[1:])) if len(self.bvals) > 1 else 0.0


def _spread_mm(transforms: Array | None, centre_mm: Array) -> float:
    if transforms is None:
        return 0.0
    return float(np.sqrt(rigid_parameters(transforms, centre_mm).var(axis=0).sum()))


def find_confounds(head: HeadGeometry) -> Confounds:
    centre_mm = head.b0.grid.corners_mm().mean(axis=0)
    poses = np.concatenate([one.motion for one in head.series])
    counts = Counter(dropout[:2] for dropout in head.dropouts)
    members = [(n, volume) for n, one in enumerate(head.series) for volume in range(len(one))]
    lost = np.array([counts[member] for member in members])
    return Confounds(
        [head.series[number].name for number, _ in members],
        np.concatenate([one.gradients.bvals for one in head.series]),
        *motion_parameters(poses, centre_mm),
        np.concatenate([np.linalg.norm(one.eddy_mm, axis=1) for one in head.series]),
        lost,
        float(lost.sum() / sum(len(one) * one.grid.shape[one.slice_axis] for one in head.series)),
        np.concatenate([one.repairs.drift for one in head.series]),
        np.concatenate([one.repairs.volume_faults for one in head.series]),
        np.concatenate([(one.repairs.slice_faults != 1).sum(axis=1) for one in head.series]),
        np.array([_spread_mm(head.series[n].slice_motion.get(v), centre_mm) for n, v in members]),
    )


def judge_motion(confounds: Confounds) -> Note:
    mean_mm, lost = confounds.mean_displacement_mm, confounds.dropout_slices.sum()
    text = f"Mean framewise displacement is {mean_mm:.2f} mm; {lost} slices have dropout."
    degrees = np.degrees(np.linalg.norm(confounds.rotations_rad, axis=1)).max()
    if mean_mm > _MOST_MOTION_MM or degrees > _MOST_TURN_DEGREES:
        text += f" The head turned by up to {degrees:.0f}°. That is more than can be corrected."
        return Note("flag", text, code="much-motion")
    if mean_mm > _MUCH_MOTION_MM or confounds.dropout_fraction > _MANY_DROPOUTS:
        return Note("warning", text, code="much-motion")
    return Note("info", text)


def field_displacement_mm(field: Field) -> Image:
    """How far the field displaces the anchor series along its phase encoding."""
    return field.hz.with_data(field.hz.data * np.linalg.norm(field.views[0].shift_mm_per_hz))


def describe_coil(head: HeadGeometry, coil: Coil, side: Segmentation) -> Note:
    centre = transform_points(head.placement.to_head, centroid_mm(side.mask))
    text = (
        f"Gradient non-linearity displaced the hippocampus by "
        f"{np.linalg.norm(coil(centre[None])):.2f} mm, which was corrected. It changes "
        f"b-values there by up to {coil.b_value_error(centre):.1%}, which was not."
    )
    return Note("info", text, side.hemi)
