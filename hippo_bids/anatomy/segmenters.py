"""The built-in segmenters: how each finds a brain, and then labels one side of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hippo_bids.anatomy.head import FoundHead, coarse_template, find_head
from hippo_bids.anatomy.hippocampus_box import place_box
from hippo_bids.anatomy.layer_box import LAYER_TO_BOX
from hippo_bids.anatomy.layer_quality import assess_layers
from hippo_bids.anatomy.layers import FineScan, find_layers_in
from hippo_bids.anatomy.localise import (
    BrainPose,
    clean_intensities,
    locate_brain,
    locate_hippocampus,
)
from hippo_bids.anatomy.network import (
    centre_box,
    predict_view,
    views_of_segmenter_1,
    views_of_segmenter_2,
    views_of_subfields,
)
from hippo_bids.anatomy.segment import Hippocampus, coverage, label_views
from hippo_bids.anatomy.subfields import with_subfields
from hippo_bids.anatomy.template import head_models, load_template
from hippo_bids.core.image import Array, Image
from hippo_bids.core.regions import HEMISPHERES

# Holds the left hippocampus' neighbourhood, in the template's voxels.
_NEIGHBOURHOOD = np.s_[28:116, 56:168, 12:104]


def model_name(segmenter: int) -> str:
    """Recorded with every result, so that those of different weights are not pooled unawares."""
    return f"segmenter-{segmenter}"


def warm_up(segmenter: int, threads: int = 1) -> object:
    """Prepare the template, which may be done while the scan is being read."""
    return head_models(threads) if segmenter == 1 else coarse_template()


def find_brain(scan: Image, segmenter: int, source: str = "scan", threads: int = 1) -> BrainPose:
    """Locate the brain in a scan from ``clean_intensities``; ``source`` names it in an error."""
    if segmenter not in (1, 2):
        raise ValueError(f"There is no segmenter {segmenter!r}; choose 1 or 2.")
    return (locate_brain if segmenter == 1 else find_head)(scan, source, threads)


def _relative_to_white_matter(structure: Array, surroundings: Array) -> float:
    return float(np.median(structure) / max(np.percentile(surroundings, 90), 1e-12))


def _divide(
    found: Hippocampus, scan: Image, brain: FoundHead, box_to_world: Array, fine: Sequence[FineScan]
) -> Hippocampus:
    predictions = [find_layers_in(fine_scan, box_to_world @ LAYER_TO_BOX) for fine_scan in fine]
    qualities = tuple(
        assess_layers(prediction, found.segmentation.mask) for prediction in predictions
    )
    usable = [a for a, quality in zip(predictions, qualities, strict=True) if not quality.fault]
    prior = views_of_subfields(scan, box_to_world, brain.levels.has_bright_fluid)
    return replace(with_subfields(found, prior, usable), layer_qualities=qualities)


def segment_side(
    scan: Image, brain: BrainPose, hemi: str, fine_scans: Sequence[FineScan] = ()
) -> Hippocampus | None:
    """By the segmenter that found ``brain``; None if the network finds nothing."""
    if isinstance(brain, FoundHead):
        template = brain.levels.in_this_contrast(load_template().crop(_NEIGHBOURHOOD))
        # The template match is only a quality measure: the box is placed by the two networks.
        template_to_world, match = locate_hippocampus(scan, brain, hemi, template)
        box_to_world = centre_box(
            scan, place_box(brain.side_to_world(hemi)), brain.levels.has_bright_fluid
        )
        views = views_of_segmenter_2(scan, box_to_world, brain.levels.has_bright_fluid)
        motion = float(np.mean([view.motion for view in views]))
        found = label_views(scan, views, hemi, brain.levels.brightness, has_subfields=False)
        found = found and _divide(found, scan, brain, box_to_world, fine_scans)
    else:
        template_to_world, match = locate_hippocampus(scan, brain, hemi)
        box_to_world = place_box(template_to_world)
        views = views_of_segmenter_1(scan, box_to_world)
        motion = predict_view(scan, box_to_world, has_bright_fluid=False).motion
        found = label_views(scan, views, hemi, _relative_to_white_matter)
    if found is None:
        return None
    scanned = coverage(scan, template_to_world, found.segmentation.mask)
    quality = replace(found.quality, match=match, coverage=scanned, motion=motion)
    return replace(found, quality=quality)


def segment_hippocampi(
    t1w: Image, segmenter: int = 2, fine_scans: Sequence[FineScan] = ()
) -> dict[str, Hippocampus]:
    """Segment both hippocampi and their subfields in a raw structural scan.

    Parameters
    ----------
    t1w
        A 3D scan of the head, with or without the skull. With segmenter 2 it may also be a T2w, a
        FLAIR or a contrast-enhanced T1w.
    segmenter
        The version of the networks. 1 is that of release 0.1.0.
    fine_scans
        High-resolution scans, aligned with ``t1w``, from which segmenter 2 takes the subfields
        where they reach. ``t1w`` itself may be one of them.

    Returns
    -------
    dict[str, Hippocampus]
        The result for "L" and "R". A side in which nothing is found is left out. Check each
        result's ``flags``.

    Raises
    ------
    InputError
        If no brain is found in the image.

    References
    ----------
    The training follows Billot et al. 2023; see the model card.
    """
    if fine_scans and segmenter == 1:
        raise ValueError("Segmenter 1 cannot use fine_scans; choose 2.")
    scan = clean_intensities(t1w)
    brain = find_brain(scan, segmenter)
    sides = {hemi: segment_side(scan, brain, hemi, fine_scans) for hemi in HEMISPHERES}
    return {hemi: side for hemi, side in sides.items() if side}
