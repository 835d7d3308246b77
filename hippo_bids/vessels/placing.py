"""Registering the scans to the reference, and locating the hippocampi in each time point."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Grid, Image, transform_points
from hippo_bids.core.notes import Note
from hippo_bids.core.threads import ordered_map
from hippo_bids.imaging.registration.coregister import coregister
from hippo_bids.imaging.rigid import displacement_mm

# Enough of the brain to register by, and little of the neck and eyes, which do not move rigidly
# with it.
_SURROUNDINGS_MM = 40.0
_SUSPICIOUS_SHIFT_MM = 10.0


# Background removal and registration need more room than the vessels do.
_READ_PADDING_MM = 12.0
_FEWEST_VOXELS_ACROSS = 4
_SMALLEST_COVERAGE_SHARE = 0.01


def _surroundings(overview: Image, labelled_mm: Array) -> Image:
    near = overview.crop(window_around(overview.grid, labelled_mm, _SURROUNDINGS_MM))
    return near if min(near.data.shape) >= _FEWEST_VOXELS_ACROSS else overview


def register_first_scan(
    overview: Image, name: str, reference: Image, labelled_mm: Array, is_other_session: bool
) -> tuple[Array, float, list[Note]]:
    """The transform from the reference's world to the first scan's, and its shift in mm."""
    if is_other_session:
        alignment = coregister(overview, reference, moving_centre_mm=labelled_mm.mean(axis=0))
    else:
        alignment = coregister(_surroundings(overview, labelled_mm), reference)
    transform = np.linalg.inv(alignment.transform)
    shift_mm = displacement_mm(transform, labelled_mm)
    if alignment.outcome == "unverified":
        text = (
            f"{name} could not be registered to the reference because the images share too little "
            "structure, so it was aligned by its header: check the outlines in the figure."
        )
        note = Note(
            "flag" if is_other_session else "warning", text, code="coregistration-unverified"
        )
        return transform, shift_mm, [note]
    if shift_mm > _SUSPICIOUS_SHIFT_MM and not is_other_session:
        text = (
            f"Registration moved {name} by {shift_mm:.0f} mm: check the outlines in the "
            "figure. --gre-alignment header turns it off."
        )
        return transform, shift_mm, [Note("warning", text, code="coregistration-doubtful")]
    return transform, shift_mm, []


def register_later_scans(
    overviews: Sequence[Image], names: Sequence[str], labelled_mm: Array, threads: int
) -> tuple[list[Array], list[Note]]:
    """The transforms from the first scan's world, in which ``labelled_mm`` lies, to each scan's.

    They are accurate to about 1 mm, which is enough to crop the boxes.
    """
    near = _surroundings(overviews[0], labelled_mm)
    alignments = list(ordered_map(lambda image: coregister(near, image), overviews[1:], threads))
    texts = [
        f"{name} could not be reliably registered to {names[0]}, so motion between them may remain."
        for name, alignment in zip(names[1:], alignments, strict=True)
        if alignment.outcome == "unverified"
    ]
    notes = [Note("warning", text, code="coregistration-unverified") for text in texts]
    return [np.eye(4), *(alignment.transform for alignment in alignments)], notes


def window_to_read(grid: Grid, motion: Array, labelled_mm: Array) -> tuple[slice, ...] | None:
    """The part of a scan around one hippocampus; None if the scan does not cover it."""
    points_mm = transform_points(motion, labelled_mm)
    window = window_around(grid, points_mm, _READ_PADDING_MM)
    indices = np.rint(grid.to_voxel(points_mm))
    share = np.all((indices >= 0) & (indices < grid.shape), axis=1).mean()
    across = min(axis.stop - axis.start for axis in window)
    return None if share < _SMALLEST_COVERAGE_SHARE or across < _FEWEST_VOXELS_ACROSS else window
