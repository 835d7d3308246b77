"""The labels of a visit, segmented or imported, and their volumes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import numpy as np

from hippo_bids.anatomy.network import MODEL_NAME
from hippo_bids.anatomy.quality import asymmetry, judge_asymmetry
from hippo_bids.anatomy.segment import segment_side
from hippo_bids.core.bibliography import cite
from hippo_bids.core.errors import InputError
from hippo_bids.core.maps import RegionValue
from hippo_bids.core.products import Anatomy
from hippo_bids.core.regions import (
    HEMISPHERES,
    SIDE_NAMES,
    SUBFIELD_CAVEAT,
    WHOLE,
    Segmentation,
    is_cut_by,
)
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.derivatives.outputs import write_label_names
from hippo_bids.io.labels.segmentations import load_labels
from hippo_bids.io.labels.sources import label_protocol
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.anatomy.scans import Head

_COARSE_VOXEL_MM = 1.5


def _add_volumes(
    job: Job, side: Segmentation, volumes_mm3: Mapping[str, float], coverage: float = 1.0
) -> None:
    counts = {name: int(voxels.sum()) for name, voxels in side.regions().items()}
    job.values += [
        RegionValue(
            side.hemi, name, "volume", "mm^3", mm3, n=counts.get(name, 0), coverage=coverage
        )
        for name, mm3 in volumes_mm3.items()
    ]


def _segment(job: Job, head: Head) -> dict[str, Segmentation]:
    brain, t1w = head.brain, head.cleaned
    assert brain is not None and t1w is not None
    job.progress("segmenting")
    results = job.in_threads(lambda hemi: segment_side(t1w, brain, hemi), HEMISPHERES)
    remedy = "Check that the T1w covers the temporal lobes, or give labels with --derivatives"
    if not any(results):
        raise InputError(head.sources[0], "a brain was found, but no hippocampus in it", remedy)
    sides = {}
    for hemi, found in zip(HEMISPHERES, results, strict=True):
        if found is None:
            cause = f"no {SIDE_NAMES[hemi]} hippocampus was found"
            job.note("error", str(InputError(head.sources[0], cause, remedy)), hemi)
            job.note("flag", "No hippocampus was found.", hemi, code="hippocampus-not-found")
            continue
        sides[hemi] = found.segmentation
        job.add_notes(found.flags)
        _add_volumes(job, found.segmentation, found.volumes_mm3, found.quality.coverage)
        figures = {"score": found.quality.score, **asdict(found.quality)}
        job.record.quality |= {f"segmentation_{name}_{hemi}": v for name, v in figures.items()}
    if (voxel_mm := t1w.grid.voxel_size_mm.max()) > _COARSE_VOXEL_MM:
        text = f"The T1w has voxels of up to {voxel_mm:.2g} mm, so the labels are less accurate."
        job.note("warning", text, code="coarse-anatomy")
    job.note("info", SUBFIELD_CAVEAT)
    job.record.parameters |= {"LabelSource": "built-in", "SegmentationModel": MODEL_NAME}
    job.methods(
        "Each hippocampus was located by affine registration to MNI152NLin2009aSym and segmented "
        "by a 3D U-Net, trained on the Medical Segmentation Decathlon with model-labelled "
        "subfields carried from HippUnfold's template labels; volumes are sums of soft labels.",
        cite("antonelli2022"),
        cite("dekraker2022"),
    )
    return sides


def _import(job: Job, imported: ImportedLabels, head: Head) -> dict[str, Segmentation]:
    movement = None
    # HippUnfold's surfaces would stay behind if its labels moved.
    if imported.drawn_on_t2w and imported.kind != "hippunfold" and head.t2w and head.t2w.succeeded:
        movement = head.t2w.scan_to_reference
    sides, notes = load_labels(imported, head.reference, movement)
    job.add_notes(notes)
    for side in sides.values():
        voxel_mm3 = side.mask.grid.voxel_volume_mm3
        volumes_mm3 = {name: float(v.sum() * voxel_mm3) for name, v in side.regions().items()}
        _add_volumes(job, side, volumes_mm3)
        if is_cut_by(side.mask, head.reference.grid):
            text = (
                "The label reaches the edge of the image, so its volumes may be too small. The "
                "group level leaves them out unless it is given --keep-flagged."
            )
            job.note("warning", text, side.hemi, code="label-cut")
    job.record.parameters["LabelSource"] = imported.kind
    if protocol := label_protocol(imported):
        job.record.parameters["LabelProtocol"] = protocol
    job.methods(f"Labels were imported ({imported.kind}); volumes are their voxel counts.")
    return sides


def _add_asymmetries(job: Job) -> None:
    left, right = (
        {row.region: row.value for row in job.values if (row.metric, row.hemi) == ("volume", hemi)}
        for hemi in HEMISPHERES
    )
    for region in left:
        if region in right and left[region] + right[region] > 0:
            value = asymmetry(left[region], right[region])
            job.values.append(RegionValue(None, region, "asymmetry", "1", value))
    if left and right and not job.visit.labels:
        job.add_notes(judge_asymmetry(left[WHOLE], right[WHOLE]))


def _write_side(job: Job, side: Segmentation, sources: list[Path]) -> None:
    metadata = {"Sources": sources, **job.record.parameters}
    mask_metadata = {"Type": "ROI", **metadata}
    job.outputs.image(side.mask, "anat", "mask", mask_metadata, hemi=side.hemi, desc="hippocampus")
    for desc, labels, names in side.divisions():
        is_modelled = desc == "subfields" and not job.visit.labels
        described = metadata | ({"Description": SUBFIELD_CAVEAT} if is_modelled else {})
        path = job.outputs.image(labels, "anat", "dseg", described, hemi=side.hemi, desc=desc)
        write_label_names(path, names)


def label_hippocampi(job: Job, head: Head) -> Anatomy:
    imported = job.visit.labels
    sides = _import(job, imported, head) if imported else _segment(job, head)
    _add_asymmetries(job)
    for side in sides.values():
        _write_side(job, side, list(imported.images) if imported else head.sources)
    world_to_mni = np.linalg.inv(head.brain.mni_to_world) if head.brain else None
    return Anatomy(head.reference, sides, head.brain_mask, world_to_mni)
