"""The labels of a visit, segmented or imported, and their volumes."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path

from hippo_bids.anatomy.head import FoundHead
from hippo_bids.anatomy.quality import judge_asymmetry
from hippo_bids.anatomy.segmenters import model_name, segment_side
from hippo_bids.anatomy.volumes import asymmetry_rows, volume_rows
from hippo_bids.core.bibliography import cite
from hippo_bids.core.errors import InputError
from hippo_bids.core.products import Anatomy
from hippo_bids.core.regions import (
    HEMISPHERES,
    SIDE_NAMES,
    WHOLE,
    Segmentation,
    is_cut_by,
)
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.derivatives.outputs import write_label_names
from hippo_bids.io.labels.segmentations import load_labels
from hippo_bids.io.labels.sources import label_protocol
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.anatomy.fine_scans import report_layers, usable_scans
from hippo_bids.workflows.stages.anatomy.scans import Structurals

_COARSE_VOXEL_MM = 1.5


def _describe_method(job: Job, segmenter: int) -> None:
    references = [cite("antonelli2022"), cite("dekraker2022")]
    if segmenter == 1:
        text = (
            "Each hippocampus was located by affine registration to MNI152NLin2009aSym and "
            "segmented by a 3D U-Net, trained on the Medical Segmentation Decathlon"
        )
    else:
        text = (
            f"Each hippocampus was located in the {job.visit.reference_contrast} by a whole-head "
            "network and segmented by a 3D U-Net, trained on synthetic images of random contrast "
            "and resolution and on the Medical Segmentation Decathlon"
        )
        references.insert(0, cite("billot2023"))
    job.methods(
        f"{text}. Subfields were labelled automatically, following HippUnfold's definitions. "
        "Volumes were computed as the integrals of the probability maps.",
        *references,
    )


def _segment(job: Job, head: Structurals) -> Anatomy:
    brain, scan = head.brain, head.cleaned
    assert brain is not None and scan is not None
    job.progress("segmenting")
    fine = usable_scans(job, head)
    results = job.in_threads(
        lambda hemi: segment_side(scan, brain, hemi, list(fine.values())), HEMISPHERES
    )
    space, segmenter = job.visit.space, job.settings.anatomy.segmenter
    remedy = f"Check that the {space} covers the temporal lobes, or give labels with --derivatives"
    if not any(results):
        raise InputError(head.sources[0], "a brain was found, but no hippocampus in it", remedy)
    sides = {}
    for hemi, found in zip(HEMISPHERES, results, strict=True):
        if found is None:
            cause = f"no {SIDE_NAMES[hemi]} hippocampus was found"
            job.note("error", str(InputError(head.sources[0], cause, remedy)), hemi)
            job.note("flag", "No hippocampus was found.", hemi, code="hippocampus-not-found")
            continue
        sides[hemi] = found
        job.add_notes(found.flags)
        job.values += volume_rows(found.segmentation, found.volumes_mm3, found.quality.coverage)
        figures = {"score": found.quality.score, **asdict(found.quality)}
        job.record.quality |= {f"segmentation_{name}_{hemi}": v for name, v in figures.items()}
    if (voxel_mm := scan.grid.voxel_size_mm.max()) > _COARSE_VOXEL_MM:
        text = (
            f"The {space} has voxels of up to {voxel_mm:.2g} mm, so the labels are less accurate."
        )
        job.note("warning", text, code="coarse-anatomy")
    if all(results):
        job.add_notes(judge_asymmetry(*(found.volumes_mm3[WHOLE] for found in results if found)))
    job.record.parameters |= {
        "LabelSource": "built-in",
        "SegmentationModel": model_name(segmenter),
        "ReferenceContrast": job.visit.reference_contrast,
    }
    _describe_method(job, segmenter)
    return Anatomy(
        head.reference,
        {hemi: side.segmentation for hemi, side in sides.items()},
        outlines={hemi: side.outline for hemi, side in sides.items() if side.outline},
        layers={hemi: side.layers for hemi, side in sides.items() if side.layers},
        fine_scans=report_layers(job, sides, fine),
    )


def _import(job: Job, imported: ImportedLabels, head: Structurals) -> dict[str, Segmentation]:
    movement = None
    # HippUnfold's surfaces would stay behind if its labels moved.
    if imported.drawn_on_t2w and imported.kind != "hippunfold" and head.t2w and head.t2w.succeeded:
        movement = head.t2w.scan_to_reference
    sides, notes = load_labels(imported, head.reference, movement)
    job.add_notes(notes)
    for side in sides.values():
        job.values += volume_rows(side)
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


def _write_side(job: Job, side: Segmentation, sources: list[Path]) -> None:
    metadata = {"Sources": sources, **job.record.parameters}
    mask_metadata = {"Type": "ROI", **metadata}
    job.outputs.image(side.mask, "anat", "mask", mask_metadata, hemi=side.hemi, desc="hippocampus")
    for desc, labels, names in side.divisions():
        caveat = job.visit.subfield_caveat if desc == "subfields" else ""
        described = metadata | ({"Description": caveat} if caveat else {})
        path = job.outputs.image(labels, "anat", "dseg", described, hemi=side.hemi, desc=desc)
        write_label_names(path, names)


def label_hippocampi(job: Job, head: Structurals) -> Anatomy:
    imported = job.visit.labels
    if imported:
        anatomy, sources = Anatomy(head.reference, _import(job, imported, head)), [*imported.images]
    else:
        anatomy, sources = _segment(job, head), [*head.sources, *(scan.path for scan in head.fine)]
    job.values += asymmetry_rows(job.values)
    for side in anatomy.segmentations.values():
        _write_side(job, side, list(dict.fromkeys(sources)))
    return replace(
        anatomy,
        brain_mask=head.brain_mask,
        world_to_mni=head.brain.world_to_mni if head.brain else None,
        intracranial=head.brain.intracranial if isinstance(head.brain, FoundHead) else None,
    )
