"""Vertex data in unfolded space: written per visit, read by the group.

``space`` is ``armm``, ``sheet``, or ``hippunfold`` followed by its density. Within a space,
a vertex means the same place in everyone and on both sides.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hippo_bids.core.surfaces import FlatSurface, VertexLabels, VertexMap
from hippo_bids.io.derivatives.outputs import Outputs
from hippo_bids.io.formats.gifti import (
    write_flat_surface,
    write_vertex_labels,
    write_vertex_maps,
)

ARMM, SHEET = "armm", "sheet"
_MAPS_ENDING = "_desc-unfolded_maps.shape.gii"


@dataclass(frozen=True)
class UnfoldedFiles:
    """The files of one side in one space; ``labels`` exists only if subfields are known."""

    hemi: str
    space: str
    maps: Path
    flat: Path
    labels: Path


def describe_maps(maps: Iterable[VertexMap]) -> list[dict[str, str | None]]:
    """The arrays of a file, in order, for its sidecar."""
    return [{"Metric": m.metric, "Units": m.unit, "Acquisition": m.acq} for m in maps]


def write_unfolded(
    outputs: Outputs,
    hemi: str,
    space: str,
    flat: FlatSurface,
    maps: Sequence[VertexMap],
    labels: VertexLabels | None,
    metadata: Mapping[str, Any],
    caveat: str = "",
) -> None:
    """Write the maps of one side, the flat surface to view them on, and the subfields."""
    entities = {"hemi": hemi, "space": space, "desc": "unfolded"}
    path = outputs.path("anat", "maps", ".shape.gii", **entities)
    write_vertex_maps(path, hemi, maps)
    outputs.sidecar(path, {**metadata, "Arrays": describe_maps(maps)})

    path = outputs.path("anat", "flat", ".surf.gii", **entities)
    write_flat_surface(path, hemi, flat)
    across = " to ".join(flat.across)
    outputs.sidecar(path, {"Description": f"x runs from anterior to posterior, y from {across}."})

    if labels is not None:
        reference = {"SpatialReference": f"bids::{path.relative_to(outputs.root).as_posix()}"}
        path = outputs.path("anat", "dseg", ".label.gii", **entities)
        write_vertex_labels(path, hemi, labels)
        description = f"The subfield at each vertex. {caveat}".strip()
        outputs.sidecar(path, {"Description": description, **reference})


def find_unfolded(visit_folder: Path) -> list[UnfoldedFiles]:
    """What :func:`write_unfolded` left in ``OUTPUT_DIR/sub-X[/ses-Y]``."""
    found = []
    for maps in sorted(visit_folder.glob(f"anat/sub-*{_MAPS_ENDING}")):
        stem = maps.name.removesuffix(_MAPS_ENDING)
        if match := re.search(r"_hemi-([LR])_space-([^_]+)$", stem):
            flat = maps.with_name(f"{stem}_desc-unfolded_flat.surf.gii")
            labels = maps.with_name(f"{stem}_desc-unfolded_dseg.label.gii")
            found.append(UnfoldedFiles(match[1], match[2], maps, flat, labels))
    return found
