"""The files of the analyses by vertex, for one space and side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hippo_bids.core.image import Array
from hippo_bids.core.surfaces import VertexMap
from hippo_bids.io.derivatives import unfolded
from hippo_bids.io.derivatives.cohort_maps import SpaceMaps
from hippo_bids.io.derivatives.group_outputs import GroupOutputs, unique_names
from hippo_bids.io.formats import gifti
from hippo_bids.reports.group.matrices import correlation_matrix
from hippo_bids.reports.group.plots import ALPHA, place_title
from hippo_bids.reports.words import SIDES, metric_label, metric_title, unit_label
from hippo_bids.stats.cells import NONE
from hippo_bids.stats.comparisons import correlate_maps
from hippo_bids.stats.vertices import MapAnalysis
from hippo_bids.workflows.group.figures import save

_MAPPED_STATISTICS = (
    "estimate",
    "r",
    "r_partial",
    "t",
    "f",
    "p",
    "p_fdr",
    "p_fwe",
    "tfce",
    "p_tfce",
)


@dataclass(frozen=True, eq=False)
class MapResult:
    """``leads`` marks what the figures show: the mean of both sides, or else each side.

    ``by_group`` has the mean and SD of each category of the effect, for a profile.
    """

    metric: str
    acq: str
    unit: str
    hemi: str
    leads: bool
    analysis: MapAnalysis
    by_group: Sequence[tuple[Array, Array]] = ()

    @property
    def label(self) -> str:
        return metric_label(self.metric, self.acq)

    @property
    def name(self) -> str:
        """The name for its figures' files."""
        return place_title(self.label, self.hemi)

    @property
    def title(self) -> str:
        return place_title(self.axis[0], self.hemi)

    @property
    def axis(self) -> tuple[str, str]:
        return metric_title(self.metric, self.acq), unit_label(self.unit)

    def has_finding(self, term: str | None) -> bool:
        columns = self.analysis.terms.get(term or "", {})
        return any((columns[p] < ALPHA).any() for p in ("p_fdr", "p_fwe", "p_tfce") if p in columns)

    def in_single_precision(self) -> MapResult:
        """Convert to float32, as in the files, because all maps of a space are held in memory."""
        terms = {
            term: {k: v.astype(np.float32) for k, v in columns.items() if k in _MAPPED_STATISTICS}
            for term, columns in self.analysis.terms.items()
        }
        return replace(self, analysis=replace(self.analysis, terms=terms))


def write_statistics(
    outputs: GroupOutputs, space: str, hemi: str, results: Sequence[MapResult], maps: SpaceMaps
) -> None:
    # Viewers know only two structures, and the mean's vertices match those of either.
    structure = "R" if hemi == "R" else "L"
    place = {"hemi": hemi, "space": space}

    def write(
        name: str, arrays: Mapping[MapResult, Array], about: str | None, **entities: str
    ) -> None:
        in_units = name in ("mean", "sd", "estimate")
        items = [
            VertexMap(r.metric, r.unit if in_units else "1", a, None if r.acq == NONE else r.acq)
            for r, a in arrays.items()
        ]
        path = outputs.path("maps", ".shape.gii", **place, **entities, stat=name.replace("_", ""))
        gifti.write_vertex_maps(path, structure, items)
        description = f"{name} at each vertex, with one array per metric."
        outputs.sidecar(path, description, Term=about, Arrays=unfolded.describe_maps(items))

    for name in ("mean", "sd", "n"):
        write(name, {result: getattr(result.analysis, name) for result in results}, None)
    terms = {term: own for result in results for term, own in result.analysis.terms.items()}
    for term, label in zip(terms, unique_names(terms, ""), strict=True):
        fitted = [result for result in results if term in result.analysis.terms]
        for name in terms[term]:
            write(name, {r: r.analysis.terms[term][name] for r in fitted}, term, term=label)
    path = outputs.path("flat", ".surf.gii", **place)
    gifti.write_flat_surface(path, structure, maps.flat)
    outputs.sidecar(path, "The flat surface on which to view the maps.")
    if maps.labels is not None:
        path = outputs.path("dseg", ".label.gii", **place)
        gifti.write_vertex_labels(path, structure, maps.labels)
        outputs.sidecar(path, "The most frequent subfield label at each vertex.")


def write_correlations(
    outputs: GroupOutputs, space: str, hemi: str, results: Sequence[MapResult], effect: str | None
) -> None:
    if len(results) < 2:
        return
    kinds = {"means": ("mean maps", [result.analysis.mean for result in results])}
    if effect is not None:
        unknown = {"r": np.full(len(results[0].analysis.mean), np.nan)}
        effects = [result.analysis.terms.get(effect, unknown)["r"] for result in results]
        kinds["effects"] = (f"maps of r with {effect}", effects)
    labels = [result.label for result in results]
    for desc, (what, arrays) in kinds.items():
        r = correlate_maps(np.array(arrays))
        table = pd.DataFrame(r, labels, labels).reset_index(names="metric")
        description = f"Pearson's r across vertices between the metrics' {what}."
        outputs.table(table, "relmat", desc, description, hemi=hemi, space=space)
        if any(result.leads for result in results):
            title = f"{what[0].upper() + what[1:]} in {space}, {SIDES[hemi]}"
            drawing = correlation_matrix(title, [result.axis[0] for result in results], r)
            save(outputs, drawing, "matrices", title, "relmat")
