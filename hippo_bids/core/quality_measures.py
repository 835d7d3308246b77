"""What each quality measure of a record means, and which values are usual."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cache

from hippo_bids.core.regions import HEMISPHERES
from hippo_bids.settings.microstructure import MODEL_NAMES

LOW, HIGH = -1, 1
# The segmenter with which the usual ranges of the stage anatomy were measured.
USUAL_SEGMENTER = "segmenter-2"


@dataclass(frozen=True)
class QualityMeasure:
    """The title, unit and expected range of one quality measure.

    ``worse`` is the direction of poor quality: LOW, HIGH, or 0 for neither. A percentage is stored
    as a fraction. ``usual`` is the range in the real scans that docs/reports.md names, and
    ``limit`` is the threshold of the stage's own check. ``least_spread`` is a floor for the robust
    SD across visits.
    """

    title: str
    unit: str = ""
    worse: int = 0
    least_spread: float = 0.0
    usual: tuple[float, float] | None = None
    limit: float | None = None

    def is_unusual(self, value: float) -> bool:
        """Whether the value is worse than the usual range or, if there is none, than the limit."""
        edge = self.usual[self.worse == HIGH] if self.usual else self.limit
        return edge is not None and self.worse * (value - edge) > 0


_M = QualityMeasure
_MODEL_TITLES = {"tensor": "Tensor"}
_FIT_MEASURES = {
    "unfitted": _M("voxels not fitted", "%", HIGH, 0.01, limit=0.05),
    "residual": _M("residual relative to the b=0 signal", "%", HIGH, 0.001),
    "residual_over_noise": _M("residual relative to the noise SD", "ratio", HIGH, 0.05, limit=2.5),
}
_MEASURES = {
    "anatomy": {
        "template_match": _M(
            "Brain correlation with the template", "r", LOW, 0.01, (0.68, 0.83), 0.4
        ),
        "run_score": _M("Quality score of the best run", "0 to 1", LOW, 0.01),
        "t2w_match": _M("Correlation of the T2w with the T1w", "r", LOW, 0.02, limit=0.5),
        "segmentation_score": _M("Segmentation score", "0 to 1", 0, 0, (0.96, 0.99)),
        "segmentation_agreement": _M(
            "Agreement across test-time augmentations", "Dice", LOW, 0.001, (0.97, 0.99), 0.88
        ),
        "segmentation_match": _M(
            "Local correlation with the template", "r", LOW, 0.02, (0.48, 0.76), 0.35
        ),
        "segmentation_coverage": _M(
            "Coverage of the hippocampus", "%", LOW, 0.005, (0.98, 1), 0.97
        ),
        "segmentation_detached": _M(
            "Label in disconnected components", "%", HIGH, 0.005, (0, 0.01), 0.1
        ),
        "segmentation_brightness": _M(
            "Intensity relative to nearby tissue", "ratio", LOW, 0.015, (0.61, 0.83), 0.33
        ),
        "segmentation_motion": _M(
            "Probability of severe motion artefact", "%", HIGH, 0.01, (0, 0.02), 0.3
        ),
        "layers_reach": _M("Subfields covered at high resolution", "%", LOW, 0.01, limit=0.97),
        "layers_overlap": _M("Overlap of the layers with the mask", "Dice", LOW, 0.02, limit=0.4),
        "layers_certainty": _M("Certainty of the SRLM", "Dice", LOW, 0.01, limit=0.6),
        "layers_band_contrast": _M("Contrast of the SRLM", "ratio", LOW, 0.15, limit=0.1),
    },
    "sheet": {
        "sheet_inside": _M("Vertices in the pyramidal layer", "%", LOW, 0.006, limit=0.9),
        "sheet_reached": _M("Pyramidal layer near the sheet", "%", LOW, 0.01, limit=0.85),
        "sheet_length": _M("Length of the sheet", "mm", LOW, 3.0, limit=32.0),
    },
    "diffusion": {
        "coregistration_information": _M(
            "Mutual information with the reference", "nats", LOW, 0.03, limit=0.2
        ),
        "mean_framewise_displacement_mm": _M(
            "Mean framewise displacement", "mm", HIGH, 0.1, limit=2.0
        ),
        "dropout_fraction": _M("Slices with dropout", "%", HIGH, 0.003, limit=0.03),
        "b0_snr": _M("SNR at b=0", "ratio", LOW, 1.0),
    },
    "microstructure": {
        f"{model}_{name}": replace(m, title=f"{_MODEL_TITLES.get(model, model.upper())}: {m.title}")
        for model in (*MODEL_NAMES, "t2")
        for name, m in _FIT_MEASURES.items()
    },
    "tractography": {"streamlines": _M("Streamlines", "count")},
    "vessels": {
        "shift_from_reference_mm": _M("Shift from the reference", "mm", HIGH, 1.5, limit=10.0),
        "swi_noise": _M("Noise SD relative to the tissue signal", "%", HIGH, 0.002),
        "motion_mm": _M("Motion between the scans", "mm", HIGH, 0.5),
    },
    "shape": {
        "dice": _M("Fit of the model to the label", "Dice", LOW, 0.002, (0.99, 1), 0.9),
        "flipped_cells": _M("Flipped triangles", "count", HIGH, 1, (0, 0), 0),
        "intersecting_cells": _M("Intersecting triangles", "count", HIGH, 1, (0, 0), 0),
        "angular_distortion_degrees": _M(
            "Angular distortion of the flattening", "°", HIGH, 0.1, (0.7, 1.0)
        ),
        "spoke_angle_degrees": _M(
            "Angle of the spokes to the surface normal", "°", HIGH, 1.5, (11, 19)
        ),
        "spoke_imbalance": _M("Imbalance of paired spokes", "%", HIGH, 0.012, (0.04, 0.1)),
        "crossed_spoke_share": _M("Spokes that cross", "%", HIGH, 0.001, (0, 0.001), 0.025),
    },
    "spaces": {
        "match": _M("Correlation with the template", "r", LOW, 0.01, limit=0.8),
        "jacobian": _M("Minimum Jacobian determinant", "ratio", LOW, 0.05, limit=0.0),
    },
}


@cache
def describe_measure(stage: str, key: str) -> tuple[QualityMeasure, str, str | None]:
    """The measure that a record's ``key`` names, its title with any acquisition, and its side.

    An unknown measure has its key as its title.
    """
    known = _MEASURES.get(stage, {})
    name = max((name for name in known if re.match(f"{name}(_|$)", key)), key=len, default="")
    words = [word for word in key.removeprefix(name).split("_") if word]
    hemi = next((word for word in words if word in HEMISPHERES), None)
    rest = " ".join(word for word in words if word != hemi)
    if not name:
        return QualityMeasure(rest), rest.capitalize(), hemi
    return known[name], known[name].title + (f" ({rest})" if rest else ""), hemi
