"""The built-in segmenters: how each finds a brain, and then labels one side of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hippo_bids.anatomy.head import FoundHead, coarse_template, find_head
from hippo_bids.anatomy.hippocampus_box import place_box
from hippo_bids.anatomy.localise import (
    BrainPose,
    clean_intensities,
    locate_brain,
    locate_hippocampus,
)
from hippo_bids.anatomy.network import look_once, views_of_segmenter_1, views_of_segmenter_2
from hippo_bids.anatomy.segment import Hippocampus, coverage, label_views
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


def _share_of_white_matter(structure: Array, surroundings: Array) -> float:
    return float(np.median(structure) / max(np.percentile(surroundings, 90), 1e-12))


def segment_side(scan: Image, brain: BrainPose, hemi: str) -> Hippocampus | None:
    """By the segmenter that found ``brain``; None if the network finds nothing."""
    if isinstance(brain, FoundHead):
        template = brain.levels.repaint(load_template().crop(_NEIGHBOURHOOD))
        # The template match is only a quality measure: the box is placed by the two networks.
        template_to_world, match = locate_hippocampus(scan, brain, hemi, template)
        box_to_world = place_box(brain.side_to_world(hemi))
        views = views_of_segmenter_2(scan, box_to_world, brain.levels.has_bright_fluid)
        motion = float(np.mean([view.motion for view in views]))
        found = label_views(scan, views, hemi, brain.levels.brightness)
    else:
        template_to_world, match = locate_hippocampus(scan, brain, hemi)
        box_to_world = place_box(template_to_world)
        views = views_of_segmenter_1(scan, box_to_world)
        motion = look_once(scan, box_to_world, has_bright_fluid=False).motion
        found = label_views(scan, views, hemi, _share_of_white_matter)
    if found is None:
        return None
    scanned = coverage(scan, template_to_world, found.segmentation.mask)
    quality = replace(found.quality, match=match, coverage=scanned, motion=motion)
    return replace(found, quality=quality)


def segment_hippocampi(t1w: Image, segmenter: int = 2) -> dict[str, Hippocampus]:
    """Segment both hippocampi and their subfields in a raw structural scan.

    Parameters
    ----------
    t1w
        A 3D scan of the head, with or without the skull. With segmenter 2 it may also be a T2w, a
        FLAIR or a contrast-enhanced T1w.
    segmenter
        The version of the networks. 1 is that of release 0.1.0.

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
    scan = clean_intensities(t1w)
    brain = find_brain(scan, segmenter)
    return {hemi: side for hemi in HEMISPHERES if (side := segment_side(scan, brain, hemi))}
