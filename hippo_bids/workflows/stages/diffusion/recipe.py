"""What will be done to each acquisition, decided from headers and sidecars."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from hippo_bids.core.dwi import LEAST_UPSAMPLING
from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing
from hippo_bids.io.bids.dwi_groups import group_series
from hippo_bids.io.bids.fieldmaps import FieldMap, anchor_of, check_polarities, choose_field_map
from hippo_bids.io.bids.readout import Readout, polarity_label, read_readout, uses_partial_fourier
from hippo_bids.io.bids.visit import DiffusionScan, Scan, Visit
from hippo_bids.io.formats.coil_coefficients import CoilCoefficients, read_coil_coefficients
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job

_STEP_NAMES = {
    "denoise": "Denoising",
    "unring": "Unringing",
    "distortion": "Susceptibility correction",
    "motion": "Correction of motion and eddy currents",
    "super-resolution": "Super-resolution",
    "complex": "Denoising with the phase",
    "partial-fourier": "Removal of partial Fourier ringing",
    "drift": "Correction of signal drift",
    "outliers": "Repair of outlier volumes and slices",
    "slice-motion": "Correction of motion between slices",
    "moving-field": "Correction of the field's change with head rotation",
}
_NEEDED_STEPS = {
    "complex": {"denoise"},
    "partial-fourier": {"unring"},
    "slice-motion": {"motion"},
    "moving-field": {"motion", "distortion"},
}
_TYPICAL_BOX_MM3 = 110_000
_SAMPLES_PER_VOLUME = 250_000
_VOLUMES_HELD = 32
_MOST_BOX_VALUES = 2**32


@dataclass(frozen=True, eq=False)
class Recipe:
    """``active`` holds the steps of ``--skip`` that will run, and ``bias``.

    With ``distortion`` active and no ``field_map``, the field comes from the anatomy.
    ``impossible`` are the active steps that the voxels, once read, turned out not to allow.
    """

    acq: str | None
    scans: tuple[DiffusionScan, ...]
    readouts: tuple[Readout, ...]
    anchor: int
    active: frozenset[str]
    field_map: FieldMap | None
    coil: CoilCoefficients | None
    voxel_mm: float
    impossible: frozenset[str] = frozenset()

    @property
    def done(self) -> frozenset[str]:
        return self.active - self.impossible

    @property
    def sources(self) -> list[Path]:
        extra = self.field_map.scans if self.field_map else ()
        phases = [scan.phase for scan in self.scans if scan.phase and "complex" in self.done]
        return list(dict.fromkeys(scan.path for scan in (*self.scans, *phases, *extra)))

    @property
    def volume_count(self) -> int:
        return sum(len(scan.gradients) for scan in self.scans)

    @property
    def distortion_method(self) -> str:
        """The method of distortion correction that was planned."""
        if "distortion" not in self.active:
            return "none"
        return self.field_map.kind if self.field_map else "registration to the anatomy"

    def method_used(self, found: str | None) -> str:
        """The source of the field that was actually used, with the kind of a measured map."""
        measured = self.field_map and (self.field_map.spare or self.field_map)
        return measured.kind if measured and found == "field map" else found or "none"

    def number_of(self, scan: Scan) -> int | None:
        """Its index among the series, if it is one of them."""
        return next((n for n, own in enumerate(self.scans) if own.path == scan.path), None)

    def titled(self, text: str) -> str:
        return f"{text} (acq-{self.acq})" if self.acq else text

    def keyed(self, name: str) -> str:
        return f"{name}_{self.acq}" if self.acq else name

    @contextmanager
    def noting(self, job: Job) -> Iterator[list[Note]]:
        """A list whose notes reach the job, with the acquisition's name, even after an error."""
        notes: list[Note] = []
        try:
            yield notes
        finally:
            job.add_notes(replace(note, text=self.titled(note.text)) for note in notes)

    def record_quality(self, job: Job, name: str, value: float | None) -> None:
        if value is not None and math.isfinite(value):
            job.record.quality[self.keyed(name)] = float(value)

    def steps(self) -> list[str]:
        names = listing([scan.path.name for scan in self.scans])
        steps = {
            "merge": f"take {self.volume_count} volumes from {names}",
            "coil": "correct gradient non-linearity",
            "distortion": f"correct susceptibility distortion ({self.distortion_method})",
            "drift": "correct signal drift",
            "outliers": "repair outlier volumes and slices",
            "motion": "correct motion and eddy currents",
            "slice-motion": "correct motion between slices",
            "denoise": "denoise" + " with the phase" * ("complex" in self.active),
            "unring": "unring" + " under partial Fourier" * ("partial-fourier" in self.active),
            "bias": "correct receive bias",
            "resample": f"coregister and resample once into {self.voxel_mm:.3g} mm boxes",
            "super-resolution": "super-resolve",
        }
        due = {"merge", "resample", *self.active, *(["coil"] if self.coil else [])}
        return [self.titled(text) for name, text in steps.items() if name in due]

    def memory_gb(self) -> float:
        """Long series lie in scratch files, so only some of their volumes count."""
        series = sum(
            math.prod(scan.grid.shape) * min(len(scan.gradients), _VOLUMES_HELD)
            for scan in self.scans
        )
        grid = self.scans[self.anchor].grid
        box_mm3 = min(_TYPICAL_BOX_MM3, 2 * math.prod(grid.shape) * grid.voxel_volume_mm3)
        box = box_mm3 / self.voxel_mm**3 * (self.volume_count + 30)
        native = box_mm3 / grid.voxel_volume_mm3 * self.volume_count
        samples = _SAMPLES_PER_VOLUME * self.volume_count
        # Both sides may be at work at once.
        return 0.8 + 4 * (series + max(samples, 2 * box + 8 * native)) / 2**30


