"""Our surfaces, vertex maps and vertex labels as GIFTI files."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pybase64 as base64
from isal import isal_zlib
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiLabel, GiftiMetaData

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.core.surfaces import FlatSurface, VertexLabels, VertexMap
from hippo_bids.io.formats.atomic import atomic_path

_STRUCTURES = {"L": "HippocampusLeft", "R": "HippocampusRight"}
_REMEDY = "Run the participant level again for this visit"
_DAMAGE = (OSError, ValueError, KeyError, IndexError, SyntaxError, zlib.error)


def _array(values: Array, intent: str, dtype: type, **meta: str) -> GiftiDataArray:
    return GiftiDataArray(np.asarray(values, dtype), intent=f"NIFTI_INTENT_{intent}", meta=meta)


def _save(path: Path, hemi: str, arrays: Sequence[GiftiDataArray], **parts: Any) -> None:
    meta = GiftiMetaData(AnatomicalStructurePrimary=_STRUCTURES[hemi])
    with atomic_path(path) as partial:
        partial.write_bytes(GiftiImage(meta=meta, darrays=list(arrays), **parts).to_bytes())


def write_surface(path: Path, hemi: str, points: Array, triangles: Array, **meta: str) -> None:
    """Write a mesh whose points are in scanner millimetres."""
    meta = {"AnatomicalStructurePrimary": _STRUCTURES[hemi], "GeometricType": "Anatomical"} | meta
    pointset = _array(points, "POINTSET", np.float32, **meta)
    pointset.coordsys = nib.gifti.GiftiCoordSystem(1, 1, np.eye(4))
    _save(path, hemi, [pointset, _array(triangles, "TRIANGLE", np.int32)])


def _facing_up(points: Array, triangles: Array) -> Array:
    """Anticlockwise from +z, where viewers look from. Turning a sheet may have mirrored it."""
    first, second = (points[triangles[:, corner]] - points[triangles[:, 0]] for corner in (1, 2))
    area = np.nansum(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0])
    return triangles[:, ::-1] if area < 0 else triangles


def write_flat_surface(path: Path, hemi: str, flat: FlatSurface) -> None:
    points = np.column_stack([flat.points, np.zeros(len(flat.points))])
    across = " to ".join(flat.across)
    triangles = _facing_up(points, flat.triangles)
    write_surface(path, hemi, points, triangles, GeometricType="Flat", Across=across)


def write_vertex_maps(path: Path, hemi: str, maps: Iterable[VertexMap]) -> None:
    arrays = []
    for item in maps:
        name = item.metric + (f" acq-{item.acq}" if item.acq else "")
        meta = {"Name": name, "Metric": item.metric, "Units": item.unit}
        meta |= {"Acquisition": item.acq} if item.acq else {}
        arrays.append(_array(item.values, "SHAPE", np.float32, **meta))
    _save(path, hemi, arrays)


def write_vertex_labels(path: Path, hemi: str, labels: VertexLabels) -> None:
    table = nib.gifti.GiftiLabelTable()
    for key, name in ({0: "???"} | dict(labels.names)).items():
        # Steps of the golden ratio keep neighbouring keys apart in colour.
        colour = 0.5 + 0.5 * np.cos(2 * np.pi * (0.618 * key + np.arange(3) / 3))
        red, green, blue = colour.round(3).tolist()
        entry: Any = GiftiLabel(int(key), red, green, blue, float(key != 0))
        entry.label = name
        table.labels.append(entry)
    _save(path, hemi, [_array(labels.values, "LABEL", np.int32)], labeltable=table)


def _decode(element: ElementTree.Element) -> tuple[dict[str, str], Array]:
    meta = {md.findtext("Name", ""): md.findtext("Value", "") for md in element.iter("MD")}
    dtype = {"NIFTI_TYPE_FLOAT32": "<f4", "NIFTI_TYPE_INT32": "<i4"}[element.attrib["DataType"]]
    values = np.frombuffer(zlib.decompress(base64.b64decode(element.findtext("Data", ""))), dtype)
    return meta, values.reshape(int(element.attrib["Dim0"]), -1).copy()


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(path, f"cannot be read ({error})", _REMEDY)


def read_vertex_maps(path: Path) -> list[VertexMap]:
    """Read our own files without NiBabel's parser, which is slow for a large cohort."""
    try:
        arrays = map(_decode, ElementTree.parse(path).iter("DataArray"))
        return [
            VertexMap(m["Metric"], m["Units"], v[:, 0], m.get("Acquisition")) for m, v in arrays
        ]
    except _DAMAGE as error:
        raise _damaged(path, error) from error


class StoredMap(NamedTuple):
    """A vertex map that is still in its file, between the bytes ``start`` and ``end``."""

    metric: str
    unit: str
    acq: str | None
    start: int
    end: int


@lru_cache(maxsize=32)
def _map_names(markup: bytes) -> list[tuple[str, str, str | None]]:
    """Most people's files differ only in their data."""
    names = []
    for element in ElementTree.fromstring(markup).iter("DataArray"):
        meta = {md.findtext("Name", ""): md.findtext("Value", "") for md in element.iter("MD")}
        if element.attrib["DataType"] != "NIFTI_TYPE_FLOAT32":
            raise ValueError("its values are not of 32-bit floating point")
        names.append((meta["Metric"], meta["Units"], meta.get("Acquisition")))
    return names


def list_vertex_maps(path: Path) -> list[StoredMap]:
    """Where each map lies, so that a cohort can be read one metric at a time."""
    try:
        content, markup, spans, end = path.read_bytes(), [], [], 0
        while (start := content.find(b"<Data>", end) + len(b"<Data>")) >= len(b"<Data>"):
            markup.append(content[end:start])
            spans.append((start, end := content.index(b"<", start)))
        names = _map_names(b"".join([*markup, content[end:]]))
        return [StoredMap(*name, *span) for name, span in zip(names, spans, strict=True)]
    except _DAMAGE as error:
        raise _damaged(path, error) from error


def read_stored_map(path: Path, stored: StoredMap) -> VertexMap:
    try:
        with path.open("rb", buffering=0) as stream:
            stream.seek(stored.start)
            packed = base64.b64decode(stream.read(stored.end - stored.start))
        values = np.frombuffer(isal_zlib.decompress(packed, bufsize=2 * len(packed)), "<f4")
    except (OSError, ValueError, isal_zlib.error) as error:  # type: ignore[misc]
        raise _damaged(path, error) from error
    return VertexMap(stored.metric, stored.unit, values, stored.acq)


def read_flat_surface(path: Path) -> FlatSurface:
    try:
        (meta, points), (_, triangles) = map(_decode, ElementTree.parse(path).iter("DataArray"))
        bottom, top = meta["Across"].split(" to ")
    except _DAMAGE as error:
        raise _damaged(path, error) from error
    return FlatSurface(points[:, :2], triangles, (bottom, top))


def read_vertex_labels(path: Path) -> VertexLabels:
    try:
        tree = ElementTree.parse(path)
        ((_, values),) = map(_decode, tree.iter("DataArray"))
        names = {int(label.attrib["Key"]): label.text or "" for label in tree.iter("Label")}
    except _DAMAGE as error:
        raise _damaged(path, error) from error
    return VertexLabels(values[:, 0], {key: name for key, name in names.items() if key != 0})
