"""Where the head frame of the diffusion series lies in the visit's reference image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hippo_bids.core.image import Array, Grid, Image, centroid_mm, transform_points
from hippo_bids.core.products import Anatomy
from hippo_bids.diffusion.distortion.coil import Coil
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.registration.coregister import CONVINCING_INFORMATION, Alignment, coregister
from hippo_bids.io.bids.visit import DiffusionScan
from hippo_bids.io.bids.voxels import read_reference
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.diffusion.recipe import Recipe

_FAR_MM = 25.0


@dataclass(frozen=True, eq=False)
class Placement:
    """``to_head`` is rigid. ``coil`` is set when the reference itself is warped by the coil."""

    to_head: Array
    coil: Coil | None = None
    information: float | None = None

    def head_points(self, grid: Grid) -> Array:
        points = grid.points_mm().reshape(-1, 3)
        points = points if self.coil is None else self.coil.true_positions(points)
        return transform_points(self.to_head, points).reshape(*grid.shape, 3)

    def in_reference(self, image: Image) -> Image:
        """An image of the head frame, placed by its header alone."""
        return Image(image.data, np.linalg.solve(self.to_head, image.affine))


class Reference:
    """The reference image, made ready for registering diffusion images of ``grid`` to it."""

    def __init__(self, job: Job, anatomy: Anatomy, grid: Grid, coil: Coil | None) -> None:
        self._job, self._anatomy, self._coil = job, anatomy, None
        self._voxel_mm = float(grid.voxel_size_mm.min())
        scan = job.visit.reference
        if coil is not None and scan is not None:
            is_corrected = scan.sidecar.get("NonlinearGradientCorrection")
            if is_corrected is False or isinstance(scan, DiffusionScan):
                self._coil = coil
            elif is_corrected is None:
                text = f"{scan.path.name} has no NonlinearGradientCorrection: it is taken as true."
                job.note("assumed", text)

    def _unwarped(self, voxel_mm: float) -> Image:
        image = reduced(self._anatomy.reference.canonical(), voxel_mm)
        return image if self._coil is None else self._coil.corrected(image)

    @cached_property
    def coarse(self) -> Image:
        return self._unwarped(0.8 * self._voxel_mm)

    def fine(self) -> Image:
        return self._unwarped(0.5 * self._voxel_mm)

    def register(self, image: Image, start: Array | None = None) -> Alignment:
        if start is not None:
            return coregister(image, self.coarse, start)
        brain = self._anatomy.brain_mask
        return coregister(image, self.coarse, None, None if brain is None else centroid_mm(brain))

    def _own_series(self, recipe: Recipe) -> int | None:
        """The number of the series that is itself the reference, if one is."""
        reference, paths = self._job.visit.reference, [scan.path for scan in recipe.scans]
        return paths.index(reference.path) if reference and reference.path in paths else None

    def align(self, job: Job, recipe: Recipe, b0: Image, start: Array | None) -> Alignment | None:
        """None if one of the series is the reference. It needs nothing of the motion's estimate."""
        if self._own_series(recipe) is not None:
            return None
        job.progress("coregistration")
        if job.visit.dwi_reference is None:
            return self.register(b0, start)
        # QSIPrep has aligned its series with this image, whose contrast is the reference's.
        anatomical = read_reference(job.visit.dwi_reference, job.record.notes).canonical()
        return self.register(reduced(anatomical, self._voxel_mm))

    def place(
        self, recipe: Recipe, series: Sequence[Series], alignment: Alignment | None
    ) -> Placement:
        if (number := self._own_series(recipe)) is not None:
            own = series[number]
            return Placement(np.linalg.inv(own.motion[own.gradients.bvals.argmin()]), self._coil)
        assert alignment is not None
        to_head = np.linalg.inv(alignment.transform)
        self._report(recipe, alignment, to_head)
        return Placement(to_head, self._coil, alignment.information)

    def _report(self, recipe: Recipe, alignment: Alignment, to_head: Array) -> None:
        job, space = self._job, self._job.visit.space
        centres = np.array([centroid_mm(s.mask) for s in self._anatomy.segmentations.values()])
        moved_mm = np.linalg.norm(transform_points(to_head, centres) - centres, axis=1).max()
        is_elsewhere = job.visit.dwi_is_preprocessed or job.visit.borrows_t1w
        if alignment.outcome == "unverified":
            text = (
                f"The DWI and the {space} share too little structure to be registered, so their "
                "headers were trusted. Check the overlay."
            )
            job.note("flag" if is_elsewhere else "warning", recipe.titled(text))
        else:
            text = f"Coregistration to the {space} moved the hippocampi by {moved_mm:.1f} mm."
            doubt = ""
            if alignment.information < CONVINCING_INFORMATION:
                doubt = " The images agree only weakly: check the overlay."
            elif moved_mm > _FAR_MM and not is_elsewhere:
                doubt = " That is far for one session: check the overlay."
            job.note("warning" if doubt else "info", recipe.titled(text + doubt))
