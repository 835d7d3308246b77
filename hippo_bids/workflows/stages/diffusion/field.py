"""The off-resonance field of one acquisition, from whichever source its recipe names."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array, Image
from hippo_bids.diffusion.distortion import field_maps, susceptibility
from hippo_bids.diffusion.distortion.field_fit import View
from hippo_bids.diffusion.geometry import Distortion, mean_b0
from hippo_bids.diffusion.motion.estimator import rough_pose, steadied
from hippo_bids.diffusion.series import Series, is_same_shift
from hippo_bids.imaging.phase import find_phase_scale, wrap
from hippo_bids.imaging.registration.coregister import CONVINCING_INFORMATION
from hippo_bids.imaging.resample import resample
from hippo_bids.io.bids.fieldmaps import FieldMap
from hippo_bids.io.bids.readout import read_readout
from hippo_bids.io.bids.sidecars import seconds
from hippo_bids.io.bids.visit import DiffusionScan, Scan
from hippo_bids.io.bids.voxels import read_dwi, read_reference
from hippo_bids.io.formats.images import read_image
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.diffusion.recipe import Recipe
from hippo_bids.workflows.stages.diffusion.reference import Reference

_CLEARLY_BETTER = 1.02
_CLEARLY_WORSE = 1.1
# A field that is fitted to the reference gains a little even where there is no distortion.
_WORTH_A_FIELD = 1.05
_LEAST_INFORMATION = 0.1


@dataclass(frozen=True, eq=False)
class Field:
    """The field, each series' pose, and the b=0 images that it came from or was tried on.

    ``to_reference`` is the coregistration, where one was found along the way.
    """

    hz: Image
    poses: list[Array]
    views: tuple[View, ...]
    to_reference: Array | None = None


def estimate_field(
    job: Job, recipe: Recipe, views: Sequence[View], distortion: Distortion, reference: Reference
) -> Field | None:
    """``views`` holds the mean b=0 of each series. None if no field can be trusted."""
    if recipe.field_map is None:
        return _from_anatomy(job, recipe, views, reference)
    if recipe.field_map.kind == "reverse-polarity":
        return _from_pair(job, recipe, recipe.field_map.scans[0], views, distortion)
    return _from_map(job, recipe, recipe.field_map, views, reference)


def _read_epi(job: Job, recipe: Recipe, scan: Scan, distortion: Distortion) -> View:
    notes = job.record.notes
    image = (
        read_dwi(scan, notes) if isinstance(scan, DiffusionScan) else read_image(scan.path, notes)
    )
    count = image.data[0, 0, 0].size
    readout = read_readout(scan, [])
    series = Series.create(
        scan.path.name,
        image,
        GradientTable.create(np.zeros(count), np.zeros((count, 3))),
        readout.slice_axis,
        readout.phase_axis,
        readout.phase_sign or 1,
        readout.time_s or recipe.readout_s,
    )
    if not isinstance(scan, DiffusionScan) and count > 1:
        # With no .bval, only their darkness gives away the diffusion-weighted volumes.
        means = image.data.mean(axis=(0, 1, 2))
        if (dark := means < 0.8 * means.max()).any():
            job.note("assumed", f"{dark.sum()} dark volumes of {series.name} are not taken as b=0.")
            series = replace(series, gradients=replace(series.gradients, bvals=1000.0 * dark))
    if "motion" in recipe.active:
        series = steadied(series, distortion)
    return View(mean_b0(series, distortion), np.eye(4), series.shift_mm_per_hz)


def _from_pair(
    job: Job, recipe: Recipe, scan: Scan, views: Sequence[View], distortion: Distortion
) -> Field:
    first, may_move = views[recipe.anchor], "motion" in recipe.active
    paths = [own.path for own in recipe.scans]
    if scan.path in paths:
        second = views[paths.index(scan.path)]
    else:
        second = _read_epi(job, recipe, scan, distortion)
        second = replace(second, pose=rough_pose(first, second)) if may_move else second
    if read_readout(scan, []).time_s is not None and recipe.readouts[recipe.anchor].time_s is None:
        ratio = np.linalg.norm(first.shift_mm_per_hz) / np.linalg.norm(second.shift_mm_per_hz)
        second = replace(second, shift_mm_per_hz=second.shift_mm_per_hz * ratio)
    one, other = (
        seconds(s.sidecar, "EchoTime", s.path, s.volume_count, [])
        for s in (scan, recipe.scans[recipe.anchor])
    )
    same_contrast = one is None or other is None or abs(one[0] - other[0]) < 0.001
    hz, pose = susceptibility.field_from_pair(first, second, same_contrast, may_move, job.threads)
    correction = np.linalg.solve(second.pose, pose)
    poses = [
        view.pose @ correction
        if is_same_shift(view.shift_mm_per_hz, second.shift_mm_per_hz)
        else view.pose
        for view in views
    ]
    return Field(hz, poses, (first, replace(second, pose=pose)))


def _read_map(job: Job, field_map: FieldMap, b0: Image) -> tuple[Image, Image]:
    """The field in Hz and the magnitude, in the field map's own world."""
    images = [read_reference(scan, job.record.notes).canonical() for scan in field_map.scans]
    if field_map.magnitude is None:
        job.note("assumed", f"{field_map.name} has no magnitude image: its header was trusted.")
        magnitude = b0.with_data(np.nan_to_num(b0.data))
    else:
        magnitude = read_reference(field_map.magnitude, job.record.notes).canonical()
    if not magnitude.grid.matches(images[0].grid):
        magnitude = resample(magnitude, images[0].grid, fill=0.0)
    if field_map.kind == "fieldmap":
        return images[0].with_data(images[0].data * field_map.scale), magnitude
    scan = field_map.scans[0]
    scale = find_phase_scale([i.data for i in images], scan.path, scan.sidecar.get("Units"))
    phases = [scale.to_radians(image.data) for image in images]
    difference = phases[0] if len(phases) == 1 else wrap(phases[1] - phases[0])
    return field_maps.field_from_phase(difference, magnitude, field_map.scale), magnitude


