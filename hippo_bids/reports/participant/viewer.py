"""What the viewer shows of a visit: small copies of its images and surfaces, as one script."""

from __future__ import annotations

import json
from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip
from scipy import ndimage

from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Image, voxel_centres_mm
from hippo_bids.core.regions import WHOLE
from hippo_bids.core.surfaces import VertexLabels
from hippo_bids.imaging.resample import resample_labels
from hippo_bids.io.bids.sidecars import read_json
from hippo_bids.io.derivatives.names import derivative_name, sidecar_name
from hippo_bids.io.derivatives.record import VisitRecord
from hippo_bids.io.derivatives.visit_images import (
    VisitFile,
    label_names,
    linked_reference,
    read_near,
    read_surface,
    visit_files,
)
from hippo_bids.io.formats import gifti
from hippo_bids.io.formats.atomic import write_text
from hippo_bids.io.formats.headers import load_header
from hippo_bids.io.formats.images import read_image, read_label_image
from hippo_bids.reports.colours import Scale, display_range, region_colour
from hippo_bids.reports.words import metric_name, metric_title, unit_label

_REFERENCE_PADDING_MM, _MAP_PADDING_MM = 14.0, 3.0
_MOST_VOXELS, _MOST_MAP_VOXELS = 1_500_000, 500_000
# Few levels compress well, and the eye cannot distinguish more.
_GREY_LEVELS, _MAP_LEVELS = 127, 63
_DIVISIONS = {"subfields": "Subfields", "parts": "Head, body and tail"}
_MAP_TITLES = {
    "R2starmap": "R2*",
    "Chimap": "Susceptibility",
    "T2map": "T2",
    "T1wT2wratio": "T1w/T2w ratio",
    "T2starw": "Susceptibility-weighted image",
    "dwiref": "b=0",
}
_GREY = ("T2starw", "dwiref")
_Layer = dict[str, Any]


def _packed(values: Array, dtype: str) -> str:
    return b64encode(igzip.compress(values.astype(dtype).tobytes(), 2, mtime=0)).decode()


def _volume(image: Image) -> dict[str, Any]:
    affine = image.affine[:3].round(5).ravel().tolist()
    return {"shape": image.data.shape, "affine": affine, "voxels": _packed(image.data.T, "u1")}


def _levels(image: Image, scale: Scale, levels: int) -> dict[str, Any]:
    """Level 0 is unknown, 1 the low end and ``levels`` the high end."""
    return _volume(
        image.with_data(np.nan_to_num(1 + np.rint((levels - 1) * scale.shares(image.data))))
    )


def _around(image: Image, points_mm: Array, padding_mm: float) -> Image:
    part = image.crop(window_around(image.grid, points_mm, padding_mm))
    step = max(1, int(np.ceil((part.data.size / _MOST_MAP_VOXELS) ** (1 / 3))))
    return Image(part.data[::step, ::step, ::step], part.affine @ np.diag([step, step, step, 1]))


def _label_layer(title: str, sides: Sequence[tuple[Image, Mapping[int, str]]]) -> _Layer:
    names = list(dict.fromkeys(name for _, own in sides for name in own.values()))[:255]
    volumes = []
    for image, own in sides:
        keys = np.zeros(image.data.shape, np.uint8)
        for key, name in own.items():
            keys[image.data == key] = names.index(name) + 1 if name in names else 0
        if keys.any():
            labelled = image.with_data(keys)
            volumes.append(_volume(_around(labelled, voxel_centres_mm(labelled), 2.0)))
    colours = list(map(region_colour, names))
    return {"title": title, "names": names, "colours": colours, "volumes": volumes}


def _label_layers(files: Sequence[VisitFile], masks: Mapping[str, Image]) -> Iterator[_Layer]:
    for desc, title in _DIVISIONS.items():
        paths = [f.path for f in files if f.named("dseg", desc=desc) and f.path.suffix == ".gz"]
        if paths:
            yield _label_layer(title, [(read_label_image(p), label_names(p)) for p in paths])
    yield _label_layer("Whole hippocampus", [(mask, {1: WHOLE}) for mask in masks.values()])
    for desc in ("microvessels", "veins", "arteries"):
        if paths := [f.path for f in files if f.named("mask", desc=desc)]:
            yield _label_layer(desc.title(), [(read_label_image(p), {1: desc}) for p in paths])


