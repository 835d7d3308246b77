"""What the options mean for one series, shared by the plan and the run."""

from __future__ import annotations

from dataclasses import replace

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.notes import Note
from hippo_bids.settings import Settings
from hippo_bids.tractography import TrackingRules
from hippo_bids.tractography.shells import TrackingShell, UnsupportedSchemeError, choose_shell


def of_series(acq: str | None) -> str:
    return f" of acq-{acq}" if acq else ""


def shell_for(gradients: GradientTable, settings: Settings) -> TrackingShell:
    options = settings.tractography
    return choose_shell(
        gradients, options.tracking_model, settings.steps.ex_vivo, options.tracking_shell
    )


def rules_for(settings: Settings, voxel_size_mm: float) -> TrackingRules:
    """The options, with the lengths that they leave open scaled to this voxel."""
    options = settings.tractography
    rules = TrackingRules(
        options.tracking_algorithm == "probabilistic",
        options.tracking_seeds,
        options.tracking_step,
        options.tracking_angle,
        options.tracking_min_length,
        options.tracking_max_length,
    )
    step_mm, min_length_mm = rules.step_and_min_length_mm(float(voxel_size_mm))
    return replace(rules, step_mm=step_mm, min_length_mm=min_length_mm)


def skip_note(error: UnsupportedSchemeError, acq: str | None, settings: Settings) -> Note:
    """A shell that was asked for and cannot be used is an error."""
    if settings.tractography.tracking_shell is None:
        return Note("skipped", f"No tractography{of_series(acq)}: {error}.")
    return Note("error", f"--tracking-shell{of_series(acq)}: {error}. Name another shell, or none.")
