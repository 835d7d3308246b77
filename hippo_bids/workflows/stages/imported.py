"""Pass the maps of ``--derivatives maps=`` to the later stages."""

from __future__ import annotations

import math

from hippo_bids.core.errors import InputError
from hippo_bids.io.bids.visit import Visit
from hippo_bids.io.importers.maps import read_map
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.products import ANATOMY

_BYTES_PER_VOXEL = 24


def plan(visit: Visit, settings: Settings) -> Plan:
    steps = tuple(f"{item.metric} ({item.unit}) from {item.scan.path.name}" for item in visit.maps)
    voxels = max((math.prod(item.scan.grid.shape) for item in visit.maps), default=0)
    return Plan(bool(steps), steps, memory_gb=0.3 + _BYTES_PER_VOXEL * voxels / 2**30)


def run(job: Job) -> None:
    from hippo_bids.reports.participant.maps import overlay_figure  # loads Matplotlib

    anatomy = job.product(ANATOMY)
    for number, item in enumerate(job.visit.maps, start=1):
        try:
            sides = read_map(item, anatomy.segmentations, job.record.notes)
        except InputError as error:
            job.note("error", str(error))
            continue
        if sides:
            job.maps += sides
            metadata = {"Description": item.metric, "Units": item.unit, "Sources": [item.scan.path]}
            for side in sides:
                entities = {"hemi": side.hemi, "acq": side.acq, "desc": f"imported{number}"}
                job.outputs.image(side.image, "anat", "map", metadata, None, **entities)
            job.figure(
                overlay_figure(anatomy.reference, anatomy.segmentations, sides),
                f"{item.metric}, from {item.scan.path.name}",
                "The map was not registered, so check that its anatomy is aligned with the "
                "reference. Black voxels have no value.",
                desc=f"imported{number}",
            )
    if job.maps:
        metrics = ", ".join(dict.fromkeys(item.metric for item in job.maps))
        job.methods(
            f"Maps computed by other software ({metrics}) were aligned with the reference image "
            "by their header coordinates, without further registration."
        )