def _map_title(file: VisitFile) -> str | None:
    """The title of a scalar map; None for other images and for uncertainty maps."""
    entities, acq = file.entities, file.entities.get("acq")
    if file.suffix == "dwimap" and "desc" not in entities:
        metric = f"{entities.get('model')}_{entities.get('param')}"
        return metric_title(metric if metric_name(metric) else metric.replace("_", " "), acq)
    if file.suffix == "map":
        return metric_title(str(read_json(sidecar_name(file.path)).get("Description")), acq)
    if file.suffix in ("vesselmap", "angio"):
        kind = {"angio": " angiogram"}.get(file.suffix, "")
        return entities.get("desc", "").title() + kind
    if file.suffix not in _MAP_TITLES or (file.suffix == "T2map" and "desc" in entities):
        return None
    return _MAP_TITLES[file.suffix] + (f" ({acq})" if acq else "")


class _Maps:
    """Crops each map to the labels and a margin."""

    def __init__(self, masks: Mapping[str, Image]) -> None:
        self._points_mm = {hemi: voxel_centres_mm(mask) for hemi, mask in masks.items()}
        self._near = {hemi: self._widened(hemi, mask) for hemi, mask in masks.items()}
        self._on_grid: dict[tuple[str, bytes], Array] = {}

    def _widened(self, hemi: str, mask: Image) -> Image:
        mask = _around(mask, self._points_mm[hemi], 0.0)
        mask = mask.padded(np.ceil(_MAP_PADDING_MM / mask.grid.voxel_size_mm).astype(int))
        distance_mm = ndimage.distance_transform_edt(mask.data == 0, mask.grid.voxel_size_mm)
        return mask.with_data((distance_mm <= _MAP_PADDING_MM).astype(np.uint8))

    def _cut(self, file: VisitFile) -> Image | None:
        hemi = file.entities.get("hemi")
        if hemi not in self._near:
            everywhere_mm = np.vstack(list(self._points_mm.values()))
            return read_near(file.path, everywhere_mm, _REFERENCE_PADDING_MM, _MOST_MAP_VOXELS)
        image = read_image(file.path, keep_gaps=True)
        image = _around(image, self._points_mm[hemi], _MAP_PADDING_MM)
        if (
            key := (hemi, image.affine.tobytes() + str(image.data.shape).encode())
        ) not in self._on_grid:
            self._on_grid[key] = resample_labels(self._near[hemi], image.grid).data > 0
        return image.with_data(np.where(self._on_grid[key], image.data, np.nan))

    def layer(self, title: str, files: Sequence[VisitFile]) -> _Layer | None:
        if load_header(files[0].path, [])[2] > 1:
            return None
        if not (images := [i for i in map(self._cut, files) if i is not None and i.data.size]):
            return None
        values = np.concatenate([image.data.ravel() for image in images])
        scale = Scale(*display_range(values, 1), "gray" if files[0].suffix in _GREY else "viridis")
        unit = str(read_json(sidecar_name(files[0].path)).get("Units", "1"))
        return {
            "title": title,
            "stage": files[0].stage,
            "unit": "" if unit == "arbitrary" else unit_label(unit),
            "range": [scale.low, scale.high],
            "levels": _MAP_LEVELS,
            "colours": Scale(0, 1, scale.colours).codes(np.linspace(0, 1, 9)),
            "volumes": [_levels(image, scale, _MAP_LEVELS) for image in images],
        }


def _map_layers(files: Sequence[VisitFile], masks: Mapping[str, Image]) -> list[_Layer]:
    by_title: dict[str, list[VisitFile]] = {}
    for file in files:
        if file.path.suffix == ".gz" and (title := _map_title(file)):
            by_title.setdefault(title, []).append(file)
    maps = _Maps(masks)
    return list(filter(None, (maps.layer(title, own) for title, own in by_title.items())))


