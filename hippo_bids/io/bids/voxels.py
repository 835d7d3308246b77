"""The voxels of a visit's scans."""

from __future__ import annotations

from hippo_bids.core.image import Image
from hippo_bids.core.notes import Note
from hippo_bids.io.bids.visit import DiffusionScan, Scan
from hippo_bids.io.formats.images import read_image


def read_dwi(
    scan: DiffusionScan, notes: list[Note] | None = None, threads: int = 1, compact: bool = False
) -> Image:
    """The kept volumes, always 4D: one for each row of ``scan.gradients``."""
    return read_image(scan.path, notes, scan.kept_volumes, threads, compact)


def read_reference(scan: Scan, notes: list[Note] | None = None) -> Image:
    """One 3D image of any scan: the first volume, or of a diffusion series the least weighted."""
    index = (
        scan.kept_volumes[scan.gradients.bvals.argmin()] if isinstance(scan, DiffusionScan) else 0
    )
    image = read_image(scan.path, notes, [index])
    return image.with_data(image.data[..., 0])
