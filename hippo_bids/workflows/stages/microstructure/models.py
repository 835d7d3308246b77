"""Fitting the chosen diffusion models to the corrected boxes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from hippo_bids.core.gradients import echo_time_groups
from hippo_bids.core.image import Image
from hippo_bids.core.products import Anatomy, DiffusionBox
from hippo_bids.microstructure.box_voxels import BoxVoxels, gather_voxels
from hippo_bids.microstructure.checks import judge_fit, residual_over_noise
from hippo_bids.microstructure.shells import highest_bval
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.products import (
    DIFFUSION_BOXES,
)
from hippo_bids.workflows.stages.microstructure.choice import Choice, prefix
from hippo_bids.workflows.stages.microstructure.results import Results

# Coarse, so that a scanner's jitter is not mistaken for another protocol.
_NOMINAL_BVAL_STEP = 250


def _settings_of(model: Any) -> dict[str, Any]:
    """The model's fields that change what it estimates, with BIDS-style keys."""
    names = [item.name for item in fields(model) if item.repr]
    return {name.title().replace("_", ""): getattr(model, name) for name in names}


def _gather(job: Job, box: DiffusionBox, extent: Image, t2: Image | None) -> BoxVoxels:
    if t2 is None and job.visit.mese and len(echo_time_groups(box.gradients)) > 1:
        text = "Without a T2 map of this side, the shells' different echo times bias its models."
        job.note("warning", text, box.hemi, code="echo-times-differ")
    voxels = gather_voxels(box, extent, t2)
    if (source := voxels.echo_time_compensation) != "none":
        job.methods(
            "To compensate for T2 decay, the diffusion shells were rescaled to the shortest echo "
            f"time using the {source}."
        )
    return voxels


def _fit_choice(job: Job, anatomy: Anatomy, choice: Choice, sides: Sequence[BoxVoxels]) -> None:
    model = choice.model
    job.progress(choice.summary)
    results = Results(job, model.name, model.title, choice.acq)
    for side in sides:
        signals, noise_sd = side.for_model(model, "noise-floor" not in job.settings.steps.skip)
        maps = model.fit(signals, side.box.gradients, noise_sd, job.threads)
        if noise_sd is not None and not model.holds_noise_floor:
            job.methods(
                "In the log-linear fits, the Rician noise bias was estimated from the fitted "
                "signal and subtracted, and the model was refitted."
            )
        metadata = {
            "Model": {"Description": f"{model.describe()}.", "Parameters": _settings_of(model)},
            "Shells": [
                {"BValue": round(shell.bval), "BDelta": shell.bdelta, "Volumes": len(shell.volumes)}
                for shell in choice.gradients.shells()
            ],
            "EchoTimeCompensation": side.echo_time_compensation,
            "NoiseFloorCorrection": noise_sd is not None,
            "Sources": [scan.path for scan in choice.scans],
        }
        results.add(side.box.hemi, side.place, maps, side.imaged, metadata)
        for note in judge_fit(model, side, maps, job.settings.steps.ex_vivo):
            job.add_notes([replace(note, text=prefix(choice.acq) + note.text, hemi=side.box.hemi)])
        if (ratio := residual_over_noise(model, side, maps["residual"].values)) is not None:
            parts = [model.name, "residual_over_noise", choice.acq, side.box.hemi]
            job.record.quality["_".join(filter(None, parts))] = ratio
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
    boxes = job.optional_product(DIFFUSION_BOXES)
    if boxes is None:
        job.note(
            "skipped", "No diffusion model is fitted: the diffusion correction did not finish."
        )
        return
    sides = []
    while boxes:  # each is dropped once it has been read, since it is far larger than its labels
        hemi = boxes[0].hemi
        sides.append(
            _gather(job, boxes.pop(0), anatomy.segmentations[hemi].extent, t2_maps.get(hemi))
        )
    for choice in choices:
        own = [side for side in sides if side.box.acq == choice.acq]
        _fit_choice(job, anatomy, choice, own)
