"""Summarise every other stage's maps by region."""

from __future__ import annotations

from hippo_bids.core.bibliography import cite
from hippo_bids.core.notes import Note
from hippo_bids.core.regions import WHOLE
from hippo_bids.io.bids.visit import Visit
from hippo_bids.measures import summarise_maps
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.products import (
    ANATOMY,
)

_COVERAGE_WORTH_A_WARNING = 0.9


def plan(visit: Visit, settings: Settings) -> Plan:
    return Plan(runs=True, steps=("mean of every map in every region",))


def _coverage_notes(hemi: str, coverages: dict[str, float]) -> list[Note]:
    low = {name: share for name, share in coverages.items() if share < _COVERAGE_WORTH_A_WARNING}
    if not low:
        return []
    text = (
        f"Only part of the hippocampus (as little as {min(low.values()):.0%}) has values for "
        f"{', '.join(low)}. Means are computed over that part; see the table's coverage column."
    )
    return [Note("warning", text, hemi, code="partial-coverage")]


def run(job: Job) -> None:
    maps = job.upstream_maps()
    for hemi, segmentation in job.product(ANATOMY).segmentations.items():
        rows = summarise_maps(maps, segmentation)
        job.values += rows
        coverages: dict[str, float] = {}
        for row in rows:
            if row.region == WHOLE:
                coverages[row.metric] = min(row.coverage, coverages.get(row.metric, 1.0))
        job.add_notes(_coverage_notes(hemi, coverages))
    if maps:
        job.methods(
            "Regional means were computed with each voxel weighted by the fraction of its volume "
            "inside the region, and voxels with missing values were excluded. To limit partial "
            "volume effects, a core value was also computed as the median over the third of each "
            "region that lay farthest from the outer surface of the labels."
        )
    if any(scalar_map.tissue_fraction for scalar_map in maps):
        job.methods(
            "Regional means of the NODDI indices were also computed with weighting by the tissue "
            "fraction.",
            cite("parker2021"),
        )
