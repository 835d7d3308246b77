"""Whether a scanner's phase rises or falls with the field, which no sidecar records."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hippo_bids.core.gradient_echo import GradientEcho
from hippo_bids.core.image import Image
from hippo_bids.core.notes import Note
from hippo_bids.core.threads import ordered_map
from hippo_bids.imaging.dipole import convolve_dipole
from hippo_bids.imaging.filters import robust_sd
from hippo_bids.vessels.filters import smooth, tissue_mask
from hippo_bids.vessels.segmentation import find_dark_tubes
from hippo_bids.vessels.swi import HOMODYNE_CUTOFF_PER_MM, high_pass_phase

CONVINCING_EVIDENCE = 3.0
# Neighbouring voxels are correlated; this volume counts as one independent sample.
_VOTE_VOLUME_MM3 = 0.5


def sign_evidence(scan: GradientEcho) -> float:
    """Test whether the phase of a scan rises or falls with the field.

    Tubes that are dark in the magnitude image are veins or contain iron, so the phase around them
    should be that of paramagnetic sources. Each voxel's contribution is clipped, so that a single
    calcification cannot decide the result.

    Parameters
    ----------
    scan
        One gradient-echo scan.

    Returns
    -------
    float
        An approximate z-score: positive if the phase rises with the field, negative if it falls,
        and 0 if there is no phase or no vein.
    """
    scan, voxel_mm = scan.echoes_with_phase(), scan.grid.voxel_size_mm
    tissue = tissue_mask(scan.short_echo.data, voxel_mm)
    if scan.phase_rad is None or not tissue.any():
        return 0.0
    tubes = find_dark_tubes(Image(scan.magnitude[..., -1], scan.affine), tissue).mask
    phase = np.where(tissue, high_pass_phase(scan, HOMODYNE_CUTOFF_PER_MM), 0)
    sources = smooth(convolve_dipole(phase, voxel_mm, scan.b0_direction), 0.25, voxel_mm)
    spread = robust_sd(sources[tissue])
    if not tubes.any() or spread == 0:
        return 0.0
    votes = np.clip(sources[tubes] / spread, -3, 3)
    independent = votes.size * min(1.0, scan.grid.voxel_volume_mm3 / _VOTE_VOLUME_MM3)
    return float(votes.mean() * np.sqrt(independent))


def falls_with_field(scans: Sequence[GradientEcho], threads: int = 1) -> tuple[bool, Note]:
    """Decide the sign convention from several boxes of the same scan."""
    evidence = sum(ordered_map(sign_evidence, scans, threads)) / math.sqrt(len(scans))
    if abs(evidence) < CONVINCING_EVIDENCE:
        text = (
            "Too few veins are visible to determine the sign convention of the phase, so it was "
            "assumed to rise with the field. If veins are dark in the susceptibility map, pass "
            "--phase-sign negative."
        )
        return False, Note("warning", text, code="phase-sign-unknown")
    text = f"The veins show that the phase {'rises' if evidence > 0 else 'falls'} with the field."
    return evidence < 0, Note("info", text)
