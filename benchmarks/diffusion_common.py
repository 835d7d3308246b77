"""Running the diffusion stage in this process, and comparing its geometry with the truth."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from hippo_bids.cli.parser import parse_settings
from hippo_bids.core.image import Array, voxel_centres_mm
from hippo_bids.core.products import Anatomy, DiffusionBox
from hippo_bids.diffusion.geometry import Sampler
from hippo_bids.diffusion.head import HeadGeometry
from hippo_bids.imaging.rigid import HEAD_RADIUS_MM, rigid_derivatives
from hippo_bids.io.bids.voxels import read_reference
from hippo_bids.io.derivatives.dataset import source_roots
from hippo_bids.io.derivatives.outputs import Outputs
from hippo_bids.io.derivatives.record import StageRecord
from hippo_bids.io.discovery import find_visits
from hippo_bids.io.labels.segmentations import load_labels
from hippo_bids.simulate.diffusion.scanner import Acquisition
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.products import (
    ANATOMY,
    DIFFUSION_BOXES,
    DIFFUSION_GEOMETRY,
    StageFolder,
)
from hippo_bids.workflows.stages import diffusion
from hippo_bids.workflows.stages.diffusion import geometry, report


def diffusion_job(bids: Path, labels: Path, work: Path, *flags: str, threads: int = 1) -> Job:
    """The stage's job for sub-01, with imported labels as its anatomy."""
    arguments = [str(bids), str(work), "participant", "-d", f"labels={labels}", *flags]
    settings = parse_settings(arguments)
    (visit,) = find_visits(settings, "01")
    assert not visit.problems and visit.reference and visit.labels, visit.problems
    reference = read_reference(visit.reference)
    work.mkdir(parents=True, exist_ok=True)
    anatomy = StageFolder(work)
    anatomy.save(ANATOMY, Anatomy(reference, load_labels(visit.labels, reference)[0]))
    outputs = Outputs(work, visit.id, visit.space, source_roots(settings))
    record = StageRecord("diffusion", "Diffusion")
    return Job(visit, settings, outputs, record, threads, {"anatomy": anatomy})


def head_of(job: Job) -> HeadGeometry:
    """Run the stage's first node."""
    with threadpool_limits(1):
        geometry.run(job)
    (head,) = job.products[DIFFUSION_GEOMETRY].values()
    return head


def run_stage(job: Job) -> tuple[HeadGeometry, list[DiffusionBox]]:
    """Run the stage's nodes one after another, in one job."""
    head, folder = head_of(job), job.upstream["anatomy"]
    folder.save(DIFFUSION_GEOMETRY, job.products[DIFFUSION_GEOMETRY])
    job.upstream = {**job.upstream, DIFFUSION_GEOMETRY.name: folder}
    with threadpool_limits(1):
        report.run(job)
        diffusion.run(job)
    return head, job.products[DIFFUSION_BOXES]


def hippocampus_points(job: Job) -> Array:
    masks = [segmentation.mask for segmentation in job.product(ANATOMY).segmentations.values()]
    return np.concatenate([voxel_centres_mm(mask) for mask in masks])


def position_errors_mm(head: HeadGeometry, truth: Acquisition, points_mm: Array) -> Array:
    """Where each volume is sampled for points of the T1w, less the truth (volumes, n, 3)."""
    in_head = points_mm @ head.placement.to_head[:3, :3].T + head.placement.to_head[:3, 3]
    sampler = Sampler(head.series[0], head.distortion, in_head)
    errors = [
        sampler.indices(volume, truth.grid) - truth.true_indices(volume, points_mm)
        for volume in range(len(truth.gradients))
    ]
    return np.array(errors) @ truth.grid.affine[:3, :3].T


def rms(vectors: Array) -> float:
    return float(np.sqrt(np.mean(np.sum(vectors**2, axis=-1))))


def motion_errors(head: HeadGeometry, truth: Acquisition) -> tuple[Array, Array]:
    """Each volume's error of translation (mm) and of rotation (degrees), from the b=0 volumes'."""
    offsets = np.moveaxis(np.indices((7, 7, 7)) - 3, 0, -1).reshape(-1, 3) * 15.0
    offsets = offsets[np.linalg.norm(offsets, axis=1) < 55]
    errors = position_errors_mm(head, truth, offsets + np.array([0, -18, 12]))
    errors -= errors[truth.gradients.is_b0].mean(axis=0)
    design = rigid_derivatives(np.tile(np.eye(3), (len(offsets), 1)), np.repeat(offsets, 3, axis=0))
    rigid = np.linalg.lstsq(design, errors.reshape(len(errors), -1).T, rcond=None)[0].T
    return rigid[:, :3], np.degrees(rigid[:, 3:] / HEAD_RADIUS_MM)
