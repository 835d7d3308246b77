"""Which models each acquisition supports, and why the others are left out."""

from __future__ import annotations

from dataclasses import dataclass, replace

from hippo_bids.core.errors import InputError
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.notes import Note
from hippo_bids.io.bids.dwi_groups import group_series
from hippo_bids.io.bids.visit import DiffusionScan, Visit
from hippo_bids.microstructure import (
    Model,
    UnsupportedAcquisitionError,
)
from hippo_bids.microstructure.checks import judge_echo_times
from hippo_bids.microstructure.registry import configured_models
from hippo_bids.microstructure.shells import describe_shells
from hippo_bids.settings import Settings


@dataclass(frozen=True, eq=False)
class Choice:
    """A model for one acquisition; ``gradients`` are those of the volumes that it fits."""

    model: Model
    acq: str | None
    scans: tuple[DiffusionScan, ...]
    gradients: GradientTable

    @property
    def summary(self) -> str:
        return f"{prefix(self.acq)}{self.model.title} on {describe_shells(self.gradients)}"


def prefix(acq: str | None) -> str:
    return f"acq-{acq}: " if acq else ""


def choose_models(
    visit: Visit, settings: Settings, has_t2: bool
) -> tuple[list[Choice], list[Note]]:
    """A model named in ``--models`` must suit at least one of the visit's acquisitions."""
    is_demanded = bool(settings.microstructure.models)
    if not visit.dwi:
        if is_demanded:
            problems = [text.rstrip(".") for field, text in visit.problems if field == "dwi"]
            raise InputError(
                settings.bids_dir / visit.id.folder,
                "--models needs a usable diffusion series, and there is none",
                problems[0] if problems else "Add dwi/*_dwi.nii.gz, or leave --models out",
            )
        return [], [Note("skipped", "No diffusion model is fitted: there is no usable DWI.")]

    models = configured_models(settings)
    choices, notes, refusals = [], [], {}
    for acq, scans in group_series(visit.dwi).items():
        gradients = GradientTable.concatenate([scan.gradients for scan in scans])
        remarks = judge_echo_times(gradients, has_t2)
        for model in models:
            try:
                selection = model.select(gradients)
            except UnsupportedAcquisitionError as error:
                remarks.append(Note("skipped", f"Model {model.name} is left out. {error}"))
                refusals[model.name] = scans[0].path, error
            else:
                choices.append(Choice(model, acq, scans, gradients.select(selection.volumes)))
                remarks += selection.notes
        notes += [replace(note, text=prefix(acq) + note.text) for note in remarks]

    refused = [name for name in refusals if all(choice.model.name != name for choice in choices)]
    if is_demanded and refused:
        reasons = " ".join(str(refusals[name][1]) for name in refused)
        raise InputError(
            refusals[refused[0]][0],
            f"--models {' '.join(refused)} cannot be fitted. {reasons}",
            "Or leave --models out, to fit what the data support",
        )
    if is_demanded:
        names = " ".join(model.name for model in models)
        notes.append(Note("info", f"Only the diffusion models of --models {names} are fitted."))
    return choices, notes