def _active_steps(visit: Visit, settings: Settings, notes: list[Note]) -> set[str]:
    active = {*_STEP_NAMES, "bias"}
    if visit.dwi_is_preprocessed:
        active = {"super-resolution"}
        text = (
            "QSIPrep's series are already corrected, so they are only coregistered and upsampled."
        )
        notes.append(Note("info", text))
    elif settings.steps.ex_vivo:
        active -= {"distortion", "motion", "outliers"}
        text = "With --ex-vivo, distortion, motion, eddy currents and outliers are not corrected."
        notes.append(Note("skipped", text))
    for step, name in _STEP_NAMES.items():
        if step in active and step in settings.steps.skip:
            active.remove(step)
            notes.append(Note("skipped", f"{name} is left out by --skip {step}."))
    if "bias" in active and settings.diffusion.no_bias_correction:
        active.remove("bias")
        notes.append(Note("skipped", "Bias field correction is left out by --no-bias-correction."))
    return active


def _coil(visit: Visit, settings: Settings, notes: list[Note]) -> CoilCoefficients | None:
    path = settings.diffusion.gradient_coefficients
    coefficients = None if path is None else read_coil_coefficients(path)
    done = [s for s in visit.dwi if s.sidecar.get("NonlinearGradientCorrection") is True]
    if coefficients is None:
        if not visit.dwi_is_preprocessed and not done:
            text = "Gradient non-linearity is not corrected: that needs --gradient-coefficients."
            notes.append(Note("skipped", text))
        return None
    if done and len(done) < len(visit.dwi):
        cause = "NonlinearGradientCorrection is true in its sidecar but not in other series'"
        raise InputError(done[0].path, cause, "Export all series alike, or correct the sidecars")
    if visit.dwi_is_preprocessed:
        reason = "QSIPrep's series no longer lie in the scanner's coordinates"
    elif done:
        reason = (
            f"NonlinearGradientCorrection of {done[0].path.name} says that the scanner has "
            "already corrected it"
        )
    else:
        text = "The scan is assumed to be head first and supine, with the isocentre at the origin."
        notes.append(Note("assumed", text))
        return coefficients
    notes.append(
        Note(
            "warning", f"--gradient-coefficients is not applied: {reason}.", code="coil-uncorrected"
        )
    )
    return None


def _obstacle_to_registration(
    visit: Visit, scans: Sequence[DiffusionScan], readouts: Sequence[Readout]
) -> str | None:
    labels = {polarity_label(scan) for scan in scans}
    for scan, readout in zip(scans, readouts, strict=True):
        if readout.phase_axis is None or (readout.phase_sign is None and len(labels) > 1):
            return f"{scan.path.name} has no PhaseEncodingDirection in its sidecar"
    if not visit.has_structural_reference:
        return "there is no usable field map, and no T1w, T2w or FLAIR to register to"
    return None


