"""The ground truth for vessel mapping, and scores against it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from hippo_bids.core.image import Array, Image
from hippo_bids.simulate.vessels.phantom import FIELD_STRENGTH_T, SimulatedScan, Vessel
from hippo_bids.vessels import GradientEcho
from hippo_bids.vessels.geometry import trace_centrelines

# One slice of the paper's protocol.
TOLERANCE_MM = 1.0


def as_gradient_echo(scan: SimulatedScan) -> GradientEcho:
    return GradientEcho(
        scan.magnitude.data,
        scan.magnitude.affine,
        scan.phase_rad.data,
        scan.echo_times_s,
        FIELD_STRENGTH_T,
        has_contrast=scan.dose_ppm > 0,
    )


def recall_and_precision(mask: Image, vessels: Sequence[Vessel]) -> tuple[float, float]:
    """The fractions of the true and the detected centrelines that lie within 1 mm of the other."""
    lines = trace_centrelines(mask.data.astype(bool), mask.grid.voxel_size_mm)
    if not len(lines.ends):
        return 0.0, 0.0
    found = mask.grid.to_world(np.linspace(lines.starts, lines.ends, 8).reshape(-1, 3))
    true = np.vstack([vessel.centreline_mm() for vessel in vessels])

    def share_near(points_mm: Array, others_mm: Array) -> float:
        return float(np.mean(KDTree(others_mm).query(points_mm)[0] <= TOLERANCE_MM))

    return share_near(true, found), share_near(found, true)
