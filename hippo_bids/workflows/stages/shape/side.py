"""One side's model, with what the unfolding and later visits need of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.core.maps import RegionValue
from hippo_bids.core.notes import Note
from hippo_bids.core.surfaces import FlatSurface, VertexLabels, VertexMap
from hippo_bids.io.derivatives.lamella_profile import ProfileRow
from hippo_bids.shape import Morphometry, ShapeModel
from hippo_bids.shape.lamellae import Lamellae
from hippo_bids.shape.morphometry import VERTEX_UNITS
from hippo_bids.shape.quality import FitQuality
from hippo_bids.shape.rectangle import COLUMNS, GRID_TRIANGLES, ROWS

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
        """If so, the long axis's curvature is no measurement of this visit."""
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
        """The table's rows for one value a lamella."""
        places = zip(self.lamellae.middles_mm, self.lamellae.middles_u, values, strict=True)
        return [
            ProfileRow(self.hemi, number, position_mm, u, metric, acq, unit, value)
            for number, (position_mm, u, value) in enumerate(places, start=1)
        ]


def vertex_means(
    hemi: str, item: VertexMap, regions: dict[str, Array], areas: Array
) -> list[RegionValue]:
    """The area-weighted mean of a vertex map in each region that has vertices."""
    rows = []
    for region, members in regions.items():
        known = members & np.isfinite(item.values) & (areas > 0)
        if known.any():
            values, weights = item.values[known], areas[known]
            mean = np.average(values, weights=weights)
            sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
            coverage = round(weights.sum() / areas[members].sum(), 6)
            spread = (float(sd), len(values), float(coverage))
            rows.append(
                RegionValue(hemi, region, item.metric, item.unit, float(mean), None, *spread)
            )
    return rows


def label_regions(labels: VertexLabels | None) -> dict[str, Array]:
    return {} if labels is None else {name: labels.values == k for k, name in labels.names.items()}
