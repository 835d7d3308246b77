"""A visit's images and surfaces, read back from the output folder for display."""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError

from hippo_bids.core.box import window_around
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array, Image
from hippo_bids.io.bids.sidecars import read_json
from hippo_bids.io.derivatives.names import sidecar_name
from hippo_bids.io.derivatives.record import VisitRecord
from hippo_bids.io.formats.headers import load_header
from hippo_bids.io.formats.images import read_slabs
from hippo_bids.io.formats.tsv import read_tsv


@dataclass(frozen=True)
class VisitFile:
    """``stage`` is the title of the stage that wrote it."""

    path: Path
    stage: str
    entities: dict[str, str]
    suffix: str

    def named(self, suffix: str, **entities: str | None) -> bool:
        return self.suffix == suffix and all(self.entities.get(k) == v for k, v in entities.items())


def visit_files(output_dir: Path, record: VisitRecord) -> Iterator[VisitFile]:
    """The images and surfaces that the record names and that are still there."""
    for stage in record.stages:
        for name in map(Path, stage.files):
            # A record is a file that anyone may have edited.
            is_own = name.is_relative_to(record.visit.folder) and ".." not in name.parts
            if is_own and name.name.endswith((".nii.gz", ".gii")) and (output_dir / name).is_file():
                *pairs, suffix = name.name.partition(".")[0].split("_")
                entities = dict(pair.partition("-")[::2] for pair in pairs)
                yield VisitFile(output_dir / name, stage.title, entities, suffix)


def linked_reference(output_dir: Path, image: Path) -> Path | None:
    """The input that an image's sidecar gives as its ``SpatialReference``, if it is accessible."""
    uri = str(read_json(sidecar_name(image)).get("SpatialReference", ""))
    dataset, _, name = uri.removeprefix("bids:").partition(":")
    description = output_dir / "dataset_description.json"
    links = read_json(description).get("DatasetLinks", {}) if description.is_file() else {}
    if dataset not in links:
        return None
    path = Path(url2pathname(urlparse(links[dataset]).path)) / name
    return path if path.is_file() else None


def label_names(image: Path) -> dict[int, str]:
    table = sidecar_name(image).with_suffix(".tsv")
    return {int(row["index"]): row["name"] for row in read_tsv(table)}


def read_surface(path: Path) -> tuple[Array, Array]:
    """Points and triangles."""
    try:
        points, triangles = nib.GiftiImage.from_filename(path).agg_data(("pointset", "triangle"))
        return np.array(points, float).reshape(-1, 3), np.array(triangles, int).reshape(-1, 3)
    except (OSError, ValueError, ExpatError, ImageFileError, zlib.error) as error:
        remedy = "Run the participant level again for this visit"
        raise InputError(path, f"cannot be read ({error})", remedy) from error


def read_near(path: Path, points_mm: Array, padding_mm: float, most_voxels: int) -> Image | None:
    """The part of the first volume around some points, subsampled to a number of voxels."""
    grid = load_header(path, [])[1]
    window = window_around(grid, points_mm, padding_mm)
    if not (voxels := math.prod(axis.stop - axis.start for axis in window)):
        return None
    step = math.ceil((voxels / most_voxels) ** (1 / 3))
    across, along, up = (slice(axis.start, axis.stop, step) for axis in window)
    parts, start, wanted = [], 0, np.arange(grid.shape[2])[up]
    for slab in read_slabs(path, most_voxels=2**19):
        stop = start + slab.data.shape[2]
        parts.append(
            slab.data[across, along][..., wanted[(wanted >= start) & (wanted < stop)] - start]
        )
        start = stop
    affine = grid.affine_from(np.array([axis.start for axis in window]))
    return Image(np.concatenate(parts, axis=2), affine @ np.diag([step, step, step, 1]))
