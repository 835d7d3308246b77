"""A scan's intensities of CSF, grey and white matter, and the template in that contrast."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.imaging.filters import local_mean

# Background, CSF, grey matter and white matter in the template.
_TEMPLATE_LEVELS = (0.0, 0.33, 0.72, 0.97)
_SHADING_MM, _SHADING_ROUNDS = 12.0, 4


@dataclass(frozen=True)
class TissueLevels:
    """Intensities in the scan's own units."""

    fluid: float
    grey: float
    white: float

    @classmethod
    def fitted(cls, scan: Image, inside: Array, fluid: Array, white: Array) -> TissueLevels:
        """Fit the intensities by least squares to the probability maps of CSF and white matter.

        A bias field is fitted with them. Otherwise a coil that is brightest in the middle would
        make white matter seem bright in any sequence.
        """
        fractions, shading = (
            np.stack([fluid, 1 - fluid - white, white], axis=-1),
            np.ones(inside.shape),
        )
        for _ in range(_SHADING_ROUNDS):
            levels = np.linalg.lstsq(fractions[inside], (scan.data / shading)[inside])[0]
            seen, expected = (
                local_mean(values, inside, scan.grid, _SHADING_MM)
                for values in (scan.data, fractions @ levels)
            )
            shading = np.clip(seen / np.maximum(expected, 1e-20), 0.1, 10)
        return cls(*levels.tolist())

    @property
    def has_bright_fluid(self) -> bool:
        return self.fluid > self.white

    def in_this_contrast(self, template: Image) -> Image:
        """The T1w template as this scan's sequence would show it."""
        levels = np.maximum([0, self.fluid, self.grey, self.white], 0)
        return template.with_data(np.interp(template.data, _TEMPLATE_LEVELS, levels).astype("f4"))

    def brightness(self, structure: Array, surroundings: Array) -> float:
        """A structure's median intensity, on a scale with CSF at 0.2 and nearby tissue at 1.

        That is about how a T1w shows them, whatever this scan's contrast.
        """
        if self.has_bright_fluid:
            tissue, usual = np.percentile(surroundings, 25), min(self.grey, self.white)
        else:
            tissue, usual = np.percentile(surroundings, 90), max(self.grey, self.white)
        fluid = self.fluid * tissue / usual
        share = (np.median(structure) - fluid) / (tissue - fluid) if tissue != fluid else 0
        return float(np.clip(0.2 + 0.8 * share, 0, 1))
