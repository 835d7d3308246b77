"""Writing simulated scans as a raw BIDS dataset."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Image
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.gradients import write_gradients
from hippo_bids.io.derivatives.names import derivative_name, sidecar_name
from hippo_bids.io.formats.atomic import write_json
from hippo_bids.io.formats.images import write_nifti
from hippo_bids.io.formats.tsv import write_tsv


def write_dataset(root: Path, name: str = "Simulated data") -> None:
    write_json(root / "dataset_description.json", {"Name": name, "BIDSVersion": "1.10.0"})


def write_scan(
    root: Path,
    visit: VisitId,
    folder: str,
    suffix: str,
    image: Image,
    sidecar: Mapping[str, Any] | None = None,
    **entities: str | None,
) -> Path:
    path = root / derivative_name(visit, folder, suffix, ".nii.gz", **entities)
    write_nifti(path, image)
    if sidecar:
        write_json(sidecar_name(path), sidecar)
    return path


def write_dwi(
    root: Path,
    visit: VisitId,
    image: Image,
    gradients: GradientTable,
    sidecar: Mapping[str, Any] | None = None,
    **entities: str | None,
) -> Path:
    """The series with its gradient files; the table's times go into the sidecar."""
    times = {
        "BigDelta": gradients.big_delta_s[0],
        "SmallDelta": gradients.small_delta_s[0],
        "EchoTime": gradients.echo_time_s[0],
    }
    known = {key: seconds for key, seconds in times.items() if np.isfinite(seconds)}
    path = write_scan(root, visit, "dwi", "dwi", image, known | dict(sidecar or {}), **entities)
    write_gradients(sidecar_name(path).with_suffix(".bval"), gradients, image.affine)
    return path


def write_labels(
    root: Path, visit: VisitId, labels: Image, names: Mapping[int, str], hemi: str | None = None
) -> Path:
    """A folder for ``--derivatives labels=``."""
    description = {
        "Name": "Simulated labels",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "simulation"}],
    }
    write_json(root / "dataset_description.json", description)
    write_tsv(root / "dseg.tsv", ["index", "name"], names.items())
    return write_scan(root, visit, "anat", "dseg", labels, hemi=hemi)
