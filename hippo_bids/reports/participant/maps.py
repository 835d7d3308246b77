"""Scalar maps on slices through each hippocampus."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hippo_bids.core.image import Image
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.regions import Segmentation
from hippo_bids.reports.colours import Scale, display_range
from hippo_bids.reports.picture import Picture, Tile, arrange, blank, colour_bar, flicker, write
from hippo_bids.reports.slices import PLANES
from hippo_bids.reports.tiles import Cut, cuts_through
from hippo_bids.reports.words import unit_label

_FULL_COLOUR_FA = 0.5
_TILE_PIXELS = 168


def common_scale(images: Iterable[Image]) -> Scale:
    return Scale(*display_range(np.concatenate([image.data.ravel() for image in images])))


def _directions(cut: Cut, image: Image, title: str) -> Tile:
    channels = [cut.view.values(image.with_data(image.data[..., axis])) for axis in range(3)]
    shares = np.clip(np.nan_to_num(np.stack(channels, axis=-1)) / _FULL_COLOUR_FA, 0, 1)
    return cut.coloured((255 * shares).astype(np.uint8), title)


def _direction_key() -> Tile:
    pixels = blank(84, _TILE_PIXELS)
    for line, (text, colour) in enumerate((("L–R", "red"), ("A–P", "green"), ("S–I", "blue"))):
        pixels.paste(colour, (2, 18 * line + 2, 13, 18 * line + 13))
        write(pixels, 17, 18 * line, text, 11, anchor="la")
    write(pixels, 2, 58, f"FA 0 to {_FULL_COLOUR_FA}", 11, anchor="la")
    return Tile(pixels)


def map_figure(
    maps: Mapping[str, Mapping[str, Image]], units: Mapping[str, str], masks: Mapping[str, Image]
) -> Picture:
    """A row for each name in ``units``: three planes of each side of ``maps``, on one scale.

    A map of three volumes is drawn as red, green and blue.
    """
    cuts = {h: cuts_through({h: masks[h]}, PLANES, _TILE_PIXELS, 5, "white") for h in maps}
    rows = []
    for name, unit in units.items():
        shown = [(cut, images[name]) for hemi, images in maps.items() for cut in cuts[hemi]]
        if shown[0][1].data.ndim == 4:
            rows.append([*(_directions(*pair, name) for pair in shown), _direction_key()])
        else:
            scale = common_scale(images[name] for images in maps.values())
            bar = colour_bar(scale, unit_label(unit), _TILE_PIXELS)
            rows.append([*(cut.tile(image, name, scale) for cut, image in shown), bar])
    return replace(arrange(rows, glance=2), has_fine_colour=False)


def overlay_figure(
    reference: Image, segmentations: Mapping[str, Segmentation], sides: Sequence[ScalarMap]
) -> Picture:
    """A flicker between the reference and the map, in two planes of each side and on one scale."""
    shown = [
        (cut, side.image)
        for side in sides
        for cut in cuts_through(
            {side.hemi: segmentations[side.hemi].extent}, PLANES[:2], 256, 8, "white"
        )
    ]
    scale = common_scale(side.image for side in sides)
    bar = colour_bar(scale, unit_label(sides[0].unit), 256)
    anatomy = [cut.tile(reference, "reference") for cut, _ in shown]
    values = [cut.tile(image, "map", scale) for cut, image in shown]
    return flicker({"reference": [[*anatomy, bar]], "map": [[*values, bar]]})
