"""Vessel mapping for one side: register the time points, segment, and align to the reference."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hippo_bids.core.box import window_around
from hippo_bids.core.gradient_echo import GradientEcho
from hippo_bids.core.image import Array, Grid, Image, transform_points, voxel_centres_mm
from hippo_bids.core.regions import Segmentation
from hippo_bids.imaging.rigid import displacement_mm
from hippo_bids.settings.vessels import VesselOptions
from hippo_bids.vessels.alignment import align_time_point
from hippo_bids.vessels.mapping import NoTissueError, map_vessels
from hippo_bids.vessels.measures import SideVessels
from hippo_bids.vessels.swi import HOMODYNE_CUTOFF_PER_MM

_MAP_PADDING_MM = 5.0
_PAPER_FILTER_SAMPLES = 128


def _paper_cutoff_per_mm(acquired: Grid) -> Array:
    whole = Image(np.broadcast_to(0, acquired.shape), acquired.affine).canonical().grid
    return _PAPER_FILTER_SAMPLES / 2 / (whole.voxel_size_mm * whole.shape)


def map_side(
    scans: Sequence[GradientEcho],
    acquired: Grid,
    segmentation: Segmentation,
    to_first: Array,
    motions: Sequence[Array],
    options: VesselOptions,
    threads: int = 1,
) -> tuple[SideVessels, float] | None:
    """The vessels and the largest motion in millimetres; None if the boxes hold no tissue.

    ``acquired`` is the first scan's whole grid. ``to_first`` takes the reference's world to that
    scan's, and ``motions`` are initial transforms from the first scan to each scan.
    """
    labelled_mm = transform_points(to_first, voxel_centres_mm(segmentation.extent))
    first, is_paper = scans[0].short_echo, options.vessel_constants == "paper"
    transforms = [np.eye(4)] + [
        align_time_point(first, scan.short_echo, motion)
        for scan, motion in zip(scans[1:], motions[1:], strict=True)
    ]
    try:
        maps = map_vessels(
            scans,
            transforms=transforms,
            window=window_around(first.grid, labelled_mm, _MAP_PADDING_MM),
            threshold=options.vesselness_threshold,
            paper_constants=is_paper,
            homodyne_cutoff_per_mm=_paper_cutoff_per_mm(acquired)
            if is_paper
            else HOMODYNE_CUTOFF_PER_MM,
            threads=threads,
        )
    except NoTissueError:
        return None
    # Only the affine changes, so the vessels are never interpolated onto another grid.
    to_reference = np.linalg.inv(to_first)
    short_echo = Image(first.data, to_reference @ first.affine)
    side = SideVessels(segmentation, maps, to_reference @ maps.grid.affine, short_echo)
    return side, max(displacement_mm(transform, labelled_mm) for transform in transforms)
