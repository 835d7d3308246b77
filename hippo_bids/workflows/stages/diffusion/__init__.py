"""The diffusion stage: from raw series to a corrected box round each hippocampus."""

from __future__ import annotations

from hippo_bids.core.notes import Note
from hippo_bids.core.products import DiffusionBox
from hippo_bids.io.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan


def plan(visit: Visit, settings: Settings) -> Plan:
    if not visit.dwi:
        return Plan(False, notes=(Note("skipped", "There is no diffusion series."),))
    return Plan(True, ("coregister", "resample"), memory_gb=2.0)


def run(job: Job) -> list[DiffusionBox]:
    import numpy as np

    from hippo_bids.core.box import box_around
    from hippo_bids.core.gradients import GradientTable
    from hippo_bids.core.image import Image, transform_points
    from hippo_bids.diffusion.coarse import reduced
    from hippo_bids.diffusion.coregister import coregister
    from hippo_bids.diffusion.geometry import Distortion, Sampler, corrected_mean
    from hippo_bids.diffusion.interpolation import evaluate_spline, is_inside, spline_coefficients
    from hippo_bids.diffusion.series import Series
    from hippo_bids.io.dwi_groups import group_series
    from hippo_bids.io.gradients import write_gradients
    from hippo_bids.io.images import read_dwi

    anatomy, boxes = job.product("anatomy"), []
    for acq, scans in group_series(job.visit.dwi).items():
        series = [Series.create(s.path.name, read_dwi(s), s.gradients) for s in scans]
        first = series[0]
        b0 = corrected_mean([(first, first.least_weighted[:4])], Distortion(), first.grid)
        native_mm = first.grid.voxel_size_mm
        to_head = np.eye(4)
        if job.visit.reference is not None and job.visit.reference.suffix != "dwi":
            reference = reduced(anatomy.reference.canonical(), native_mm.min())
            to_head = np.linalg.inv(coregister(b0, reference).transform)
        table = GradientTable.concatenate([s.gradients for s in series]).rotated(to_head[:3, :3].T)
        voxel_mm = job.settings.diffusion.output_resolution or min(1.0, native_mm.min())
        for hemi, segmentation in anatomy.segmentations.items():
            grid = box_around(segmentation.extent, 5.0, voxel_mm)
            volumes = []
            for one in series:
                sampler = Sampler(one, Distortion(), transform_points(to_head, grid.points_mm()))
                indices = sampler.indices(0)
                outside = np.where(is_inside(indices, one.grid.shape), 0, np.nan).astype("f4")
                volumes += [
                    evaluate_spline(spline_coefficients(one.volume(v)), indices) + outside
                    for v in range(len(one))
                ]
            image = Image(np.stack(volumes, axis=-1).reshape(*grid.shape, -1), grid.affine)
            metadata = {"Sources": [scan.path for scan in scans], "SkullStripped": False}
            stored = image.with_data(np.nan_to_num(image.data))
            path = job.outputs.image(
                stored, "dwi", "dwi", metadata, np.int16, hemi=hemi, acq=acq, desc="preproc"
            )
            write_gradients(
                path.with_name(path.name.replace(".nii.gz", ".bval")), table, grid.affine
            )
            boxes.append(DiffusionBox(hemi, acq, image, table, native_mm))
    return boxes
