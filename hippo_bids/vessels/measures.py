"""One side's vessel metrics in the reference's coordinates, and their quality checks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.notes import Note
from hippo_bids.core.regions import Segmentation
from hippo_bids.imaging.resample import resample_labels
from hippo_bids.vessels.filters import local_mean
from hippo_bids.vessels.geometry import distance_to_vessels_mm, length_density
from hippo_bids.vessels.mapping import VesselMaps

_FULL_COVERAGE = 0.95
_LOCAL_DENSITY_MM = 2.0
# As a fraction of the region; the paper's figure is 0.09.
_IMPLAUSIBLE_DENSITY = 0.3


@dataclass(frozen=True, eq=False)
class SideVessels:
    """One side's results. ``affine`` and ``short_echo`` are in the reference's coordinates."""

    segmentation: Segmentation
    maps: VesselMaps
    affine: Array
    short_echo: Image

    @cached_property
    def inside(self) -> Array:
        return self.on_box(self.segmentation.extent)

    @cached_property
    def distance_mm(self) -> Array:
        return distance_to_vessels_mm(self.maps.vessels, self.maps.grid.voxel_size_mm)

    def image(self, values: Array) -> Image:
        """Make an image that is NaN outside the tissue, so that regional means exclude it."""
        return Image(np.where(self.maps.tissue, values, np.nan).astype(np.float32), self.affine)

    def on_box(self, labels: Image) -> Array:
        return resample_labels(labels, Grid(self.maps.grid.shape, self.affine)).data


def vessel_metrics(side: SideVessels) -> list[ScalarMap]:
    maps, voxel_mm = side.maps, side.maps.grid.voxel_size_mm
    measured, metrics = side.inside & maps.tissue, []
    lengths = length_density(maps.microvessels, voxel_mm)
    for metric, unit, values, is_sparse in [
        ("fvd", "1", maps.microvessels, True),
        ("fvd_arteries", "1", maps.arteries, True),
        ("fvd_veins", "1", maps.veins, True),
        ("vessel_length_density", "mm/mm^3", lengths, True),
        ("vessel_distance", "mm", side.distance_mm, False),
        ("r2star", "1/s", maps.r2star_per_s, False),
        ("susceptibility", "ppm", maps.susceptibility_ppm, False),
    ]:
        if values is None:
            continue
        image, local = side.image(values), None
        if is_sparse:
            mean = local_mean(values.astype(np.float32), measured, _LOCAL_DENSITY_MM, voxel_mm)
            local = side.image(np.maximum(mean, 0))
        metrics.append(ScalarMap(metric, unit, side.segmentation.hemi, image, surface_image=local))
    return metrics


def judge_vessels(side: SideVessels) -> list[Note]:
    maps, segmentation = side.maps, side.segmentation
    measured, hemi, notes = side.inside & maps.tissue, segmentation.hemi, []
    whole_mm3 = segmentation.extent.data.sum() * segmentation.mask.grid.voxel_volume_mm3
    coverage = measured.sum() * maps.grid.voxel_volume_mm3 / whole_mm3
    if coverage < _FULL_COVERAGE:
        text = f"The gradient echo has signal in only {coverage:.0%} of this hippocampus."
        notes.append(Note("warning", text, hemi, code="partial-coverage"))
    if not measured.any():
        return notes
    if (density := maps.microvessels[measured].mean()) > _IMPLAUSIBLE_DENSITY:
        text = (
            f"Micro-vessels fill {density:.0%} of the hippocampus, which suggests that noise was "
            "segmented. Check --vessel-constants and --vesselness-threshold."
        )
        notes.append(Note("flag", text, hemi, code="vessel-density-implausible"))
    elif density == 0:
        text = "No micro-vessel was detected above the noise in this hippocampus."
        notes.append(Note("warning", text, hemi, code="vessel-density-implausible"))
    return notes