def _plan_distortion(visit: Visit, recipe: Recipe, notes: list[Note]) -> Recipe:
    obstacle, field_map = None, None
    if isinstance(visit.reference, DiffusionScan):
        obstacle = f"the labels lie on {visit.reference.path.name} as it was acquired"
    else:
        check_polarities(recipe.scans)
        field_map = choose_field_map(recipe.scans, visit.fieldmaps, notes)
        if field_map is None:
            obstacle = _obstacle_to_registration(visit, recipe.scans, recipe.readouts)
    if obstacle:
        notes.append(
            Note(
                "warning",
                f"Susceptibility distortion is not corrected: {obstacle}.",
                code="distortion-uncorrected",
            )
        )
        return replace(recipe, active=recipe.active - {"distortion"})
    if field_map is None:
        text = (
            "There is no usable field map, so the distortion is estimated by registration to the "
            f"{visit.space} along the phase-encoding axis, which is less accurate."
        )
        notes.append(Note("info", recipe.titled(text)))
        return recipe
    for scan in (*recipe.scans, *(field_map.scans if field_map.kind == "reverse-polarity" else ())):
        if read_readout(scan, []).time_s is None:
            text = (
                f"{scan.path.name} has no TotalReadoutTime or EffectiveEchoSpacing. Both "
                "polarities are assumed to have the same readout time, which is all that the "
                "correction needs."
            )
            notes.append(Note("assumed", text))
    return replace(recipe, field_map=field_map)


def _plan_upsampling(visit: Visit, recipe: Recipe, notes: list[Note]) -> Recipe:
    if recipe.scans[recipe.anchor].grid.voxel_size_mm.max() < LEAST_UPSAMPLING * recipe.voxel_mm:
        reason = "the acquired voxels are about as small as the output's, or smaller"
    elif not visit.has_structural_reference:
        reason = "there is no T1w, T2w or FLAIR to guide it"
    else:
        return recipe
    text = f"Cubic interpolation is used instead of super-resolution: {reason}."
    notes.append(Note("skipped", recipe.titled(text)))
    return replace(recipe, active=recipe.active - {"super-resolution"})


def _note_limits(recipe: Recipe, notes: list[Note]) -> None:
    for scan, readout in zip(recipe.scans, recipe.readouts, strict=True):
        if "motion" in recipe.active and readout.phase_axis is None:
            text = (
                f"{scan.path.name} has no PhaseEncodingDirection: eddy currents are not corrected."
            )
            notes.append(Note("warning", text, code="eddy-uncorrected"))
        is_unknown = uses_partial_fourier(scan) and readout.partial_fourier == 1
        if "unring" in recipe.active and is_unknown:
            text = (
                f"{scan.path.name} was acquired with partial Fourier, but the rest of k-space is "
                "not known to be zero-filled, so only ordinary Gibbs ringing is removed."
            )
            notes.append(Note("info", text))


def _without_inapplicable_steps(recipe: Recipe) -> Recipe:
    """Remove the steps that lack their data, or that refine a step which does not run."""
    idle = {step for step, needed in _NEEDED_STEPS.items() if not needed <= recipe.active}
    if not any(scan.phase for scan in recipe.scans):
        idle.add("complex")
    if all(readout.partial_fourier == 1 for readout in recipe.readouts):
        idle.add("partial-fourier")
    return replace(recipe, active=recipe.active - idle)


def make_recipes(visit: Visit, settings: Settings, notes: list[Note]) -> list[Recipe]:
    """One recipe for each acquisition. ``notes`` gets all that is assumed or left out."""
    active = frozenset(_active_steps(visit, settings, notes))
    coil = _coil(visit, settings, notes)
    recipes = []
    for acq, scans in group_series(visit.dwi).items():
        anchor = anchor_of(scans)
        native_mm = round(float(scans[anchor].grid.voxel_size_mm.min()), 4)
        voxel_mm = settings.diffusion.box_voxel_mm(native_mm)
        readouts = tuple(read_readout(scan, notes) for scan in scans)
        recipe = Recipe(acq, scans, readouts, anchor, active, None, coil, voxel_mm)
        box_values = _TYPICAL_BOX_MM3 / voxel_mm**3 * recipe.volume_count
        if voxel_mm < native_mm and box_values > _MOST_BOX_VALUES:
            cause = f"a box of {voxel_mm:g} mm voxels would take {box_values / 2**28:.0f} GB"
            raise InputError("--output-resolution", cause, "Give a larger voxel size, in mm")
        if "distortion" in active:
            recipe = _plan_distortion(visit, recipe, notes)
        if "super-resolution" in active:
            recipe = _plan_upsampling(visit, recipe, notes)
        _note_limits(recipe, notes)
        recipes.append(_without_inapplicable_steps(recipe))
    is_uncorrected = "distortion" not in active or isinstance(visit.reference, DiffusionScan)
    if is_uncorrected and visit.fieldmaps:
        names = listing([scan.path.name for scan in visit.fieldmaps])
        notes.append(
            Note("skipped", f"Distortion is not corrected, so these are not used: {names}.")
        )
    return recipes
