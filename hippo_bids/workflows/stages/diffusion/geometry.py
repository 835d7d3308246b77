"""The node that estimates the field, the motion and the coregistration."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from hippo_bids.core.dwi import DwiSeries, MeasuredField
from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.diffusion.distortion.coil import Coil
from hippo_bids.diffusion.estimation import estimate_head
from hippo_bids.diffusion.head import HeadGeometry, HeadSteps
from hippo_bids.diffusion.target import Target
from hippo_bids.io.bids.visit import DiffusionScan
from hippo_bids.io.bids.voxels import (
    read_acquisition,
    read_measured_field,
    read_reference,
    read_series,
)
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.products import ANATOMY, DIFFUSION_GEOMETRY
from hippo_bids.workflows.stages.diffusion.recipe import Recipe, make_recipes


def _field_source(
    recipe: Recipe, series: Sequence[DwiSeries], notes: list[Note]
) -> DwiSeries | MeasuredField | None:
    if recipe.field_map is None:
        return None
    if recipe.field_map.kind != "reverse-polarity":
        return read_measured_field(recipe.field_map, notes)
    (scan,) = recipe.field_map.scans
    number = recipe.number_of(scan)
    return read_series(scan, notes) if number is None else series[number]


def _target(job: Job, recipe: Recipe, notes: list[Note]) -> Target:
    visit, scan = job.visit, job.visit.reference
    assert scan is not None
    is_corrected = scan.sidecar.get("NonlinearGradientCorrection")
    is_warped = is_corrected is False or isinstance(scan, DiffusionScan)
    if recipe.coil is not None and is_corrected is None and not is_warped:
        text = f"{scan.path.name} has no NonlinearGradientCorrection, so it is assumed to be true."
        notes.append(Note("assumed", text))
    return Target(
        job.product(ANATOMY),
        visit.space,
        own_series=recipe.number_of(scan),
        stand_in=read_reference(visit.dwi_reference, notes) if visit.dwi_reference else None,
        is_elsewhere=visit.dwi_is_preprocessed or visit.borrows_t1w,
        is_warped_by_coil=is_warped,
        is_brain=job.product(ANATOMY).brain_mask is not None,
    )


def _estimate(job: Job, recipe: Recipe) -> HeadGeometry:
    job.progress(recipe.titled(f"reading {recipe.volume_count} volumes"))
    with recipe.noting(job) as notes:
        series, coil = read_acquisition(recipe.scans, notes, job.threads), recipe.coil
        steps = HeadSteps.of(
            recipe.active,
            recipe.anchor,
            _field_source(recipe, series, notes),
            Coil(coil.terms, coil.radius_mm, [s.image.grid for s in series]) if coil else None,
            is_raw=not job.visit.dwi_is_preprocessed,
        )
        if spare := recipe.field_map and recipe.field_map.spare:
            with suppress(InputError):  # it is seldom needed, and the anatomy comes after it
                steps = replace(steps, spare_field=read_measured_field(spare, []))
        target = _target(job, recipe, notes)
        return estimate_head(series, target, steps, notes, job.threads, job.progress)


def run(job: Job) -> None:
    recipes = make_recipes(job.visit, job.settings, [])
    heads = {recipe.acq: _estimate(job, recipe).without_voxels() for recipe in recipes}
    job.hand_on(DIFFUSION_GEOMETRY, heads)
