"""The coregistration of the diffusion images with the anatomical reference."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hippo_bids.core.image import Array, Grid, Image, centroid_mm, transform_points
from hippo_bids.core.notes import Note
from hippo_bids.core.products import Anatomy
from hippo_bids.diffusion.distortion.coil import Coil
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.registration.coregister import CONVINCING_INFORMATION, Alignment, coregister

_FAR_MM = 25.0


@dataclass(frozen=True, eq=False)
class Target:
    """``name`` is what notes call the reference.

    ``own_series`` is the number of the series that is itself the reference, if one is.
    ``stand_in`` is an anatomical image with which another tool has aligned the series; it is
    registered in their place. ``is_elsewhere`` says that the headers need not agree at all, as
    between sessions, and ``is_warped_by_coil`` that the reference too has gradient non-linearity.
    ``is_brain`` is False where the object may be a phantom or a specimen.
    """

    anatomy: Anatomy
    name: str = "reference"
    own_series: int | None = None
    stand_in: Image | None = None
    is_elsewhere: bool = False
    is_warped_by_coil: bool = False
    is_brain: bool = True


@dataclass(frozen=True, eq=False)
class Placement:
    """The rigid transform from the reference to the head frame, and their mutual information.

    ``coil`` is set when the reference itself has gradient non-linearity.
    """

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


class Coregistration:
    """The target, made ready for registering diffusion images of ``grid`` to it."""

    def __init__(self, target: Target, grid: Grid, coil: Coil | None) -> None:
        self.target = target
        self._coil = coil if target.is_warped_by_coil else None
        self._voxel_mm = float(grid.voxel_size_mm.min())
        self._from_headers: dict[Image, Alignment] = {}

    def _unwarped(self, voxel_mm: float) -> Image:
        image = reduced(self.target.anatomy.reference.canonical(), voxel_mm)
        return image if self._coil is None else self._coil.corrected(image)

    @cached_property
    def _coarse(self) -> Image:
        return self._unwarped(0.8 * self._voxel_mm)

    @cached_property
    def _brain_centre_mm(self) -> Array | None:
        brain = self.target.anatomy.brain_mask
        return None if brain is None else centroid_mm(brain)

    def fine_reference(self) -> Image:
        return self._unwarped(0.5 * self._voxel_mm)

    def register(self, image: Image, start: Array | None = None) -> Alignment:
        """Without a ``start``, each image is registered only once, from the headers' alignment."""
        if start is not None:
            return coregister(image, self._coarse, start)
        if image not in self._from_headers:
            self._from_headers[image] = coregister(image, self._coarse, None, self._brain_centre_mm)
        return self._from_headers[image]

    def align(self, b0: Image, start: Array | None) -> Alignment | None:
        """The final registration, or None if one of the series is itself the reference."""
        if self.target.own_series is not None:
            return None
        if self.target.stand_in is None:
            return self.register(b0, start)
        return self.register(reduced(self.target.stand_in.canonical(), self._voxel_mm))

    def place(
        self, series: Sequence[Series], alignment: Alignment | None, notes: list[Note]
    ) -> Placement:
        if self.target.own_series is not None:
            own = series[self.target.own_series]
            return Placement(np.linalg.inv(own.motion[own.gradients.bvals.argmin()]), self._coil)
        assert alignment is not None
        to_head = np.linalg.inv(alignment.transform)
        notes.append(self._verdict(alignment, to_head))
        return Placement(to_head, self._coil, alignment.information)

    def _verdict(self, alignment: Alignment, to_head: Array) -> Note:
        name, is_elsewhere = self.target.name, self.target.is_elsewhere
        if alignment.outcome == "unverified":
            text = (
                f"The DWI and the {name} share too little structure to be registered, so they "
                "were aligned by their headers. Check the overlay."
            )
            return Note(
                "flag" if is_elsewhere else "warning", text, code="coregistration-unverified"
            )
        sides = self.target.anatomy.segmentations.values()
        centres = np.array([centroid_mm(side.mask) for side in sides])
        moved_mm = np.linalg.norm(transform_points(to_head, centres) - centres, axis=1).max()
        text = f"Coregistration to the {name} moved the hippocampi by {moved_mm:.1f} mm."
        if alignment.information < CONVINCING_INFORMATION:
            doubt = "The images agree only weakly"
        elif moved_mm > _FAR_MM and not is_elsewhere:
            doubt = "That is a large movement for one session"
        else:
            return Note("info", text)
        return Note(
            "warning", f"{text} {doubt}: check the overlay.", code="coregistration-doubtful"
        )
