"""Pictures made of tiles, in pixels. Matplotlib would take several times as long to draw them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from hippo_bids.core.image import Array
from hippo_bids.reports.colours import Scale
from hippo_bids.reports.words import alike, shortened

Pixels = Image.Image
INK = "#1c2430"
_TITLE_HEIGHT, _GAP, _LEGEND_HEIGHT, _BAR_WIDTH = 19, 4, 24, 84
_SMOOTHING = 3


@cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    import matplotlib

    path = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)


@lru_cache(maxsize=512)
def _lettering(text: str, size: int, anchor: str) -> tuple[Pixels, tuple[int, int]]:
    left, top, right, bottom = map(int, _font(size).getbbox(text, anchor=anchor))
    mask = Image.new("L", (max(1, right - left), max(1, bottom - top)))
    ImageDraw.Draw(mask).text((-left, -top), text, 255, _font(size), anchor)
    return mask, (left, top)


def write(
    pixels: Pixels,
    x: float,
    y: float,
    text: str,
    size: int = 12,
    colour: str = INK,
    anchor: str = "mm",
) -> None:
    """``anchor`` is as in Pillow: l, m or r, then a for the top, m or s for the baseline."""
    mask, (left, top) = _lettering(shortened(text, 80), size, anchor)
    pixels.paste(colour, (round(x) + left, round(y) + top), mask)


def strokes(lines: Iterable[Array], size: tuple[int, int], width: float) -> Pixels:
    """A mask of smooth lines, each (points, 2) in pixels."""
    mask = Image.new("L", (size[0] * _SMOOTHING, size[1] * _SMOOTHING))
    pen = ImageDraw.Draw(mask)
    for line in lines:
        pen.line((line * _SMOOTHING).ravel().tolist(), 255, round(width * _SMOOTHING))
    return mask.reduce(_SMOOTHING)


def from_rows(rgb: Array, size: tuple[int, int]) -> Pixels:
    """Bytes (rows, columns, 3), the first row at the bottom."""
    return Image.fromarray(np.ascontiguousarray(rgb[::-1])).resize(size, Image.Resampling.BILINEAR)


def blank(width: int, height: int) -> Pixels:
    return Image.new("RGB", (width, height), "white")


@dataclass(frozen=True, eq=False)
class Tile:
    pixels: Pixels
    title: str = ""


def colour_bar(scale: Scale, unit: str, height: int) -> Tile:
    pixels = blank(_BAR_WIDTH, height)
    ramp = scale.rgb(np.linspace(scale.low, scale.high, height)[:, None])
    pixels.paste(from_rows(ramp, (11, height)), (2, 0))
    (high, low), power = alike([scale.high, scale.low], least_order=-2)
    write(pixels, 17, 0, high, 11, anchor="la")
    write(pixels, 17, height - 2, low, 11, anchor="ls")
    lines = [shortened(line, 11) for line in (power, unit) if line]
    for place, line in enumerate(lines):
        write(pixels, 17, height / 2 + 14 * place - 7 * (len(lines) - 1), line, 11, anchor="lm")
    return Tile(pixels)


@dataclass(frozen=True, eq=False)
class Picture:
    """With ``frames``, that many pictures of one size are stacked vertically, to be flickered.

    ``glance`` is the part that serves as a thumbnail: left, top, width and height.
    """

    pixels: Pixels
    frames: tuple[str, ...] = ()
    glance: tuple[int, ...] = ()
    has_fine_colour: bool = True

    def save(self, path: Path) -> None:
        quality, subsampling = (78, 0) if self.has_fine_colour else (72, 2)
        self.pixels.save(path, quality=quality, subsampling=subsampling, optimize=True)


Rows = Sequence[Sequence[Tile]]


def _write_legend(pixels: Pixels, legend: Mapping[str, str]) -> None:
    x, y = 4, pixels.height - _LEGEND_HEIGHT // 2
    for name, colour in legend.items():
        pixels.paste(colour, (x, y - 2, x + 18, y + 2))
        write(pixels, x + 23, y, name := shortened(name, 20), anchor="lm")
        x += 40 + round(_font(12).getlength(name))


def arrange(rows: Rows, legend: Mapping[str, str] | None = None, glance: int = 0) -> Picture:
    """Tiles in rows, over a ``legend`` of colours. The thumbnail is the start of the first row."""
    widths = [[tile.pixels.width + _GAP for tile in row] for row in rows]
    heights = [max(tile.pixels.height for tile in row) + _TITLE_HEIGHT + _GAP for row in rows]
    pixels = blank(max(map(sum, widths)) - _GAP, sum(heights) + _LEGEND_HEIGHT * bool(legend))
    for index, (row, steps) in enumerate(zip(rows, widths, strict=True)):
        top = sum(heights[:index]) + _TITLE_HEIGHT
        for place, tile in enumerate(row):
            left, width = sum(steps[:place]), tile.pixels.width
            pixels.paste(tile.pixels, (left, top))
            write(pixels, left + width / 2, top - 5, shortened(tile.title, width // 6), anchor="ms")
    _write_legend(pixels, legend or {})
    box = (0, _TITLE_HEIGHT, sum(widths[0][:glance]) - _GAP, rows[0][0].pixels.height)
    return Picture(pixels, glance=box if glance else ())


def flicker(frames: Mapping[str, Rows], glance: int = 2, judged: int = -1) -> Picture:
    """Named arrangements of one size. The thumbnail shows the frame at index ``judged``."""
    parts = [arrange(rows, glance=glance) for rows in frames.values()]
    width, height = parts[0].pixels.size
    pixels = blank(width, height * len(parts))
    for place, part in enumerate(parts):
        pixels.paste(part.pixels, (0, place * height))
    left, top, *size = parts[0].glance
    return Picture(pixels, tuple(frames), (left, top + judged % len(parts) * height, *size))
