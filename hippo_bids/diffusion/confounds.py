"""Quality measures from the estimates: motion by volume, and gradient non-linearity."""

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
    """The motion and the repairs of each of n volumes, in the order of the series.

    Attributes
    ----------
    sources
        The name of the series that each volume came from.
    bvals
        The b-values in s/mm², shape (n,).
    translations_mm, rotations_rad
        The pose of the head relative to the first volume, about its centre and along the world's
        axes, shape (n, 3).
    displacement_mm
        The framewise displacement at a radius of 50 mm, shape (n,). It is NaN for the first volume.
    eddy_mm
        The norm of the eddy-current terms at 60 mm from the centre, shape (n,).
    dropout_slices
        The number of slices with signal dropout or another outlier, shape (n,).
    dropout_fraction
        Those slices as a fraction of all slices.
    drift, signal_fault
        The ratio of the measured to the expected signal that is due to drift, and to a fault of
        that volume, shape (n,). Both were divided out.
    rescaled_slices
        The number of slices that were rescaled by themselves, shape (n,).
    slice_motion_mm
        The RMS motion between the volume's slices at a radius of 60 mm, shape (n,). It is 0 for a
        volume that moved only as a whole.

    References
    ----------
    Power et al. 2012, NeuroImage 59:2142 (framewise displacement).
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
        """The mean framewise displacement in mm; 0 for a single volume."""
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
        text += f" The head turned by up to {degrees:.0f}°. So much motion cannot be corrected."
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
        f"{np.linalg.norm(coil(centre[None])):.2f} mm, which was corrected. It also changes the "
        f"b-values there by up to {coil.b_value_error(centre):.1%}, which was not corrected."
    )
    return Note("info", text, side.hemi)
