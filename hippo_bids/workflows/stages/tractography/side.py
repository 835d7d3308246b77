"""One hippocampus of one acquisition, from its corrected box to its files."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hippo_bids.core.maps import RegionValue, ScalarMap
from hippo_bids.core.products import DiffusionBox
from hippo_bids.core.regions import WHOLE, Segmentation
from hippo_bids.io.derivatives.names import derivative_name
from hippo_bids.io.derivatives.tractography import write_matrix, write_nodes
from hippo_bids.io.formats.tck import open_tck
from hippo_bids.io.pathways import read_pathways
from hippo_bids.tractography import (
    Connectome,
    Nodes,
    Pathway,
    PathwayFilter,
    TrackingField,
    TrackingRules,
    connectome_nodes,
    track,
    tracking_field,
)
from hippo_bids.tractography.connectome import regional_values
from hippo_bids.tractography.pathways import PathwayUnavailableError
from hippo_bids.tractography.shells import TrackingShell, choose_shell
from hippo_bids.tractography.streamlines import labels_at
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.tractography import report
from hippo_bids.workflows.stages.tractography.choices import of_series, rules_for

_MRTRIX_ASSIGNMENT = {"ends": "-assignment_end_voxels", "traversed": "-assignment_all_voxels"}


@dataclass(frozen=True)
class _Side:
    job: Job
    box: DiffusionBox
    field: TrackingField
    rules: TrackingRules
    parameters: dict[str, Any]

    @property
    def entities(self) -> dict[str, str | None]:
        return {"hemi": self.box.hemi, "acq": self.box.acq}

    def metadata(self, description: str, units: str, **more: Any) -> dict[str, Any]:
        outputs = self.job.outputs
        series = derivative_name(
            outputs.visit,
            "dwi",
            "dwi",
            ".nii.gz",
            space=outputs.space,
            desc="preproc",
            **self.entities,
        )
        common = {"Description": description, "Units": units, "Sources": [series]}
        return common | more | {"Parameters": self.parameters}

    def tck_path(self, **entities: str) -> Path:
        outputs = self.job.outputs
        return outputs.path(
            "dwi", "streamlines", ".tck", space=outputs.space, **self.entities, **entities
        )


def _available_pathways(side: _Side, nodes: Nodes) -> list[PathwayFilter]:
    job, hemi, filters = side.job, side.box.hemi, []
    for definition in read_pathways(job.settings.tractography.pathways):
        try:
            filters.append(
                PathwayFilter(Pathway(**definition), nodes, side.parameters["MinLengthMm"])
            )
        except PathwayUnavailableError as error:
            job.note("skipped", f"{definition['title']}: not available, since {error}.", hemi)
    return filters


def _stream(
    side: _Side, connectome: Connectome, filters: list[PathwayFilter]
) -> tuple[report.Bundle, list[report.Bundle]]:
    """Count, select and write each batch as it is made; keep only a few lines to draw."""
    job, step_mm = side.job, side.parameters["StepMm"]
    saved = job.settings.tractography.save_streamlines
    everything = report.Bundle("All streamlines")
    bundles = [report.Bundle(one.pathway.title) for one in filters]
    paths = [side.tck_path(label=one.pathway.label) for one in filters]
    with ExitStack() as files:
        writers = [files.enter_context(open_tck(path, step_mm)) for path in paths]
        main_path = side.tck_path(desc=saved)
        main = None if saved == "none" else files.enter_context(open_tck(main_path, step_mm))
        for batch in track(side.field, side.rules, job.settings.steps.random_seed, job.threads):
            joins = connectome.add(batch)
            everything.add(batch)
            if main:
                kept = batch if saved == "all" else batch.subset(joins)
                main.append(kept.points, kept.counts)
            pieces = labels_at(connectome.nodes.piece_image, batch.points) if filters else None
            for one, bundle, writer in zip(filters, bundles, writers, strict=True):
                selected = one.select(batch, pieces)
                bundle.add(selected)
                writer.append(selected.points, selected.counts)

    if main:
        which = "All streamlines" if saved == "all" else "The streamlines that join two nodes"
        description = f"{which}, in the reference's world coordinates."
        job.outputs.sidecar(main_path, side.metadata(description, "mm", Count=main.count))
    for one, bundle, path in zip(filters, bundles, paths, strict=True):
        start, *waypoints, end = one.regions
        regions = {"Start": start, "Waypoints": waypoints, "End": end, "Exclude": one.excluded}
        description = f"{bundle.title}: the segments of streamlines from start to end."
        job.outputs.sidecar(path, side.metadata(description, "mm", Count=bundle.count, **regions))
    return everything, bundles


def _write_matrices(side: _Side, connectome: Connectome) -> None:
    outputs, nodes = side.job.outputs, connectome.nodes
    caveat = side.job.visit.subfield_caveat
    metadata = side.metadata(
        f"The nodes of the matrices, on the tracking grid. {caveat}".strip(), "1"
    )
    write_nodes(outputs, nodes.names, nodes.image, metadata, **side.entities)
    rule = _MRTRIX_ASSIGNMENT[side.parameters["Assignment"]]
    for desc, matrix, units, description in (
        ("counts", connectome.counts, "1", "The number of streamlines between two regions."),
        (
            "lengthnormalised",
            connectome.length_normalised,
            "1/mm",
            "The sum of 1 / length over the streamlines between two regions.",
        ),
    ):
        metadata = side.metadata(description, units, Tck2connectomeAssignment=rule)
        write_matrix(outputs, nodes.names, matrix, metadata, desc=desc, **side.entities)


def _write_gfa(side: _Side) -> None:
    gfa, box = side.field.gfa, side.box
    if gfa is None:
        side.job.note("skipped", f"No GFA{of_series(box.acq)}: too few directions for a Q-ball.")
        return
    side.job.maps.append(ScalarMap("qball_gfa", "1", box.hemi, gfa, box.acq))
    metadata = side.metadata("Generalised fractional anisotropy of the Q-ball ODF.", "1")
    side.job.outputs.image(
        gfa, "dwi", "dwimap", metadata, None, model="qball", param="gfa", **side.entities
    )


def track_side(
    job: Job, box: DiffusionBox, segmentation: Segmentation, planned: TrackingShell
) -> None:
    """``planned`` is the shell as acquired; the corrections change directions and b-values."""
    options, imported = job.settings.tractography, job.visit.labels
    is_own = bool(imported and imported.kind == "labels" and segmentation.names)
    extent = options.tracking_extent or ("tissue" if is_own else "labels")
    node_style = options.connectome_nodes or ("whole" if is_own else "split")
    min_fa = options.tracking_min_fa if extent == "tissue" else None

    job.progress(f"tracking side {box.hemi}{of_series(box.acq)}")
    shell = choose_shell(box.gradients, options.tracking_model, requested_bval=planned.bval)
    shell = replace(shell, order=min(shell.order, planned.order))
    nodes = connectome_nodes(segmentation, split=node_style == "split")
    if segmentation.parts is None:
        report.note_parts(job, nodes, box.hemi)
    field = tracking_field(
        box.image, box.gradients, nodes.piece_image, options.tracking_model, shell, min_fa
    )
    nodes = nodes.on_grid(field.grid)
    # Upsampling adds no detail to the orientations, so shorter steps would only cost time.
    rules = rules_for(job.settings, max(field.voxel_size_mm, box.native_voxel_size_mm.min()))
    parameters = report.parameters(job, field, rules, planned.bval)
    parameters |= {"Extent": extent, "MinFAOutsideLabels": min_fa, "Nodes": node_style}
    job.record.parameters |= {name + of_series(box.acq): v for name, v in parameters.items()}
    side = _Side(
        job, box, field, rules, parameters | {"RandomSeed": job.settings.steps.random_seed}
    )

    connectome = Connectome(nodes, traversed=options.connectome_assignment == "traversed")
    filters = _available_pathways(side, nodes)
    everything, bundles = _stream(side, connectome, filters)
    _write_gfa(side)
    if len(nodes.names) > 1:
        _write_matrices(side, connectome)
        job.values += regional_values(connectome, field.regions, box.hemi, box.acq)
    for one, bundle in zip(filters, bundles, strict=True):
        row = RegionValue(box.hemi, WHOLE, f"pathway_{one.pathway.label}", "1", bundle.count)
        job.values.append(replace(row, acq=box.acq, coverage=nodes.coverage(field.regions)))
    report.describe(job, box, field, parameters, connectome, [everything, *bundles])