def _mesh(path: Path, labels: VertexLabels | None) -> dict[str, Any]:
    """Encode a mesh, with its points delta-coded in hundredths of a millimetre."""
    points_mm, triangles = read_surface(path)
    is_placed = np.isfinite(points_mm.sum(axis=1))
    triangles = triangles[is_placed[triangles].all(axis=1)]
    points_mm[~is_placed] = points_mm[is_placed].mean(axis=0)
    if labels is None or len(labels.values) != len(points_mm):
        labels = VertexLabels(np.zeros(len(points_mm), int), {})
    keys, places = np.unique(labels.values, return_inverse=True)
    names = [labels.names.get(key) for key in keys.tolist()]
    return {
        "points": _packed(np.diff(np.rint(100 * points_mm), axis=0, prepend=0).T, "<i4"),
        "triangles": _packed(np.diff(triangles, axis=0, prepend=0).T, "<i4"),
        "regions": _packed(places, "u1"),
        "names": names,
        "colours": [region_colour(name) if name else "#b8b2a7" for name in names],
    }


def _surfaces(files: Sequence[VisitFile], everything: Sequence[VisitFile]) -> Iterator[_Layer]:
    for title, suffix, entities, labelled in (
        ("Shape model", "boundary", {"desc": "armm"}, {"desc": "armm"}),
        ("Mid-thickness surface", "midthickness", {"label": "hipp"}, {"space": "sheet"}),
    ):
        meshes = []
        for file in (file for file in files if file.named(suffix, **entities)):
            hemi = file.entities.get("hemi")
            paths = [f.path for f in everything if f.named("dseg", hemi=hemi, **labelled)]
            paths = [path for path in paths if path.suffix == ".gii"]
            meshes.append(_mesh(file.path, gifti.read_vertex_labels(paths[0]) if paths else None))
        if meshes:
            yield {"title": title, "meshes": meshes}


def _reference(output_dir: Path, everything: Sequence[VisitFile], mask: VisitFile) -> Path | None:
    space = mask.entities.get("space", "")
    own = (f.path for f in everything if f.named(space, desc="preproc", hemi=None, space=None))
    return next(own, None) or linked_reference(output_dir, mask.path)


def write_viewer_data(output_dir: Path, record: VisitRecord) -> Path | None:
    """Returns the script's name in the folder; None if the visit has no labels."""
    everything = list(visit_files(output_dir, record))
    wholes = [file for file in everything if file.named("mask", desc=WHOLE)]
    if not wholes:
        return None
    # The segmentation's own files come first, before those in a template's space.
    files = [f for f in everything if f.entities.get("space") == wholes[0].entities.get("space")]
    masks = {f.entities["hemi"]: read_label_image(f.path) for f in wholes if f in files}
    points_mm = {hemi: voxel_centres_mm(mask) for hemi, mask in masks.items()}
    path, reference = _reference(output_dir, everything, wholes[0]), None
    if path is not None:
        everywhere_mm = np.vstack(list(points_mm.values()))
        reference = read_near(path, everywhere_mm, _REFERENCE_PADDING_MM, _MOST_VOXELS)
    if reference is None:
        return None
    grey = Scale(*display_range(reference.data, 0.5), "gray")
    content = {
        "reference": _levels(reference, grey, _GREY_LEVELS) | {"levels": _GREY_LEVELS},
        "centres": {
            hemi: mm[np.linalg.norm(mm - mm.mean(axis=0), axis=1).argmin()].round(2).tolist()
            for hemi, mm in points_mm.items()
        },
        "labels": list(_label_layers(files, masks)),
        "maps": _map_layers(files, masks),
        "surfaces": list(_surfaces(files, everything)),
    }
    name = derivative_name(record.visit, "figures", "viewer", ".js")
    arguments = f"{json.dumps(str(record.visit))}, {json.dumps(content, separators=(',', ':'))}"
    write_text(output_dir / name, f"hippo.receive({arguments});\n")
    return name
