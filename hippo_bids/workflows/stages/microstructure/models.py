"""Fitting the chosen diffusion models to the corrected boxes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from hippo_bids.core.gradients import echo_time_groups
from hippo_bids.core.image import Array, Image
from hippo_bids.core.products import Anatomy, DiffusionBox
from hippo_bids.imaging.resample import sample
from hippo_bids.microstructure import Model, ParameterMap, echo_time_factors
from hippo_bids.microstructure.neighbourhood import Neighbourhood
from hippo_bids.microstructure.relaxation import each_echo_time_has_b0
from hippo_bids.microstructure.shells import highest_bval
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.microstructure.choice import Choice, prefix
from hippo_bids.workflows.stages.microstructure.results import Results

# Coarse, so that a scanner's jitter does not pass for another protocol.
_NOMINAL_BVAL_STEP = 250
_PLAUSIBLE_MD_MM2_S = {False: (0.25e-3, 2.0e-3), True: (0.03e-3, 1.2e-3)}


@dataclass(frozen=True, eq=False)
class _Side:
    """The voxels of one box that are fitted, at one echo time."""

    box: DiffusionBox
    place: Neighbourhood
    signals: Array
    noise_sd: Array | None
    imaged: Array
    echo_time_compensation: str


def _interpolate(image: Image, points_mm: Array) -> Array:
    """Linear interpolation among the known voxels, so that a NaN does not spread."""
    known = np.isfinite(image.data)
    weights = sample(image.with_data(known.astype(np.float32)), points_mm)
    totals = sample(image.with_data(np.where(known, image.data, 0)), points_mm)
    return totals / np.where(weights > 1e-3, weights, np.nan)


def _gather(job: Job, box: DiffusionBox, extent: Image, t2: Image | None) -> _Side:
    place = Neighbourhood.of(extent, box.image.grid)
    signals = box.image.data[place.near.data]
    imaged = np.asarray(np.isfinite(signals).all(axis=1))
    noise_sd = None
    if box.noise_sd is not None:
        levels = _interpolate(box.noise_sd, place.points_mm())
        if (levels > 0).any():
            noise_sd = np.where(levels > 0, levels, np.median(levels[levels > 0]))

    compensation = "none"
    is_compensable = t2 is not None or each_echo_time_has_b0(box.gradients)
    if len(echo_time_groups(box.gradients)) > 1:
        if t2 is None and job.visit.mese:
            text = (
                "Without a T2 map of this side, the shells' different echo times bias its models."
            )
            job.note("warning", text, box.hemi)
        if is_compensable:
            t2_s = None if t2 is None else _interpolate(t2, place.points_mm())
            factors = echo_time_factors(signals, box.gradients, t2_s)
            signals *= factors
            noise_sd = None if noise_sd is None else noise_sd[:, None] * factors
            compensation = "b=0 images" if t2 is None else "T2 map"
            job.methods(f"Shells were brought to the shortest echo time with the {compensation}.")
    return _Side(box, place, signals, noise_sd, imaged, compensation)


def _settings_of(model: Any) -> dict[str, Any]:
    """The model's fields that change what it estimates, with BIDS-style keys."""
    names = [item.name for item in fields(model) if item.repr]
    return {name.title().replace("_", ""): getattr(model, name) for name in names}


def _check_plausible(job: Job, side: _Side, md: Array) -> None:
    low, high = _PLAUSIBLE_MD_MM2_S[job.settings.steps.ex_vivo]
    if not low < (median := np.nanmedian(md)) < high:
        job.note(
            "warning",
            f"{prefix(side.box.acq)}The median MD, {median:.2e} mm²/s, is outside the {low:.2e} to "
            f"{high:.2e} of tissue. Check the coregistration, that the b-values are in s/mm², and "
            "that --ex-vivo is given for fixed tissue only.",
            side.box.hemi,
        )


def _remark(job: Job, model: Model, side: _Side, maps: Mapping[str, ParameterMap]) -> None:
    inside = side.place.labelled & np.isfinite(maps["residual"].values)
    if not inside.any():
        return
    labelled = {name: replace(item, values=item.values[inside]) for name, item in maps.items()}
    for note in model.remarks(labelled, side.noise_sd is not None):
        job.note(note.level, prefix(side.box.acq) + note.text, side.box.hemi)
    if model.name == "tensor":
        _check_plausible(job, side, labelled["md"].values)


def _fit_choice(job: Job, anatomy: Anatomy, choice: Choice, sides: Sequence[_Side]) -> None:
    model = choice.model
    job.progress(choice.summary)
    results = Results(job, model.name, model.title, choice.acq)
    for side in sides:
        maps = model.fit(side.signals, side.box.gradients, side.noise_sd, job.threads)
        metadata = {
            "Model": {"Description": f"{model.describe()}.", "Parameters": _settings_of(model)},
            "Shells": [
                {"BValue": round(shell.bval), "BDelta": shell.bdelta, "Volumes": len(shell.volumes)}
                for shell in choice.gradients.shells()
            ],
            "EchoTimeCompensation": side.echo_time_compensation,
            "Sources": [scan.path for scan in choice.scans],
        }
        results.add(side.box.hemi, side.place, maps, side.imaged, metadata)
        _remark(job, model, side, maps)
    results.draw(anatomy)
    job.note("info", f"{choice.summary}.")
    bvals = ", ".join(dict.fromkeys(f"{shell.bval:.0f}" for shell in choice.gradients.shells()))
    job.methods(f"{model.describe()}, on b = {bvals} s/mm².", *model.references)
    nominal_bval = round(highest_bval(choice.gradients) / _NOMINAL_BVAL_STEP) * _NOMINAL_BVAL_STEP
    key = "_".join(filter(None, [model.name, choice.acq]))
    job.record.parameters[key] = _settings_of(model) | {"HighestBValue": nominal_bval}


def fit_models(
    job: Job, anatomy: Anatomy, choices: Sequence[Choice], t2_maps: Mapping[str, Image]
) -> None:
    boxes = job.product("diffusion")
    if boxes is None:
        job.note(
            "skipped", "No diffusion model is fitted: the diffusion correction did not finish."
        )
        return
    sides = [
        _gather(job, box, anatomy.segmentations[box.hemi].extent, t2_maps.get(box.hemi))
        for box in boxes
    ]
    for choice in choices:
        own = [side for side in sides if side.box.acq == choice.acq]
        _fit_choice(job, anatomy, choice, own)
