"""Where the hippocampi lie in each time point."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Image, transform_points
from hippo_bids.core.products import Anatomy
from hippo_bids.imaging.registration.coregister import coregister
from hippo_bids.io.bids.gre_series import TimePoint
from hippo_bids.vessels.alignment import displacement_mm
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.vessels.reading import read_overview

# Enough of the brain to register by, and little of the neck and eyes, which move apart from it.
_SURROUNDINGS_MM = 40.0
_SUSPICIOUS_SHIFT_MM = 10.0


def _to_first_scan(
    job: Job, anatomy: Anatomy, point: TimePoint, overview: Image, labelled_mm: Array
) -> Array:
    is_borrowed = job.visit.borrows_t1w
    window = window_around(overview.grid, labelled_mm, _SURROUNDINGS_MM)
    near = overview if is_borrowed else overview.crop(window)
    if min(near.data.shape) < 4:
        near = overview
    centre_mm = labelled_mm.mean(axis=0) if is_borrowed else None
    alignment = coregister(near, anatomy.reference, moving_centre_mm=centre_mm)
    transform = np.linalg.inv(alignment.transform)
    shift_mm = displacement_mm(transform, labelled_mm)
    job.record.quality["shift_from_reference_mm"] = shift_mm
    if alignment.outcome == "unverified":
        job.note(
            "flag" if is_borrowed else "warning",
            f"{point.name} and the reference have too little in common to be registered, so their "
            "headers were trusted: check the outlines in the figure.",
        )
    elif shift_mm > _SUSPICIOUS_SHIFT_MM and not is_borrowed:
        job.note(
            "warning",
            f"Registration moved {point.name} by {shift_mm:.0f} mm: check the outlines in the "
            "figure. --gre-alignment header turns it off.",
        )
    return transform


def place_time_points(
    job: Job, anatomy: Anatomy, points: Sequence[TimePoint], labelled_mm: Array
) -> tuple[Array, list[Array]]:
    """The transform from the reference's world to the first scan's, and from that to each scan's.

    The latter are good to about a millimetre, which is enough to cut the boxes.
    """
    reference = job.visit.reference.path if job.visit.reference else None
    own = [i for i, point in enumerate(points) if reference in [s.path for s in point.scans]]
    registers = not own and job.settings.vessels.gre_alignment == "register"
    if len(points) == 1 and not registers:
        return np.eye(4), [np.eye(4)]
    first, *later = job.in_threads(read_overview, points)
    to_first = np.eye(4)
    if registers:
        to_first = _to_first_scan(job, anatomy, points[0], first, labelled_mm)
    window = window_around(first.grid, transform_points(to_first, labelled_mm), _SURROUNDINGS_MM)
    near = first.crop(window) if min(first.data[window].shape) >= 4 else first
    alignments = job.in_threads(lambda image: coregister(near, image), later)
    for point, alignment in zip(points[1:], alignments, strict=True):
        if alignment.outcome == "unverified":
            text = f"{point.name} has little in common with {points[0].name}"
            job.note("warning", f"{text}, so motion between them may remain.")
    motions = [np.eye(4), *(alignment.transform for alignment in alignments)]
    return np.linalg.inv(motions[own[0]]) if own else to_first, motions
