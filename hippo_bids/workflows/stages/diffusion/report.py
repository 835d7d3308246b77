"""The node that writes and draws the head's geometry, while the boxes are corrected."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hippo_bids.core.products import Anatomy
from hippo_bids.diffusion.confounds import (
    describe_coil,
    field_displacement_mm,
    find_confounds,
    judge_motion,
)
from hippo_bids.diffusion.distortion.coil import Coil
from hippo_bids.diffusion.distortion.sources import Field
from hippo_bids.diffusion.distortion.susceptibility import unwarped
from hippo_bids.diffusion.head import HeadGeometry
from hippo_bids.reports.participant import diffusion as figures
from hippo_bids.reports.tiles import Cut
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.products import ANATOMY, DIFFUSION_GEOMETRY
from hippo_bids.workflows.stages.diffusion.recipe import Recipe, make_recipes

_COLUMNS = {
    "source": ("The file that the volume came from", None),
    "bval": ("The b-value", "s/mm^2"),
    **{
        f"trans_{axis}": (f"Translation of the head's centre towards {side}", "mm")
        for axis, side in zip("xyz", ("the right", "the front", "the top"), strict=True)
    },
    **{f"rot_{axis}": (f"Rotation about the world's {axis} axis", "rad") for axis in "xyz"},
    "framewise_displacement": (
        "Framewise displacement from the previous volume, with rotations at a radius of 50 mm",
        "mm",
    ),
    "eddy_displacement": ("Displacement due to eddy currents at 60 mm from the centre", "mm"),
    "dropout_slices": ("Number of outlier slices in the whole head, which are replaced", None),
    "volume": ("The volume's number among those used from its file, from 0", None),
    "signal_drift": (
        "Ratio of the signal to that at the start of the series, before correction",
        None,
    ),
    "signal_fault": (
        "Ratio of the signal to its prediction from the other volumes, before correction",
        None,
    ),
    "rescaled_slices": ("Slices that were too dark or too bright, and were rescaled", None),
    "slice_displacement": ("RMS motion between the volume's slices, at 60 mm", "mm"),
}


def _report_motion(job: Job, recipe: Recipe, head: HeadGeometry) -> None:
    found = find_confounds(head)
    motion = (found.translations_mm, found.rotations_rad, found.displacement_mm)
    measures = np.column_stack([*motion, found.eddy_mm]).round(6)
    repairs = (
        [volume for one in head.series for volume in range(len(one))],
        found.drift.round(4),
        found.signal_fault.round(4),
        found.rescaled_slices,
        found.slice_motion_mm.round(3),
    )
    metadata = {
        name: {"Description": text} | ({"Units": unit} if unit else {})
        for name, (text, unit) in _COLUMNS.items()
    }
    job.outputs.table(
        list(_COLUMNS),
        zip(found.sources, found.bvals, *measures.T, found.dropout_slices, *repairs, strict=True),
        "dwi",
        "timeseries",
        {"Sources": recipe.sources, **metadata},
        desc="confounds",
        acq=recipe.acq,
    )
    recipe.record_quality(job, "mean_framewise_displacement_mm", found.mean_displacement_mm)
    recipe.record_quality(job, "dropout_fraction", found.dropout_fraction)
    with recipe.noting(job) as notes:
        notes.append(judge_motion(found))
    job.figure(
        figures.motion_figure(*motion, found.bvals, found.dropout_slices),
        recipe.titled("Head motion"),
        "Head motion relative to the first volume. Slow drift and a few jumps are normal; steps "
        "that coincide with changes of b-value are not. Red marks show the number of slices with "
        "signal dropout.",
        desc="motion",
        acq=recipe.acq,
    )


def _report_field(
    job: Job, recipe: Recipe, head: HeadGeometry, field: Field, cuts: Sequence[Cut]
) -> None:
    placed, grid = head.placement.in_reference, head.b0.grid
    displacement = placed(field_displacement_mm(field))
    if all(readout.time_s and readout.phase_sign for readout in recipe.readouts):
        metadata = {
            "Units": "Hz",
            "Sources": recipe.sources,
            "Method": recipe.method_used(field.method),
        }
        job.outputs.image(
            placed(field.hz), "dwi", "fieldmap", metadata, None, desc="preproc", acq=recipe.acq
        )
    before, after = job.in_threads(
        lambda hz: [placed(unwarped(view, hz, grid)) for view in field.views], (None, field.hz)
    )
    job.figure(
        figures.distortion_figure(before, after, cuts),
        recipe.titled(f"Susceptibility distortion: {recipe.method_used(field.method)}"),
        "The b=0 image before and after distortion correction, with the reference's edges in red. "
        "The corrected image should follow them more closely, and the two phase-encoding "
        "polarities should look alike.",
        desc="distortion",
        acq=recipe.acq,
    )
    job.figure(
        figures.displacement_figure(displacement, cuts),
        recipe.titled("Displacement"),
        "The displacement due to susceptibility along the phase-encoding axis. It should be "
        "smooth, and largest above the sinuses and the ear canals.",
        desc="displacement",
        acq=recipe.acq,
    )


def _report_head(job: Job, recipe: Recipe, head: HeadGeometry, anatomy: Anatomy) -> None:
    b0 = head.placement.in_reference(head.b0)
    metadata = {
        "Description": "The corrected mean b=0 of the whole head",
        "Sources": recipe.sources,
    }
    job.outputs.image(b0, "dwi", "dwiref", metadata, None, acq=recipe.acq)
    cuts = figures.head_cuts(b0, anatomy)
    job.figure(
        figures.coregistration_figure(head.b0, b0, anatomy.reference, cuts),
        recipe.titled("Coregistration"),
        "The b=0 image before and after registration, and the reference, whose edges are drawn in "
        "red. After registration, they should follow the ventricles and the cortex. The "
        "hippocampus is outlined in yellow.",
        desc="coregistration",
        acq=recipe.acq,
    )
    recipe.record_quality(job, "coregistration_information", head.placement.information)
    if head.field is not None:
        _report_field(job, recipe, head, head.field, cuts)
    if "motion" in recipe.active:
        _report_motion(job, recipe, head)
    if isinstance(coil := head.distortion.coil, Coil):
        job.add_notes(describe_coil(head, coil, side) for side in anatomy.segmentations.values())


def run(job: Job) -> None:
    anatomy, heads = job.product(ANATOMY), job.product(DIFFUSION_GEOMETRY)
    for recipe in make_recipes(job.visit, job.settings, []):
        _report_head(job, recipe, heads[recipe.acq], anatomy)
