"""The stage's files, maps and figures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.regions import SIDE_NAMES, Segmentation
from hippo_bids.imaging.resample import resample_labels
from hippo_bids.reports.participant.vessels import Projections, draw_maps, draw_projections
from hippo_bids.vessels import VesselMaps
from hippo_bids.vessels.filters import local_mean
from hippo_bids.vessels.geometry import distance_to_vessels_mm, length_density
from hippo_bids.workflows.job import Job

_FULL_COVERAGE = 0.95
_LOCAL_DENSITY_MM = 2.0
# As a share of the region; the paper's figure is 0.09.
_IMPLAUSIBLE_DENSITY = 0.3


@dataclass(frozen=True, eq=False)
class Side:
    """``affine`` places the maps, and ``short_echo`` lies, in the reference's world."""

    segmentation: Segmentation
    maps: VesselMaps
    affine: Array
    short_echo: Image

    def image(self, values: Array) -> Image:
        """NaN where the scans have no tissue, so that means leave those voxels out."""
        return Image(np.where(self.maps.tissue, values, np.nan).astype(np.float32), self.affine)

    def on_box(self, labels: Image) -> Array:
        return resample_labels(labels, Grid(self.maps.grid.shape, self.affine)).data


def _write_images(job: Job, side: Side, distance_mm: Array, sources: Sequence[Path]) -> None:
    maps, hemi = side.maps, side.segmentation.hemi
    common: dict[str, Any] = {"Sources": sources, "Parameters": job.record.parameters}
    for desc, mask, description in [
        ("microvessels", maps.microvessels, "Micro-vessels, without the major vessels"),
        ("arteries", maps.arteries, "Major arteries"),
        ("veins", maps.veins, "Major veins"),
        ("vessels", maps.vessels, "Vessels of every size"),
    ]:
        if mask is not None:
            metadata = {"Description": description, "Type": "ROI", **common}
            job.outputs.image(
                Image(mask, side.affine), "anat", "mask", metadata, hemi=hemi, desc=desc
            )
    for suffix, name, values, unit, description in [
        ("T2starw", "swi", maps.swi, "arbitrary", "The image in which micro-vessels were sought"),
        ("R2starmap", None, maps.r2star_per_s, "1/s", "R2* before contrast"),
        ("Chimap", None, maps.susceptibility_ppm, "ppm", "Relative to the box's median"),
        ("angio", "arterial", maps.angiogram, "1", "short² − 1.5 · long², over tissue's short²"),
        ("angio", "venous", maps.venogram, "1", f"Mean of {', '.join(maps.venogram_sources)}"),
        ("vesselmap", "vesselness", maps.vesselness, "1", "Frangi's vesselness"),
        ("vesselmap", "distance", distance_mm, "mm", "Distance to the nearest vessel"),
    ]:
        if values is not None:
            metadata = {"Description": description, "Units": unit, "SkullStripped": False, **common}
            job.outputs.image(side.image(values), "anat", suffix, metadata, hemi=hemi, desc=name)


def _hand_on_maps(job: Job, side: Side, distance_mm: Array, inside: Array) -> None:
    maps, voxel_mm = side.maps, side.maps.grid.voxel_size_mm
    measured = inside & maps.tissue
    lengths = length_density(maps.microvessels, voxel_mm)
    for metric, unit, values, is_sparse in [
        ("fvd", "1", maps.microvessels, True),
        ("fvd_arteries", "1", maps.arteries, True),
        ("fvd_veins", "1", maps.veins, True),
        ("vessel_length_density", "mm/mm^3", lengths, True),
        ("vessel_distance", "mm", distance_mm, False),
        ("r2star", "1/s", maps.r2star_per_s, False),
        ("susceptibility", "ppm", maps.susceptibility_ppm, False),
    ]:
        if values is None:
            continue
        image, local = side.image(values), None
        if is_sparse:
            mean = local_mean(values.astype(np.float32), measured, _LOCAL_DENSITY_MM, voxel_mm)
            local = side.image(np.maximum(mean, 0))
        job.maps.append(ScalarMap(metric, unit, side.segmentation.hemi, image, surface_image=local))


def _check(job: Job, side: Side, inside: Array) -> None:
    maps, segmentation = side.maps, side.segmentation
    measured, hemi = inside & maps.tissue, segmentation.hemi
    whole_mm3 = segmentation.extent.data.sum() * segmentation.mask.grid.voxel_volume_mm3
    coverage = measured.sum() * maps.grid.voxel_volume_mm3 / whole_mm3
    if coverage < _FULL_COVERAGE:
        text = f"The gradient echo has signal in only {coverage:.0%} of this hippocampus."
        job.note("warning", text, hemi)
    if not measured.any():
        return
    if (density := maps.microvessels[measured].mean()) > _IMPLAUSIBLE_DENSITY:
        text = f"Micro-vessels fill {density:.0%} of the hippocampus, so noise was taken for them."
        job.note("flag", f"{text} Check --vessel-constants and --vesselness-threshold.", hemi)
    elif density == 0:
        job.note("warning", "No micro-vessel stands out from the noise in this hippocampus.", hemi)


def publish(job: Job, reference: Image, sides: Sequence[Side], sources: Sequence[Path]) -> None:
    for side in sides:
        maps, segmentation = side.maps, side.segmentation
        distance_mm = distance_to_vessels_mm(maps.vessels, maps.grid.voxel_size_mm)
        inside = side.on_box(segmentation.extent)
        _write_images(job, side, distance_mm, sources)
        _hand_on_maps(job, side, distance_mm, inside)
        _check(job, side, inside)
        projections = Projections(
            side.image(maps.swi),
            inside,
            side.on_box(segmentation.labels),
            segmentation.names,
            {"micro-vessels": maps.microvessels, "veins": maps.veins, "arteries": maps.arteries},
        )
        name = SIDE_NAMES[segmentation.hemi]
        job.figure(
            draw_projections(projections),
            f"Vessels, {name}",
            "Minimum-intensity projections of the hippocampus, plain and with the vessels "
            "that were found; outlines show the region that fills most of each ray. Every dark "
            "line should be coloured, and little else.",
            hemi=segmentation.hemi,
            desc="vessels",
        )
        optional = {"R2* (1/s)": maps.r2star_per_s, "χ (ppm)": maps.susceptibility_ppm}
        quantities = {title: side.image(v) for title, v in optional.items() if v is not None}
        job.figure(
            draw_maps(segmentation, reference, side.short_echo, quantities),
            f"Gradient echo, {name}",
            "The outlines should lie on the same anatomy in the reference and the gradient echo. "
            "Veins should be bright in R2* and in susceptibility (χ), where those are shown.",
            hemi=segmentation.hemi,
            desc="gradientecho",
        )
