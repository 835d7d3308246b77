"""The geometry of the whole head: what is to be estimated, and the result."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

from hippo_bids.core.dwi import DwiSeries, MeasuredField
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Image
from hippo_bids.diffusion.distortion.coil import Coil
from hippo_bids.diffusion.distortion.sources import Field
from hippo_bids.diffusion.geometry import Distortion
from hippo_bids.diffusion.motion.dropouts import Dropout
from hippo_bids.diffusion.screening.zero_filling import on_matrix
from hippo_bids.diffusion.series import Series
from hippo_bids.diffusion.target import Placement


@dataclass(frozen=True, eq=False)
class HeadSteps:
    """What to estimate. ``anchor`` is the number of the series to which the others are aligned.

    ``field_source`` is a series of another phase encoding, which may be one of those to correct, or
    a measured field map. Without one, ``distortion`` is estimated by registration to the anatomy.
    ``spare_field`` is used if the anatomy contradicts the reverse-polarity estimate. ``is_raw`` is
    False for series that another tool has already interpolated.
    """

    anchor: int
    distortion: bool
    motion: bool
    bias: bool
    outliers: bool
    slice_motion: bool
    drift: bool
    moving_field: bool
    field_source: DwiSeries | MeasuredField | None
    coil: Coil | None
    is_raw: bool
    spare_field: MeasuredField | None = None

    @classmethod
    def of(
        cls,
        active: Collection[str],
        anchor: int,
        field_source: DwiSeries | MeasuredField | None,
        coil: Coil | None = None,
        is_raw: bool = True,
    ) -> HeadSteps:
        """From the names of the steps that are not skipped."""
        return cls(
            anchor,
            distortion="distortion" in active,
            motion="motion" in active,
            bias="bias" in active,
            outliers="outliers" in active,
            slice_motion="slice-motion" in active,
            drift="drift" in active,
            moving_field={"moving-field", "distortion"} <= set(active),
            field_source=field_source,
            coil=coil,
            is_raw=is_raw,
        )


@dataclass(frozen=True, eq=False)
class HeadGeometry:
    """The series with their estimated geometry, none of which depends on the output's grid.

    Images are in the head frame, which :class:`Series` defines.
    """

    series: list[Series]
    anchor: int
    distortion: Distortion
    field: Field | None
    dropouts: set[Dropout]
    b0: Image
    bias: Image | None
    placement: Placement

    def gradients(self) -> GradientTable:
        """The directions relative to the head, in the reference's world coordinates."""
        tables = []
        for one in self.series:
            to_scanner = (one.motion @ self.placement.to_head)[:, :3, :3]
            tables.append(one.gradients.rotated(to_scanner.transpose(0, 2, 1)))
        return GradientTable.concatenate(tables)

    def without_voxels(self) -> HeadGeometry:
        """Small enough to store; :meth:`with_voxels` undoes it."""
        # A copy, since a view would keep the voxels alive.
        empty = [one.image.with_data(one.image.data[..., :0].copy()) for one in self.series]
        return self.with_voxels(empty)

    def with_voxels(
        self, images: Sequence[Image], phases: Sequence[Image | None] = ()
    ) -> HeadGeometry:
        """``images`` and ``phases`` are as stored, one for each series."""
        series = [
            replace(
                one,
                image=on_matrix(image.canonical(), one.grid.shape),
                phase=phase and phase.canonical(),
            )
            for one, image, phase in zip_longest(self.series, images, phases)
        ]
        return replace(self, series=series)
