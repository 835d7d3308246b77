"""From a network's views of one hippocampus to its labels and volumes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage, special

from hippo_bids.anatomy.hippocampus_box import PART_CHANNELS, SUBFIELD_CHANNELS
from hippo_bids.anatomy.layer_quality import LayerQuality
from hippo_bids.anatomy.network import View
from hippo_bids.anatomy.quality import Quality, judge_hippocampus
from hippo_bids.core.box import box_around, window_around
from hippo_bids.core.image import Array, Grid, Image, voxel_centres_mm
from hippo_bids.core.notes import Note
from hippo_bids.core.regions import PARTS, SUBFIELDS, WHOLE, Segmentation, dice
from hippo_bids.imaging.masks import largest_piece
from hippo_bids.imaging.resample import sample

_LONG_AXIS_MNI = np.array([[-24, -12, -21], [-28, -21, -16], [-29, -30, -9], [-22, -37, 0]])
_COVERAGE_GRID = Grid((27, 34, 32), from_matvec(2 * np.eye(3), [-50, -58, -42]))
_COARSEST_VOXEL_MM = 1.35
_PADDING_MM = 4.0
_SOFT_EDGE_MM = 2.0
# The thresholds are set on a sample. A prime stride does not keep step with the voxels' order.
_MOST_HARDENED, _STRIDES = 30_000, (1, 5, 11, 23, 101, 1009)


@dataclass(frozen=True, eq=False)
class Hippocampus:
    """The segmentation of one hippocampus.

    Attributes
    ----------
    segmentation
        The mask, the subfields, and the head, body and tail.
    volumes_mm3
        The volume of each region in mm³, as the integral of its probability map.
    quality
        The measures from which ``flags`` are derived.
    outline
        The mask on the scan's own voxels, all of it divided among the nearest subfields. With
        segmenter 1 that is ``segmentation`` itself, and this and ``layers`` are None.
    layers
        The subfields on voxels of about 0.5 mm or less, to which the sheet is fitted.
    seen
        The fraction of the subfields' volume that was labelled from high-resolution scans.
    layer_qualities
        The evidence from each high-resolution scan, in the order in which they were given.
    """

    segmentation: Segmentation
    volumes_mm3: Mapping[str, float]
    quality: Quality
    outline: Segmentation | None = None
    layers: Image | None = None
    seen: float = 0.0
    layer_qualities: tuple[LayerQuality, ...] = ()

    @property
    def flags(self) -> list[Note]:
        """A note with the reasons not to trust this segmentation; empty if there are none."""
        return judge_hippocampus(self.segmentation.hemi, self.quality, self.volumes_mm3[WHOLE])


def coverage(scan: Image, template_to_world: Array, mask: Image) -> float:
    """About how much of a hippocampus was scanned, judged by the template and by its own edge."""
    grid = Grid(_COVERAGE_GRID.shape, template_to_world @ _COVERAGE_GRID.affine)
    values = sample(scan, grid.points_mm(), order=0)
    # CSF may be zero too, but not in blocks as thick as the padding around a slab.
    missing = np.isnan(values) | ndimage.binary_opening(values == 0, np.ones((7, 7, 7)))
    line = np.linspace(_LONG_AXIS_MNI[:-1], _LONG_AXIS_MNI[1:], 6).reshape(-1, 1, 3)
    tube = line + 4 * (np.indices((3, 3, 3)).reshape(3, -1).T - 1)
    cut_off = sample(Image(missing, _COVERAGE_GRID.affine), tube, order=0)
    edge = Image(ndimage.binary_dilation(missing, iterations=2), grid.affine)
    at_edge = sample(edge, voxel_centres_mm(mask), order=0, fill=0)
    return float(1 - max(cut_off.mean(), at_edge.mean()))


def _label_grid(scan: Image, points_mm: Array) -> Grid:
    """The scan's voxels around the points, with thick ones subdivided to about a millimetre."""
    window = scan.crop(window_around(scan.grid, points_mm, _PADDING_MM))
    divisions = np.ceil(scan.grid.voxel_size_mm / _COARSEST_VOXEL_MM)
    filled = window.with_data(np.ones(window.data.shape, bool))
    return box_around(filled, 0, scan.grid.voxel_size_mm / divisions)


def _class_probabilities(views: list[View], points_mm: Array, channels: range) -> Array:
    logits = [view.logits_at(points_mm, channels) for view in views]
    return special.softmax(np.mean(logits, axis=0), axis=0)


def harden(fractions: Array) -> Array:
    """Turn probabilities (classes, voxels) into labels, preserving each class's expected volume.

    Taking the likeliest class would all but erase thin ones such as the dentate gyrus.
    """
    few = fractions[:, :: next(n for n in _STRIDES if fractions.shape[1] < n * _MOST_HARDENED)]
    expected, boost = few.sum(axis=1), np.ones(len(fractions))
    for power in np.linspace(0.3, 0.05, 40):
        tried = boost.copy()
        classes = (few * tried[:, None]).argmax(axis=0)
        boost *= ((expected + 1) / (np.bincount(classes, minlength=len(fractions)) + 1)) ** power
    return (fractions * tried[:, None]).argmax(axis=0)


def label_views(
    scan: Image,
    views: list[View],
    hemi: str,
    brightness_of: Callable[[Array, Array], float],
    has_subfields: bool = True,
) -> Hippocampus | None:
    """The views' consensus; None if they show nothing. Its match and coverage are left at 1.

    ``brightness_of`` takes the intensities of the hippocampus and those of its surroundings.
    Without ``has_subfields``, the labels are left empty.
    """
    found = np.vstack([view.grid.to_world(view.found_voxels) for view in views])
    if not np.isfinite(sample(scan, found, order=0)).any():
        return None
    grid = _label_grid(scan, found)
    points_mm = grid.points_mm()
    predictions = np.reshape(
        [view.probability_at(points_mm.reshape(-1, 3)) for view in views], (-1, *grid.shape)
    )
    probability = predictions.mean(axis=0)
    if not (probability > 0.5).any():
        return None
    mask = ndimage.binary_fill_holes(largest_piece(probability > 0.5))
    near = ndimage.distance_transform_edt(~mask, grid.voxel_size_mm) < _SOFT_EDGE_MM + 0.01
    weights_mm3 = probability[near].astype(float) * grid.voxel_volume_mm3
    volumes_mm3 = {WHOLE: float(weights_mm3.sum())}

    def divide(channels: range, names: Mapping[int, str]) -> Image:
        fractions = _class_probabilities(views, points_mm[near], channels)
        volumes_mm3.update(zip(names.values(), (fractions @ weights_mm3).tolist(), strict=True))
        labels = np.zeros(grid.shape, np.uint8)
        labels[mask] = np.array(list(names))[harden(fractions[:, mask[near]])]
        return Image(labels, grid.affine)

    subfields = Image(np.zeros(grid.shape, np.uint8), grid.affine)
    if has_subfields:
        subfields = divide(SUBFIELD_CHANNELS, SUBFIELDS)
    parts = divide(PART_CHANNELS, PARTS)
    agreement = float(np.mean([dice(prediction > 0.5, mask) for prediction in predictions]))
    detached = float(1 - mask[probability > 0.5].mean())
    values = sample(scan, points_mm, fill=0)
    brightness = brightness_of(values[mask], values)
    return Hippocampus(
        Segmentation(hemi, Image(mask, grid.affine), subfields, SUBFIELDS, parts),
        volumes_mm3,
        Quality(agreement, match=1.0, coverage=1.0, detached=detached, brightness=brightness),
    )
