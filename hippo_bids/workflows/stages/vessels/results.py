"""The stage's files, maps and figures."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hippo_bids.core.image import Image
from hippo_bids.core.regions import SIDE_NAMES
from hippo_bids.reports.participant.vessels import Projections, draw_maps, draw_projections
from hippo_bids.vessels.measures import SideVessels, judge_vessels, vessel_metrics
from hippo_bids.workflows.job import Job


def _write_images(job: Job, side: SideVessels, sources: Sequence[Path]) -> None:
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
        (
            "T2starw",
            "swi",
            maps.swi,
            "arbitrary",
            "The image from which the micro-vessels were segmented",
        ),
        ("R2starmap", None, maps.r2star_per_s, "1/s", "R2* before contrast"),
        ("Chimap", None, maps.susceptibility_ppm, "ppm", "Relative to the median of the tissue"),
        (
            "angio",
            "arterial",
            maps.angiogram,
            "1",
            "S(short TE)² − 1.5 · S(long TE)², relative to the squared tissue signal at the "
            "short TE",
        ),
        ("angio", "venous", maps.venogram, "1", f"Mean of {', '.join(maps.venogram_sources)}"),
        ("vesselmap", "vesselness", maps.vesselness, "1", "Frangi's vesselness"),
        ("vesselmap", "distance", side.distance_mm, "mm", "Distance to the nearest vessel"),
    ]:
        if values is not None:
            metadata = {"Description": description, "Units": unit, "SkullStripped": False, **common}
            job.outputs.image(side.image(values), "anat", suffix, metadata, hemi=hemi, desc=name)


def publish(
    job: Job, reference: Image, sides: Sequence[SideVessels], sources: Sequence[Path]
) -> None:
    for side in sides:
        maps, segmentation = side.maps, side.segmentation
        _write_images(job, side, sources)
        job.maps += vessel_metrics(side)
        job.add_notes(judge_vessels(side))
        projections = Projections(
            side.image(maps.swi),
            side.inside,
            side.on_box(segmentation.labels),
            segmentation.names,
            {"micro-vessels": maps.microvessels, "veins": maps.veins, "arteries": maps.arteries},
        )
        name = SIDE_NAMES[segmentation.hemi]
        job.figure(
            draw_projections(projections),
            f"Vessels, {name}",
            "Minimum-intensity projections of the hippocampus, without and with the segmented "
            "vessels. The outlines show the predominant region along each line of projection. "
            "Every dark line should be coloured, and little else.",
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
