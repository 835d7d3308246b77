"""The T2 map of a multi-echo spin echo, on its own voxels."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Image, voxel_centres_mm
from hippo_bids.core.products import Anatomy
from hippo_bids.io.bids.mese import EchoSeries
from hippo_bids.microstructure import fit_t2
from hippo_bids.microstructure.neighbourhood import Neighbourhood
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.microstructure.results import Results


def _to_reference(job: Job, anatomy: Anatomy, series: EchoSeries, echoes: Image) -> Array:
    reference = job.visit.reference
    if reference is not None and any(scan.path == reference.path for scan in series.scans):
        return np.eye(4)
    from hippo_bids.imaging.registration.coregister import coregister  # loads SimpleITK

    alignment = coregister(echoes.with_data(echoes.data.mean(axis=3)), anatomy.reference)
    if alignment.outcome == "unverified":
        job.note(
            "warning",
            f"{series.scans[0].path.name} shares too little contrast with the reference to be "
            "registered, so its header's position is used. Check the outline on the T2 map.",
        )
    return alignment.transform


def map_t2(job: Job, anatomy: Anatomy, series: EchoSeries) -> dict[str, Image]:
    """Write each side's T2 map, and return it."""
    job.progress("fitting T2")
    echoes = series.read(job.record.notes)
    echoes = Image(echoes.data, _to_reference(job, anatomy, series, echoes) @ echoes.affine)
    metadata = {
        "EchoTimes": series.echo_times_s.tolist(),
        "Sources": [scan.path for scan in series.scans],
    }
    results, t2_maps = Results(job, "t2", "T2", series.acq), {}
    for hemi, segmentation in anatomy.segmentations.items():
        extent = segmentation.extent
        points = voxel_centres_mm(extent)
        padding_mm = 2.0 + 2 * echoes.grid.voxel_size_mm.max()
        box = echoes.crop(window_around(echoes.grid, points, padding_mm))
        if not box.data.size or not (place := Neighbourhood.of(extent, box.grid)).labelled.any():
            job.note("warning", f"{series.scans[0].path.name} misses this hippocampus.", hemi)
            continue
        maps = fit_t2(box.data[place.near.data], series.echo_times_s)
        results.add(hemi, place, maps, np.ones_like(place.labelled), metadata)
        t2_maps[hemi] = place.image(maps["t2"].values)
    results.draw(anatomy)
    job.methods("T2 was fitted to the spin echoes as one exponential, by non-linear least squares.")
    return t2_maps
