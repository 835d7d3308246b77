"""Fitting one side of a visit, with what the unfolding and later visits need of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array, Image, nearest_rotation
from hippo_bids.core.maps import ProfileRow
from hippo_bids.core.notes import Note
from hippo_bids.core.products import Anatomy
from hippo_bids.core.regions import WHOLE, Segmentation
from hippo_bids.core.surfaces import FlatSurface, VertexLabels, VertexMap
from hippo_bids.imaging.mesh import ShapeError
from hippo_bids.shape.labels import check_label
from hippo_bids.shape.lamellae import Lamellae, label_lamellae
from hippo_bids.shape.model import ShapeModel, fit_model, refit_model
from hippo_bids.shape.morphometry import VERTEX_UNITS, Morphometry, measure_change, measure_model
from hippo_bids.shape.quality import FitQuality, assess_fit, check_fit
from hippo_bids.shape.rectangle import COLUMNS, GRID_TRIANGLES, ROWS
from hippo_bids.shape.unfolding import commonest_label, core_points, face_points

# About the length and the width of a hippocampus, so that maps look natural.
_FLAT_STEP_MM = 0.4
FLAT = FlatSurface(np.indices((ROWS, COLUMNS)).reshape(2, -1).T * _FLAT_STEP_MM, GRID_TRIANGLES)
CORE = "core"


@dataclass(frozen=True, eq=False)
class SideShape:
    """``subfields`` are those of the ``core`` and beneath the ``superior`` and ``inferior`` faces.

    ``core_points`` are where maps are sampled. ``changes`` is empty unless the model keeps the
    first visit's medial surface.
    """

    hemi: str
    model: ShapeModel
    measures: Morphometry
    quality: FitQuality
    notes: list[Note]
    lamellae: Lamellae
    lamella_labels: Image
    core_points: Array
    subfields: dict[str, VertexLabels]
    changes: list[VertexMap]

    @property
    def keeps_first_visit(self) -> bool:
        """If so, the long axis's curvature was not measured in this visit."""
        return bool(self.changes)

    @property
    def maps(self) -> list[VertexMap]:
        grids = self.measures.maps
        return [VertexMap(name, unit, grids[name].ravel()) for name, unit in VERTEX_UNITS.items()]

    def subfields_of(self, metric: str) -> VertexLabels | None:
        """The subfields on the face that a metric describes."""
        faces = [word for word in metric.split("_") if word in self.subfields]
        return self.subfields.get(faces[0] if faces else CORE)

    def profile(
        self, metric: str, unit: str, values: Array, acq: str | None = None
    ) -> list[ProfileRow]:
        """The table's rows for one value per lamella."""
        places = zip(self.lamellae.middles_mm, self.lamellae.middles_u, values, strict=True)
        return [
            ProfileRow(self.hemi, number, position_mm, u, metric, acq, unit, value)
            for number, (position_mm, u, value) in enumerate(places, start=1)
        ]


def _subfields(
    model: ShapeModel, core: Array, segmentation: Segmentation
) -> dict[str, VertexLabels]:
    names = {number: name for number, name in segmentation.names.items() if name != WHOLE}
    if not names:
        return {}
    layers = {CORE: core, "superior": face_points(model, 1), "inferior": face_points(model, -1)}
    subfields = {}
    for layer, points in layers.items():
        values = commonest_label(points, segmentation.labels, names, segmentation.mask)
        subfields[layer] = VertexLabels(values, {k: n for k, n in names.items() if k in values})
    return subfields


def fit_side(
    anatomy: Anatomy,
    hemi: str,
    lamella_spacing_mm: float,
    ex_vivo: bool = False,
    baseline: SideShape | None = None,
    baseline_notes: Sequence[Note] = (),
) -> SideShape:
    """Fit one side, on the medial surface of ``baseline`` if that is given and not flagged."""
    segmentation = anatomy.outlines.get(hemi, anatomy.segmentations[hemi])
    mask = segmentation.mask
    world_to_head = None
    if not ex_vivo:
        to_mni = anatomy.world_to_mni
        world_to_head = np.eye(3) if to_mni is None else nearest_rotation(to_mni)

    notes = check_label(mask, hemi, anatomy.reference.grid)
    model = None
    alone = "This visit is fitted independently and has no change maps"
    earlier = [*baseline.notes, *baseline_notes] if baseline else []
    flags = [note for note in earlier if note.level == "flag" and note.code != "icv-doubtful"]
    if any(note.hemi in (None, hemi) for note in flags):
        notes.append(
            Note("warning", f"{alone}: the first visit is flagged.", hemi, code="no-change-maps")
        )
    elif baseline is not None:
        try:
            model = refit_model(baseline.model, mask, world_to_head)
        except ShapeError as error:
            notes.append(Note("warning", f"{alone}: {error}.", hemi, code="no-change-maps"))
    changes = []
    if model is None:
        model = fit_model(mask, hemi, world_to_head)
    elif baseline is not None:
        changes = [
            VertexMap(f"{metric}_change", VERTEX_UNITS.get(metric, "mm"), grid.ravel())
            for metric, grid in measure_change(baseline.model, model).items()
        ]
        text = "The model keeps the first visit's medial surface; only its spokes were refitted."
        notes.append(Note("info", text, hemi))

    quality = assess_fit(model, mask)
    notes += check_fit(model, quality, hemi, in_head=world_to_head is not None)
    lamellae = Lamellae.of(model, lamella_spacing_mm)
    core = core_points(model)
    return SideShape(
        hemi,
        model,
        measure_model(model),
        quality,
        notes,
        lamellae,
        label_lamellae(model, lamellae, mask),
        core,
        _subfields(model, core, segmentation),
        changes,
    )
