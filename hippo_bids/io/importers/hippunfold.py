"""HippUnfold's labels, its mid-thickness surface and its vertex measures, from version 1 or 2."""

from __future__ import annotations

import re
import zlib
from pathlib import Path
from xml.parsers.expat import ExpatError

import numpy as np
from nibabel.gifti import GiftiImage

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.core.regions import SUBFIELDS
from hippo_bids.core.surfaces import HippUnfoldSurface, VertexLabels
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.index import BidsName, names_in
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.importers.contract import LabelImporter
from hippo_bids.io.importers.hippunfold_measures import MEASURES, vertex_measures
from hippo_bids.io.importers.hippunfold_runs import major_version, why_corobl_is_not_raw
from hippo_bids.io.importers.label_files import (
    native_segmentations,
    one_per_side,
    preferred,
    side_in_name,
)
from hippo_bids.io.importers.label_names import Meaning
from hippo_bids.io.importers.label_tables import meanings_of, read_label_names

_PREFERRED_DENSITIES = ("0p5mm", "8k")
_FLAT_SPACES = ("unfold", "unfolded")
_SUBFIELD_NAMES = {"Subiculum": "Sub"}
_REMEDY = "Run HippUnfold again, or remove the file"
_DAMAGE = (OSError, ValueError, KeyError, TypeError, AttributeError, ExpatError, zlib.error)


def _load(path: Path) -> GiftiImage:
    try:
        # From bytes, so that a file cannot name another one to take its data from.
        image = GiftiImage.from_bytes(path.read_bytes())
        if not image.darrays or any(array.data is None for array in image.darrays):
            raise ValueError("no data")
    except _DAMAGE as error:
        raise InputError(path, f"it is not a readable GIFTI file ({error})", _REMEDY) from error
    return image


