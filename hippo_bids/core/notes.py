"""What a step has to tell the user."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from hippo_bids.core.cohort import StageNote

Level = Literal["info", "assumed", "skipped", "warning", "flag", "error"]
# Stored in the derivatives, so a code is never renamed.
Code = Literal[
    "asymmetry",
    "b0-doubtful",
    "bvec-lengths",
    "coarse-anatomy",
    "coarse-tracking",
    "coarse-vessels",
    "coil-uncorrected",
    "contrast-agent",
    "coregistration-doubtful",
    "coregistration-unverified",
    "diffusivity-implausible",
    "distortion-uncorrected",
    "dwi-beyond-repair",
    "dwi-repaired",
    "echo-times-differ",
    "echo-unusable",
    "eddy-uncorrected",
    "ex-vivo-segmentation",
    "field-map-mismatch",
    "field-map-missing",
    "field-map-unusable",
    "field-sign-reversed",
    "file-not-bids",
    "gradient-table-misfit",
    "header-mirrored",
    "hippocampus-not-found",
    "icv-doubtful",
    "icv-missing",
    "input-unusable",
    "label-cut",
    "label-malformed",
    "labels-ca2-in-ca3",
    "labels-off-tissue",
    "labels-one-side",
    "labels-placed-by-header",
    "labels-unknown",
    "layers-faint",
    "layers-partial",
    "layers-unused",
    "map-unusable",
    "model-biased",
    "model-misfit",
    "model-underdetermined",
    "motion-uncorrected",
    "much-motion",
    "no-change-maps",
    "no-connections",
    "outside-field-of-view",
    "partial-coverage",
    "phase-alternating",
    "phase-filtered",
    "phase-nonlinear",
    "phase-ramps",
    "phase-rough",
    "phase-sign-unknown",
    "qsiprep-bvec",
    "readout-conflict",
    "real-valued-dwi",
    "reverse-polarity-doubtful",
    "run-left-out",
    "scan-order-unknown",
    "segmentation-doubtful",
    "shape-misfit",
    "shape-orientation",
    "shape-repaired",
    "sheet-misfit",
    "sidecar-value-unusable",
    "template-misregistered",
    "unfitted-voxels",
    "vertices-implausible",
    "vessel-density-implausible",
    "voxel-size-conflict",
    "voxel-size-repaired",
    "zero-filled",
]
# Warnings that apply to everyone who was scanned and labelled in the same way.
PROTOCOL_LIMITS: tuple[Code, ...] = (
    "coarse-anatomy",
    "coarse-tracking",
    "coarse-vessels",
    "echo-times-differ",
    "labels-ca2-in-ca3",
    "model-biased",
    "model-underdetermined",
)


@dataclass(frozen=True)
class Note:
    """A short plain-text message for the log and the report.

    ``info`` says what was done, ``assumed`` what was interpreted or repaired in the
    inputs, ``skipped`` what was left out and why, and ``warning`` what may be biased. A ``flag``
    marks results as unreliable, so that the group level leaves them out. An ``error`` means
    that something which should have been computed was not, and sets the exit status.

    Every warning and flag has a ``code``. Programs should test that, never the text. A flag with a
    ``model`` concerns only the metrics of that diffusion model.

    Attributes
    ----------
    level, text
        The kind of note, as above, and its message.
    hemi
        The hemisphere that it concerns, or None for both.
    code
        The fixed identifier of a warning or flag.
    model
        The diffusion model that it concerns, or None.
    """

    level: Level
    text: str
    hemi: str | None = None
    code: Code | None = None
    model: str | None = None


def is_protocol_limit(note: Note | StageNote) -> bool:
    """Whether the note describes the protocol, and so does not affect the visit's verdict."""
    # On one side, differing echo times mean that this visit's spin echo missed it.
    is_own = note.code == "echo-times-differ" and note.hemi is not None
    return note.level == "warning" and note.code in PROTOCOL_LIMITS and not is_own
