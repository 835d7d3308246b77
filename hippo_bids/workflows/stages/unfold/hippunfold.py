"""Maps on HippUnfold's mid-thickness surfaces, with HippUnfold's own measures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.regions import WHOLE, Segmentation
from hippo_bids.core.surfaces import FlatSurface, VertexMap
from hippo_bids.imaging.resample import sample
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.derivatives.unfolded import write_unfolded
from hippo_bids.io.hippunfold_surfaces import METRIC_UNITS, HippUnfoldSurface, read_midthickness
from hippo_bids.reports.participant.shape import unfolded_figure
from hippo_bids.reports.unfolded import UnfoldedView
from hippo_bids.shape.layout import flatten_by_connectivity, orient_flat
from hippo_bids.shape.mesh import Mesh, ShapeError
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.shape.side import label_regions, vertex_means
from hippo_bids.workflows.stages.unfold.sampling import CAPTION, sample_maps

_LEAST_SHARE_INSIDE = 0.5
_DESCRIPTION = "HippUnfold's measures, and each map at the vertices of its mid-thickness surface."
_HIPPUNFOLD = (
    "DeKraker et al. 2022. Automated hippocampal unfolding for morphometry and subfield "
    "segmentation with HippUnfold. eLife."
)


def _flat_surface(surface: HippUnfoldSurface) -> FlatSurface:
    points = surface.unfolded_points
    if points is None:
        try:
            points = flatten_by_connectivity(Mesh(surface.points, surface.triangles))
        except ShapeError as error:
            raise InputError(surface.sources[0], str(error), "Run HippUnfold again") from error
    _, anterior, superior = np.nan_to_num(surface.points).T
    # Subfield numbers rise from the subiculum to the dentate gyrus, which also lies higher.
    distal = superior if surface.subfields is None else surface.subfields.values
    return FlatSurface(orient_flat(points, -anterior, distal), surface.triangles, ("Sub", "DG"))


def _unfold_side(
    job: Job, surface: HippUnfoldSurface, segmentation: Segmentation, maps: Sequence[ScalarMap]
) -> list[tuple[VertexMap, UnfoldedView]]:
    hemi = segmentation.hemi
    # Vertices that HippUnfold could not place are NaN, and stay so in every map.
    is_placed = np.isfinite(surface.points).all(axis=1)
    points = np.nan_to_num(surface.points, nan=0, posinf=0, neginf=0)
    inside = sample(segmentation.mask, points, order=0, fill=0).astype(bool) & is_placed
    if inside.mean() < _LEAST_SHARE_INSIDE:
        raise InputError(
            surface.sources[0],
            f"only {inside.mean():.0%} of the surface lies inside the hippocampus",
            "Give HippUnfold's output for this very scan",
        )
    job.add_notes(surface.notes)
    sampled = sample_maps(maps, points[None], segmentation)
    for item in sampled:
        item.values[~is_placed] = np.nan
    if missing := len(METRIC_UNITS) - len(surface.maps):
        text = f"HippUnfold's folder lacks {missing} of its measures ({', '.join(METRIC_UNITS)})."
        job.note("skipped", text, hemi)
    unfolded = surface.maps + sampled
    if not unfolded:
        return []

    flat = _flat_surface(surface)
    metadata = {"Description": _DESCRIPTION, "Sources": surface.sources}
    write_unfolded(job.outputs, hemi, surface.space, flat, unfolded, surface.subfields, metadata)
    regions = {WHOLE: np.ones(len(points), bool)} | label_regions(surface.subfields)
    for item in surface.maps:
        job.values += vertex_means(hemi, item, regions, np.ones(len(points)))
    view = UnfoldedView(flat, surface.subfields)
    return [(item, view) for item in unfolded]


def unfold_on_hippunfold(
    job: Job,
    imported: ImportedLabels,
    segmentations: Mapping[str, Segmentation],
    maps: Sequence[ScalarMap],
) -> None:
    panels = {}
    for hemi, segmentation in segmentations.items():
        try:
            if surface := read_midthickness(imported, hemi):
                panels[hemi] = _unfold_side(job, surface, segmentation, maps)
            else:
                text = "HippUnfold's folder has no mid-thickness surface in the labels' space."
                job.note("skipped", text, hemi)
        except InputError as error:
            job.note("error", str(error), hemi)
    if any(panels.values()):
        title = "On HippUnfold's mid-thickness surface"
        job.figure(unfolded_figure(panels), title, CAPTION, space="hippunfold", desc="maps")
        job.methods(
            "Thickness, curvature and gyrification were taken from HippUnfold, and maps were "
            "interpolated at the vertices of its mid-thickness surface.",
            _HIPPUNFOLD,
        )