def _fit_to_reference(view: View, hz: Image, reference: Reference, start: Array) -> float:
    return reference.register(susceptibility.unwarped(view, hz, view.image.grid), start).information


def _from_map(
    job: Job, recipe: Recipe, field_map: FieldMap, views: Sequence[View], reference: Reference
) -> Field | None:
    view = views[recipe.anchor]
    measured, magnitude = _read_map(job, field_map, view.image)
    measured = field_maps.regularised_field(measured, magnitude)
    landmark = None if field_map.magnitude is None else magnitude
    rough = reference.register(view.image)

    def tried(sign: int) -> tuple[Image, float]:
        hz = field_maps.in_head_frame(measured.with_data(sign * measured.data), landmark, view)
        return hz, _fit_to_reference(view, hz, reference, rough.transform)

    (hz, as_given), (opposite, reversed_) = job.in_threads(tried, (1, -1))
    is_clear = reversed_ > max(_CLEARLY_BETTER * as_given, rough.information, _LEAST_INFORMATION)
    if is_clear:
        hz = opposite
        job.note(
            "warning" if field_map.kind == "fieldmap" else "assumed",
            f"The sign of {field_map.name} was reversed, since the DWI then fits the anatomy "
            "better. Either it follows the other convention, or the sign of "
            f"PhaseEncodingDirection of {recipe.scans[recipe.anchor].path.name} is wrong.",
        )
    elif rough.information > max(_CLEARLY_WORSE * as_given, CONVINCING_INFORMATION):
        job.note(
            "warning",
            f"Susceptibility distortion is not corrected: with {field_map.name} the DWI fits the "
            "anatomy worse than without. Check that both had the same shim, the map's echo times "
            "and Units, and the series' TotalReadoutTime and PhaseEncodingDirection.",
        )
        return None
    return Field(hz, [other.pose for other in views], (view,))


def _from_anatomy(
    job: Job, recipe: Recipe, views: Sequence[View], reference: Reference
) -> Field | None:
    view = views[recipe.anchor]
    rough = reference.register(view.image)
    reason = "they share too little structure"
    if rough.outcome != "unverified":
        anatomy = View(reference.fine(), rough.transform, np.zeros(3))
        hz, pose = susceptibility.field_from_anatomy(view, anatomy, job.threads)
        if _fit_to_reference(view, hz, reference, pose) > _WORTH_A_FIELD * rough.information:
            return Field(hz, [other.pose for other in views], (view,), pose)
        reason = "no smooth displacement makes them agree clearly better"
    text = f"Registration of the DWI to the {job.visit.space} corrected no distortion: {reason}."
    job.note("warning" if rough.outcome == "unverified" else "info", recipe.titled(text))
    return None
