"""Slices as the tiles of a picture."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import contourpy
import numpy as np
from PIL import Image as Pillow

from hippo_bids.core.image import Array, Image, voxel_centres_mm
from hippo_bids.core.regions import WHOLE
from hippo_bids.reports.colours import Scale, display_range, region_colour
from hippo_bids.reports.picture import Pixels, Rows, Tile, from_rows, strokes, write
from hippo_bids.reports.slices import PLANE_AXES, Slice


class Cut:
    """A slice at a size in pixels, with the lines that every tile of it gets."""

    def __init__(self, view: Slice, size: int, name: str = "") -> None:
        self.view, self.size, self.name = view, size, name
        self._lines: list[tuple[str, Pixels]] = []

    def outlined(self, mask: Image, colour: str | None = None, width: float = 1.3) -> Cut:
        inside = self.view.fraction_inside(mask)
        if inside.min() < 0.5 < inside.max():
            step = self.size / len(inside)
            lines = contourpy.contour_generator(z=inside[::-1], line_type="Separate").lines(0.5)
            drawn = strokes(((np.asarray(a) + 0.5) * step for a in lines), (self.size,) * 2, width)
            self._lines.append((colour or region_colour(WHOLE), drawn))
        return self

    def traced(self, lines_mm: Array, colour: str, width: float = 1.1) -> Cut:
        """Lines (line, point, 2), across and up from the slice's centre."""
        lines = (lines_mm * [1, -1] / self.view.width_mm + 0.5) * self.size
        self._lines.append((colour, strokes(lines, (self.size,) * 2, width)))
        return self

    def marked(self, where: Array, colour: str, opacity: float) -> Cut:
        """``where`` is on the slice's own samples."""
        mask = Pillow.fromarray((where[::-1] * (255 * opacity)).astype(np.uint8))
        self._lines.append((colour, mask.resize((self.size,) * 2, Pillow.Resampling.BILINEAR)))
        return self

    def coloured(self, rgb: Array, title: str = "") -> Tile:
        pixels, size = from_rows(rgb, (self.size,) * 2), self.size
        for colour, mask in self._lines:
            pixels.paste(colour, mask=mask)
        places = ((8, size / 2), (size - 8, size / 2), (size / 2, 9))
        for letter, (x, y) in zip(PLANE_AXES[self.view.plane][2], places, strict=True):
            write(pixels, x + 1, y + 1, letter, colour="black")
            write(pixels, x, y, letter, colour="cyan")
        return Tile(pixels, ", ".join(filter(None, [title, self.name])))

    def tile(self, image: Image, title: str = "", scale: Scale | None = None) -> Tile:
        """By default grey, between the slice's 1st and 99th percentile."""
        values = self.view.values(image)
        return self.coloured((scale or Scale(*display_range(values, 1), "gray")).rgb(values), title)


def cuts_through(
    masks: Mapping[str, Image],
    planes: Sequence[str],
    size: int,
    margin_mm: float,
    colour: str | None = None,
) -> list[Cut]:
    """For each side, outlined slices through its middle. The coronal one is the most enlarged."""
    cuts = []
    for hemi, mask in masks.items():
        points_mm = voxel_centres_mm(mask)
        # A curved hippocampus need not hold its own centroid.
        middle_mm = points_mm[np.linalg.norm(points_mm - points_mm.mean(axis=0), axis=1).argmin()]
        for plane in planes:
            axes = list(PLANE_AXES[plane][:2])
            low, high = points_mm[:, axes].min(axis=0), points_mm[:, axes].max(axis=0)
            centre_mm = middle_mm.copy()
            centre_mm[axes] = (low + high) / 2
            view = Slice(plane, centre_mm, float((high - low).max()) + 2 * margin_mm)
            cuts.append(Cut(view, size, f"{hemi} {plane}").outlined(mask, colour))
    return cuts


def flicker_frames(cuts: Sequence[Cut], images: Mapping[str, Image]) -> dict[str, Rows]:
    """A frame for each image, with the same cuts."""
    return {name: [[cut.tile(image, name) for cut in cuts]] for name, image in images.items()}
