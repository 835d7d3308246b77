"""The group's maps by vertex, unfolded and on the folded surface."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.core.surfaces import FlatSurface, VertexLabels
from hippo_bids.reports.colours import Scale, display_range
from hippo_bids.reports.group.drawing import COLUMN, FAINT, PAGE, Drawing, fitted, text_width
from hippo_bids.reports.group.keys import BAR_HEIGHT, band_colours, draw_bar
from hippo_bids.reports.group.plots import ALPHA
from hippo_bids.reports.group.surface_view import SurfaceView

_LEFT, _TOP, _BENEATH, _BANDS = 13.0, 38.0, 13.0, 11
_CORRECTIONS = {"p_tfce": "TFCE p", "p_fwe": "family-wise p", "p_fdr": "FDR p"}


@dataclass(frozen=True, eq=False)
class _Map:
    title: str
    values: Array
    scale: Scale
    axis: tuple[str, str]
    subtitle: str = ""
    outlined: Array | None = None


def _effect_maps(term: str, effect: Mapping[str, Array]) -> list[_Map]:
    maps = []
    for key, name, least, choices in (
        ("r_partial", "Partial r", 0.5, ["p_fdr"]),
        ("t", "t", 4.0, list(_CORRECTIONS)),
    ):
        corrected = next(choice for choice in choices if choice in effect)
        found, values = effect[corrected] < ALPHA, effect[key]
        rule = f"{_CORRECTIONS[corrected]} < {ALPHA}"
        subtitle = f"Outlined: {rule}" if found.any() else f"Nowhere {rule}"
        if found.any() and found.sum() == np.isfinite(values).sum():
            subtitle = f"Everywhere {rule}"
        scale = Scale.symmetric(values, least)
        maps.append(_Map(f"{name} of {term}", values, scale, (name, ""), subtitle, found))
    return maps


@dataclass(frozen=True, eq=False)
class _Aspect:
    """A view with what all its maps share. ``across`` names its bottom and its top."""

    view: SurfaceView
    across: tuple[str, str]
    name: str
    borders: str
    shadows: Sequence[str]
    names: Mapping[str, Array]


class MapFigures:
    """Draws the maps of one space. ``folded`` runs towards posterior, lateral and superior.

    A surface that ``is_rolled`` is shown from below too.
    """

    def __init__(
        self,
        flat: FlatSurface,
        labels: VertexLabels | None,
        folded: Array | None,
        is_rolled: bool,
        has_effect: bool,
    ) -> None:
        self._width = (PAGE / 3 if has_effect else COLUMN) - _LEFT - 5

        def aspect(points: Array, across: tuple[str, str], name: str = "") -> _Aspect:
            view = SurfaceView(points, flat.triangles, self._width, 150 if name else 110)
            borders, names = "", {}
            if labels is not None:
                borders, names = view.borders(labels.values), view.names(labels)
            return _Aspect(view, across, name, borders, view.shadows() if name else (), names)

        self._aspects = {"unfolded": [aspect(np.pad(flat.points, ((0, 0), (0, 1))), flat.across)]}
        if folded is not None:
            self._aspects["folded"] = [aspect(folded, ("medial", "lateral"), "from above")]
            if is_rolled:
                below = aspect(folded * [1, -1, -1], ("lateral", "medial"), "from below")
                self._aspects["folded"].append(below)

    def draw(
        self,
        title: str,
        axis: tuple[str, str],
        mean: Array,
        term: str,
        effect: Mapping[str, Array] | None,
    ) -> dict[str, Drawing]:
        """The mean and, given an effect, its partial r and t: ``unfolded``, and any ``folded``."""
        maps = [_Map("Mean", mean, Scale(*display_range(mean)), axis)]
        maps += _effect_maps(term, effect) if effect else []
        return {kind: self._figure(title, maps, own) for kind, own in self._aspects.items()}

    def _figure(self, title: str, maps: Sequence[_Map], aspects: Sequence[_Aspect]) -> Drawing:
        tops = _TOP + np.cumsum([0, *(aspect.view.height + _BENEATH for aspect in aspects)])
        drawing = Drawing(title, PAGE if len(maps) > 1 else COLUMN, tops[-1] + BAR_HEIGHT + 2)
        drawing.heading(2, 9, title, drawing.width - 4)
        for row, aspect in enumerate(aspects):
            _define(drawing, aspect, row)
        for column, item in enumerate(maps):
            left = column * PAGE / 3 + _LEFT
            drawing.heading(left, _TOP - 14, item.title, self._width)
            drawing.text(left, _TOP - 5, item.subtitle, "start", fill=FAINT)
            for row, aspect in enumerate(aspects):
                with drawing.group(left, tops[row]):
                    _draw_map(drawing, item, aspect.view, row)
                    if column == 0:
                        _write_names(drawing, aspect)
            box = (left + 0.12 * self._width, tops[-1] + 2, 0.76 * self._width)
            draw_bar(drawing, box, item.scale, item.axis, _BANDS)
        return drawing


def _define(drawing: Drawing, aspect: _Aspect, row: int) -> None:
    drawing.add(f'<defs><clipPath id="clip{row}"><path d="{aspect.view.outline}"/></clipPath>')
    with drawing.group(id=f"over{row}", stroke_linecap="round"):
        for path in aspect.shadows:
            drawing.fill(path, "black", fill_opacity=0.05, fill_rule="evenodd")
        drawing.stroke(aspect.borders, "#555555", 0.85)
        drawing.stroke(aspect.borders, "white", 0.45)
    drawing.add("</defs>")


def _draw_map(drawing: Drawing, item: _Map, view: SurfaceView, row: int) -> None:
    with drawing.group(clip_path=f"url(#clip{row})", fill_rule="evenodd"):
        drawing.fill(view.outline, "#cccccc")
        paths = view.bands(item.scale.shares(item.values), _BANDS)
        for path, colour in zip(paths, band_colours(item.scale, _BANDS), strict=True):
            drawing.fill(path, colour)
        drawing.add(f'<use xlink:href="#over{row}"/>')
        if item.outlined is not None:
            drawing.stroke(view.borders(item.outlined), width=0.8, stroke_linecap="round")
    drawing.stroke(view.outline, FAINT, 0.4)


def _write_names(drawing: Drawing, aspect: _Aspect) -> None:
    width, height = aspect.view.width, aspect.view.height
    drawing.text(0, height + 8, "anterior", "start")
    drawing.text(width / 2, height + 8, aspect.name, fill=FAINT)
    drawing.text(width, height + 8, "posterior", "end")
    drawing.text(-3, height, fitted(aspect.across[0], height / 2), "start", 90)
    drawing.text(-3, 0, fitted(aspect.across[1], height / 2), "end", 90)
    taken: list[tuple[float, float, float]] = []
    for name, (x, y) in aspect.names.items():
        half = text_width(name := fitted(name, 50)) / 2 + 1
        x, y = np.clip(x, half, width - half), np.clip(y, 4, height - 4)
        if all(abs(x - a) > half + reach or abs(y - b) > 7.5 for a, b, reach in taken):
            taken.append((x, y, half))
            drawing.boxes([(x - half, y - 3.7, 2 * half, 7.4)], "white", fill_opacity=0.75)
            drawing.text(x, y + 2.5, name)
