"""The T2 map of a multi-echo spin echo, on its own voxels."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Image
from hippo_bids.core.products import Anatomy
from hippo_bids.io.bids.mese import EchoSeries
from hippo_bids.microstructure import fit_t2
from hippo_bids.microstructure.echo_images import echoes_near, place_echoes
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.microstructure.results import Results


def _read_placed(job: Job, anatomy: Anatomy, series: EchoSeries) -> Image:
    echoes, reference = series.read(job.record.notes), job.visit.reference
    if reference is not None and any(scan.path == reference.path for scan in series.scans):
        return echoes
    if (placed := place_echoes(echoes, anatomy.reference)) is None:
        text = (
            f"{series.scans[0].path.name} shares too little contrast with the reference to be "
            "registered, so it was aligned by its header. Check the outline on the T2 map."
        )
        job.note("warning", text, code="coregistration-unverified")
    return placed or echoes


def map_t2(job: Job, anatomy: Anatomy, series: EchoSeries) -> dict[str, Image]:
    """Write each side's T2 map, and return it."""
    job.progress("fitting T2")
    echoes = _read_placed(job, anatomy, series)
    metadata = {
        "EchoTimes": series.echo_times_s.tolist(),
        "Sources": [scan.path for scan in series.scans],
    }
    results, t2_maps = Results(job, "t2", "T2", series.acq), {}
    for hemi, segmentation in anatomy.segmentations.items():
        if (near := echoes_near(echoes, segmentation.extent)) is None:
            job.note(
                "warning",
                f"{series.scans[0].path.name} does not cover this hippocampus.",
                hemi,
                code="outside-field-of-view",
            )
            continue
        place, signals = near
        maps = fit_t2(signals, series.echo_times_s)
        results.add(hemi, place, maps, np.ones_like(place.labelled), metadata)
        t2_maps[hemi] = place.image(maps["t2"].values)
    results.draw(anatomy)
    job.methods(
        "T2 was estimated by a mono-exponential least-squares fit to the multi-echo spin-echo "
        "images."
    )
    return t2_maps
