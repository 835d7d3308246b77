"""The sheet's template: HippUnfold's flat mesh, folded by a trained spline.

The mesh comes from hippunfold-plot. That package's own folded surface passes through itself and
has no inner or outer surface, so the fold is learned by training/fit_sheet_template.py.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from hippo_bids.core.image import Array
from hippo_bids.core.regions import SUBFIELDS
from hippo_bids.core.surfaces import FlatSurface, VertexLabels

VERTEX_COUNT = 7262
DENSITY = "0p5mm"
PARAMETERS = Path(__file__).with_name("fold.npz")
PYRAMIDAL_SUBFIELDS = {number: name for number, name in SUBFIELDS.items() if number <= 5}
SPLINES = (22, 18)
_FLAT_MESH = (
    "hippunfold_plot/resources/"
    "tpl-avg_hemi-right_space-unfold_label-hippdentate_density-0p5mm_midthickness.surf.gii"
)


@dataclass(frozen=True, eq=False)
class LayerMixture:
    """The pyramidal layer as a mixture of small solid ellipsoids, each of one subfield.

    ``axes_mm`` (ellipsoid, 3, 3) takes the unit ball to an ellipsoid about its centre.
    """

    weights: Array
    centres_mm: Array
    axes_mm: Array
    subfields: Array

    def sample(self, count: int) -> tuple[Array, Array]:
        """Points that fill the layer evenly, in random order, and their subfields."""
        rng = np.random.default_rng(0)
        shares = rng.permutation(np.arange(count) + 0.5) / count
        chosen = np.searchsorted(np.cumsum(self.weights) / self.weights.sum(), shares)
        ball = rng.standard_normal((count, 3))
        ball *= np.cbrt(rng.random((count, 1))) / np.linalg.norm(ball, axis=1, keepdims=True)
        offsets_mm = np.einsum("nij,nj->ni", self.axes_mm[chosen], ball)
        return self.centres_mm[chosen] + offsets_mm, self.subfields[chosen]


@dataclass(frozen=True, eq=False)
class SheetTemplate:
    """``surfaces`` (3, vertex, 3) are the inner, middle and outer one of a right hippocampus."""

    surfaces: Array
    flat: FlatSurface
    subfields: VertexLabels
    layer: LayerMixture


@cache
def flat_mesh() -> FlatSurface:
    """In mm, as HippUnfold's unfolded space, without the dentate gyrus."""
    # Importing the package would load nilearn's plotting, which takes seconds.
    mesh = nib.load(str(distribution("hippunfold-plot").locate_file(_FLAT_MESH)))
    points, triangles = mesh.agg_data(("pointset", "triangle"))  # type: ignore[attr-defined]
    points = points[:VERTEX_COUNT, :2].astype(float) + np.array([0, 200])
    return FlatSurface(points, triangles[triangles[:, 0] < VERTEX_COUNT], ("Sub", "DG"))


def spline_basis(values: Array, count: int) -> Array:
    """Cubic B-splines (vertex, count), whose knots are closer where the vertices are."""
    shares = np.linspace(0, 1, count - 2)
    inner = 0.75 * np.quantile(values, shares) + 0.25 * (values.min() + shares * np.ptp(values))
    inner[[0, -1]] += [-1e-6, 1e-6]
    return BSpline.design_matrix(values, np.pad(inner, 3, "edge"), 3).toarray()


def surface_basis() -> sparse.csr_array:
    along, across = map(spline_basis, flat_mesh().points.T, SPLINES)
    return sparse.csr_array((along[:, :, None] * across[:, None]).reshape(VERTEX_COUNT, -1))


@cache
def load_sheet_template() -> SheetTemplate:
    flat = flat_mesh()
    with np.load(PARAMETERS) as stored:
        basis = surface_basis()
        surfaces = np.stack([basis @ coefficients for coefficients in stored["surfaces"]])
        along, across = flat.points.T
        borders = spline_basis(along, len(stored["borders"])) @ stored["borders"]
        layer = LayerMixture(*(stored[field.name] for field in fields(LayerMixture)))
    numbers = 1 + (across[:, None] > borders).sum(axis=1)
    subfields = VertexLabels(numbers.astype(np.int32), PYRAMIDAL_SUBFIELDS)
    return SheetTemplate(surfaces, flat, subfields, layer)
