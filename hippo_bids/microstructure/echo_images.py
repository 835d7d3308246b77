"""The acquired voxels of a multi-echo spin echo around a hippocampus."""

from __future__ import annotations

from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Image, voxel_centres_mm
from hippo_bids.imaging.registration.coregister import coregister
from hippo_bids.microstructure.neighbourhood import Neighbourhood


def place_echoes(echoes: Image, reference: Image) -> Image | None:
    """The 4D series with its affine in the reference's world; None if it cannot be registered."""
    alignment = coregister(echoes.with_data(echoes.data.mean(axis=3)), reference)
    if alignment.outcome == "unverified":
        return None
    return Image(echoes.data, alignment.transform @ echoes.affine)


def echoes_near(echoes: Image, extent: Image) -> tuple[Neighbourhood, Array] | None:
    """The voxels in and near ``extent``, and their signals; None if the series misses it."""
    padding_mm = 2.0 + 2 * echoes.grid.voxel_size_mm.max()
    box = echoes.crop(window_around(echoes.grid, voxel_centres_mm(extent), padding_mm))
    if not box.data.size or not (place := Neighbourhood.of(extent, box.grid)).labelled.any():
        return None
    return place, box.data[place.near.data]