def _read_mesh(path: Path) -> tuple[Array, Array]:
    image = _load(path)
    arrays = [image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle")]
    if not all(found and found[0].data.shape[1:] == (3,) for found in arrays):
        raise InputError(path, "it holds no triangle mesh", _REMEDY)
    points, triangles = (found[0].data for found in arrays)
    if not np.isin(triangles, np.arange(len(points))).all():
        raise InputError(path, "its triangles refer to vertices that it lacks", _REMEDY)
    return points.astype(float), triangles.astype(np.int64)


def _vertex_values(path: Path, values: Array, vertex_count: int) -> Array:
    if values.size != vertex_count:
        cause = f"it has {values.size} values, but its surface has {vertex_count} vertices"
        raise InputError(path, cause, _REMEDY)
    return np.where(np.isfinite(values), values, np.nan).ravel()


def _read_subfields(path: Path, vertex_count: int) -> VertexLabels:
    image = _load(path)
    values = np.nan_to_num(_vertex_values(path, image.darrays[0].data, vertex_count)).astype(int)
    table = {label.key: getattr(label, "label", "") for label in image.labeltable.labels}
    names = {key: table.get(key) or f"label{key}" for key in np.unique(values).tolist() if key > 0}
    return VertexLabels(values, {key: _SUBFIELD_NAMES.get(n, n) for key, n in names.items()})


def read_midthickness(imported: ImportedLabels, hemi: str) -> HippUnfoldSurface | None:
    """The surface in the space of the imported labels; None if this side has none."""
    labels = BidsName.parse(imported.images[0]).entities
    native_space = labels.get("space", "T1w").removeprefix("crop")
    names = [
        name
        for name in map(BidsName.parse, imported.surfaces)
        if name.entities.get("hemi") == hemi and name.entities.get("label", "hipp") == "hipp"
    ]
    # The atlas of the label image first.
    names.sort(key=lambda name: name.entities.get("atlas") != labels.get("atlas"))

    def find(suffix: str, density: str, spaces: tuple[str | None, ...]) -> Path | None:
        for name in names:
            is_wanted = name.suffix == suffix and name.entities.get("den") == density
            if is_wanted and name.entities.get("space") in spaces:
                return name.path
        return None

    for density in (*_PREFERRED_DENSITIES, *sorted({n.entities.get("den", "") for n in names})):
        if surface := find("midthickness", density, (native_space,)):
            break
    else:
        return None
    points, triangles = _read_mesh(surface)
    sources, stored, subfields, unfolded_points = [surface], {}, None, None
    for metric in MEASURES:
        if path := find(metric, density, (native_space, None)):
            stored[metric] = _vertex_values(path, _load(path).darrays[0].data, len(points))
            sources.append(path)
    maps, notes = vertex_measures(stored, triangles, major_version(imported), hemi)
    if path := find("subfields", density, (native_space, None)):
        subfields = _read_subfields(path, len(points))
        sources.append(path)
    if path := find("midthickness", density, _FLAT_SPACES):
        unfolded_points = _read_mesh(path)[0]
        _vertex_values(path, unfolded_points[:, 0], len(points))
    space = "hippunfold" + re.sub("[^A-Za-z0-9]", "", density)
    return HippUnfoldSurface(
        space, points, triangles, maps, subfields, unfolded_points, sources, notes
    )


def _subfield_images(root: Path, folder: Path) -> list[BidsName]:
    def subfields(names: list[BidsName]) -> list[BidsName]:
        return [
            name
            for name in names
            if (name.entities.get("desc"), name.suffix) == ("subfields", "dseg")
            and name.is_image
            and name.entities.get("label", "hipp") == "hipp"
        ]

    found = subfields(names_in(folder / "anat"))
    if {name.entities.get("space") for name in found} != {"corobl"}:
        return subfields(native_segmentations(folder / "anat"))
    if evidence := why_corobl_is_not_raw(root, folder):
        raise InputError(
            found[0].path,
            "it is in space-corobl, which is that of the raw images only for HippUnfold's "
            f"modalities dsegtissue and hippb500, and {evidence} shows another",
            "Let HippUnfold finish, so that it writes the labels in space-T1w or space-T2w",
        )
    return found


class HippUnfold(LabelImporter):
    kind = "hippunfold"
    pattern = "{folder}/anat/*_desc-subfields*_dseg.nii.gz"

    def labels_of(self, root: Path, visit: VisitId) -> ImportedLabels | None:
        root = root / "hippunfold" if (root / "hippunfold" / visit.folder).is_dir() else root
        folder = root / visit.folder
        names = _subfield_images(root, folder)
        names = preferred(names, "space", ["cropT1w", "T1w", "cropT2w", "T2w"])
        names = preferred(names, "atlas", ["multihist7", "bigbrain"])
        if not names:
            return None
        tables = [
            name.path
            for name in names_in(root)
            if (name.suffix, name.extension) == ("dseg", ".tsv")
            and name.entities.get("desc") == "subfields"
            and name.entities.get("atlas") == names[0].entities.get("atlas")
        ]
        surfaces = [
            name.path
            for subfolder in ("surf", "metric")
            for name in names_in(folder / subfolder)
            if name.extension.endswith(".gii")
        ]
        images = one_per_side(names)
        return ImportedLabels(
            self.kind, root, images, tuple(tables[:1] * len(images)), (*surfaces,)
        )

    def remarks(self, imported: ImportedLabels) -> list[Note]:
        text = (
            "HippUnfold's space-corobl is assumed to be that of the raw images, as it is for its "
            "modalities dsegtissue and hippb500."
        )
        return [Note("assumed", text)] if "_space-corobl_" in imported.images[0].name else []

    def meanings(
        self, imported: ImportedLabels, position: int, notes: list[Note]
    ) -> tuple[dict[int, Meaning | None], str | None]:
        path = imported.images[position]
        hemi = side_in_name(path)
        if imported.tables:
            names = read_label_names(imported.tables[position], notes)
        elif BidsName.parse(path).entities.get("atlas") in (None, "bigbrain", "multihist7"):
            names = SUBFIELDS | {8: "Cyst"}
        else:
            remedy = f"Copy HippUnfold's desc-subfields_atlas-*_dseg.tsv into {imported.root}"
            raise InputError(path, "no table names the labels of this atlas", remedy)
        return meanings_of(path, names, hemi), hemi
