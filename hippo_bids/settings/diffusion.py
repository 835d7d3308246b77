"""Options of the diffusion stage."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from hippo_bids.settings.general import absolute_path
from hippo_bids.settings.option import option, positive_float


@dataclass(frozen=True)
class DiffusionOptions:
    """Diffusion"""

    output_resolution: float | None = option(
        None,
        "voxel size of the corrected diffusion images (default: 1, or the native size where that "
        "is finer)",
        metavar="MM",
        type=positive_float,
    )
    gradient_coefficients: Path | None = option(
        None,
        "Siemens .grad file with which to correct gradient non-linearity",
        metavar="FILE",
        type=absolute_path,
    )
    no_bias_correction: bool = option(False, "do not correct the DWI's receive bias field")

    def box_voxel_mm(self, native_mm: float) -> float:
        return self.output_resolution or min(1.0, native_mm)
