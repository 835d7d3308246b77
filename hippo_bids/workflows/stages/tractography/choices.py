"""What the options mean for one series, shared by the plan and the run."""

from __future__ import annotations

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.notes import Note
from hippo_bids.settings import Settings
from hippo_bids.tractography.shells import TrackingShell, UnsupportedSchemeError, choose_shell


def of_series(acq: str | None) -> str:
    return f" of acq-{acq}" if acq else ""


def shell_for(gradients: GradientTable, settings: Settings) -> TrackingShell:
    options = settings.tractography
    return choose_shell(
        gradients, options.tracking_model, settings.steps.ex_vivo, options.tracking_shell
    )


def skip_note(error: UnsupportedSchemeError, acq: str | None, settings: Settings) -> Note:
    """A shell that was asked for and cannot be used is an error."""
    if settings.tractography.tracking_shell is None:
        return Note("skipped", f"No tractography{of_series(acq)}: {error}.")
    return Note("error", f"--tracking-shell{of_series(acq)}: {error}. Name another shell, or none.")
