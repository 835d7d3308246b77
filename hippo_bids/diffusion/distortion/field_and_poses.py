"""The susceptibility field, estimated together with the approximate pose of each series."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hippo_bids.core.dwi import DwiSeries, MeasuredField
from hippo_bids.core.image import Image
from hippo_bids.core.notes import Note
from hippo_bids.core.threads import ordered_map
from hippo_bids.diffusion.distortion import sources
from hippo_bids.diffusion.distortion.field_fit import View
from hippo_bids.diffusion.distortion.polarities import unreversed_volumes
from hippo_bids.diffusion.distortion.sources import Field
from hippo_bids.diffusion.geometry import Distortion, mean_b0
from hippo_bids.diffusion.head import HeadSteps
from hippo_bids.diffusion.motion.estimator import rough_pose, with_aligned_b0
from hippo_bids.diffusion.series import Series, name_volumes
from hippo_bids.diffusion.target import Coregistration


@dataclass(frozen=True, eq=False)
class PosedSeries:
    """The series in their approximate poses, the field, and the anchor's b=0 corrected by it."""

    series: list[Series]
    field: Field | None
    b0: Image


@dataclass(frozen=True, eq=False)
class FieldEstimator:
    """Chooses the field's source, and falls back on the next if the anatomy contradicts it."""

    acquired: Sequence[DwiSeries]
    steps: HeadSteps
    coregistration: Coregistration
    notes: list[Note]
    threads: int
    progress: Callable[[str], None]

    def _with_mean_b0(self, one: Series) -> tuple[Series, View]:
        """The series with its b=0 volumes aligned, and their mean."""
        distortion = Distortion(coil=self.steps.coil)
        one = with_aligned_b0(one, distortion) if self.steps.motion else one
        b0 = mean_b0(one, distortion, None, self.threads)
        return one, View(b0, np.eye(4), one.shift_mm_per_hz)

    def _reverse_b0(self, first: View, source: DwiSeries) -> View:
        """The mean b=0 of a series that is used only for the field."""
        table = sources.unweighted_table(source, self.notes)
        reverse = Series.from_acquired(replace(source, gradients=table), self.acquired)
        if (unreversed := unreversed_volumes(first, reverse)).size:
            reverse.repairs.lost[unreversed] = True
            text = (
                f"{source.name} holds both phase-encoding polarities. The field was estimated "
                f"without {name_volumes(unreversed)} (counted from 0), where the distortion is the "
                "same as in the DWI."
            )
            self.notes.append(Note("warning", text, code="reverse-polarity-doubtful"))
        _, second = self._with_mean_b0(reverse)
        return replace(second, pose=rough_pose(first, second)) if self.steps.motion else second

    def _field(self, views: Sequence[View]) -> Field | None:
        anchor, first = self.acquired[self.steps.anchor], views[self.steps.anchor]
        source, context = self.steps.field_source, (self.coregistration, self.notes, self.threads)
        if source is None:
            return sources.field_of_anatomy(views, first, *context)
        if isinstance(source, MeasuredField):
            return sources.field_of_map(views, first, anchor.name, source, *context)
        is_own = source in self.acquired
        second = views[self.acquired.index(source)] if is_own else self._reverse_b0(first, source)
        pair, acquired = (first, second), (anchor, source)
        return sources.field_of_pair(views, pair, acquired, self.steps.motion, self.threads)

    def _posed(
        self, series: Sequence[Series], views: Sequence[View], field: Field | None
    ) -> PosedSeries:
        poses = field.poses if field else [view.pose for view in views]
        moved = [replace(s, motion=pose @ s.motion) for s, pose in zip(series, poses, strict=True)]
        b0 = views[self.steps.anchor].image
        if field is not None:
            distortion = Distortion(field.hz, self.steps.coil)
            b0 = mean_b0(moved[self.steps.anchor], distortion, b0.grid, self.threads)
        return PosedSeries(moved, field, b0)

    def estimate(self, at_rest: Sequence[Series]) -> PosedSeries:
        """``at_rest`` are the acquired series, screened, before any estimate of their motion."""
        pairs = list(ordered_map(self._with_mean_b0, at_rest, self.threads))
        series, views = [one for one, _ in pairs], [view for _, view in pairs]
        if self.steps.motion:
            anchor = views[self.steps.anchor]
            poses = list(ordered_map(lambda view: rough_pose(anchor, view), views, self.threads))
            views = [replace(view, pose=pose) for view, pose in zip(views, poses, strict=True)]
        if not self.steps.distortion:
            return self._posed(series, views, None)
        self.progress("susceptibility distortion")
        posed, source = self._posed(series, views, self._field(views)), self.steps.field_source
        if posed.field is None or not isinstance(source, DwiSeries):
            return posed
        context = (self.steps.spare_field, self.coregistration, self.notes, self.threads)
        field = sources.checked_pair(posed.field, posed.b0, views, source.name, *context)
        return posed if field is posed.field else self._posed(series, views, field)
