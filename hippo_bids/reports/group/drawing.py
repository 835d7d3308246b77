"""A vector figure at its printed size, written straight as SVG.

A cohort has hundreds of plots, on which Matplotlib would spend most of the group stage. Lengths
are in points from the top left. The file has them as whole tenths, which are compact and fast to
write.
"""

from __future__ import annotations

import math
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.reports.words import power_of_ten, shortened

# The usual widths of one and of two columns in a journal: 85 and 175 mm.
COLUMN, PAGE = 241.0, 496.0
TEXT, TITLE = 7.0, 8.0
INK, FAINT = "#000000", "#666666"
# Beyond this a plot's dots are one path, without their names.
_MOST_NAMED_DOTS = 250


def text_width(text: str, size: float = TEXT) -> float:
    """The approximate width of the text in Arial."""
    return size * sum(0.3 if c in " .,:;ijlt1()" else 0.7 if c.isupper() else 0.55 for c in text)


def fitted(text: str, width: float, size: float = TEXT) -> str:
    full = text_width(text, size)
    return text if full <= width else shortened(text, max(2, int(len(text) * width / full)))


def round_ticks(low: float, high: float, most: int = 5) -> tuple[list[tuple[float, str]], str]:
    """Round tick values, their labels, and the power of ten that the labels omit."""
    decade = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(decade * m for m in (1, 2, 5, 10) if (high - low) / (decade * m) <= most)
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    order = math.floor(math.log10(max(abs(low), abs(high))))
    power = 0 if -2 <= order <= 3 else 3 * ((order + 1) // 3)
    places = max(0, power - math.floor(math.log10(step) + 1e-9))
    labels = [f"{n * step / 10.0**power:z.{places}f}".replace("-", "−") for n in counts]
    return list(zip((n * step for n in counts), labels, strict=True)), (
        f"×{power_of_ten(power)}" if power else ""
    )


def axis_title(name: str, unit: str, power: str) -> str:
    inner = " ".join(filter(None, [power, unit]))
    return f"{name} ({inner})" if name and inner else name or inner


def _tenths(values: Array | Sequence[float]) -> list[int]:
    return np.rint(10 * np.asarray(values, float)).astype(int).ravel().tolist()


def _attributes(style: dict[str, object]) -> str:
    return "".join(f' {name.replace("_", "-")}="{value}"' for name, value in style.items())


def polyline(x: Array, y: Array) -> str:
    """The path through the points, broken wherever one is NaN."""
    known = np.isfinite(x) & np.isfinite(y)
    continues = np.concatenate([[False], known[:-1]])[known].tolist()
    form = "".join("L%d %d" if joined else "M%d %d" for joined in continues)
    return form % tuple(_tenths(np.column_stack([x[known], y[known]])))


def segments(ends: Array) -> str:
    """The path of lines (n, 2, 2)."""
    return "M%d %d %d %d" * len(ends) % tuple(_tenths(ends))


def rings(points: Array, starts: Array) -> str:
    """The path of closed rings. Each runs from one of ``starts`` to the next, and repeats none."""
    whole = np.rint(10 * points).astype(int)
    steps = np.diff(whole, axis=0, prepend=0)
    steps[starts[:-1]] = whole[starts[:-1]]
    form = "".join(f"M%d %dl{'%d %d ' * (size - 1)}z" for size in np.diff(starts).tolist())
    return (form % tuple(steps.ravel().tolist())).replace(" -", "-")


class Drawing:
    def __init__(self, title: str, width: float, height: float) -> None:
        self.title, self.width, self.height = title, width, height
        self._parts: list[str] = []
        self._dots: list[Array] = []

    def add(self, markup: str) -> None:
        self._parts.append(markup)

    @contextmanager
    def group(self, left: float = 0, top: float = 0, **style: object) -> Iterator[None]:
        self.add(f'<g transform="translate({10 * left:.0f} {10 * top:.0f})"{_attributes(style)}>')
        yield
        self.add("</g>")

    def text(
        self, x: float, y: float, text: str, anchor: str = "middle", turn: int = 0, **style: object
    ) -> None:
        """``y`` is the baseline, and ``turn`` is in degrees anticlockwise."""
        place = f'x="{10 * x:.0f}" y="{10 * y:.0f}"'
        if turn:
            place = f'transform="translate({10 * x:.0f} {10 * y:.0f}) rotate({-turn})"'
        content = escape(shortened(text, 200), quote=False)
        self.add(f'<text {place} text-anchor="{anchor}"{_attributes(style)}>{content}</text>')

    def heading(self, x: float, y: float, text: str, room: float) -> None:
        shown = fitted(text, room / 1.08, TITLE)
        self.text(x, y, shown, "start", font_size=f"{10 * TITLE:g}", font_weight="bold")

    def stroke(self, path: str, colour: str = INK, width: float = 0.5, **style: object) -> None:
        if path:
            look = f'stroke="{colour}" stroke-width="{10 * width:g}"{_attributes(style)}'
            self.add(f'<path fill="none" {look} d="{path}"/>')

    def fill(self, path: str, colour: str, **style: object) -> None:
        if path:
            self.add(f'<path fill="{colour}"{_attributes(style)} d="{path}"/>')

    def boxes(self, boxes: Iterable[Sequence[float]], colour: str, **style: object) -> None:
        """Draw rectangles, each given as left, top, width and height."""
        corners = [_tenths([x, y, x + width, y + height]) for x, y, width, height in boxes]
        self.fill("".join(f"M{a} {b}H{c}V{d}H{a}z" for a, b, c, d in corners), colour, **style)

    def dots(
        self,
        x: Array,
        y: Array,
        colour: str,
        diameter: float,
        opacity: float = 1.0,
        visits: Array | None = None,
        names: Sequence[str] = (),
    ) -> None:
        """Draw points, outside any translated group. ``visits`` are indices into ``names``."""
        known = np.isfinite(x) & np.isfinite(y)
        points = np.column_stack([x[known], y[known]])
        if visits is not None:
            self._dots.append(np.column_stack([np.rint(10 * points), visits[known]]))
        if len(points) > _MOST_NAMED_DOTS:
            path = "M%d %dh1" * len(points) % tuple(_tenths(points))
            self.stroke(path, colour, diameter, stroke_linecap="round", stroke_opacity=opacity)
            return
        titles = [""] * len(points)
        if visits is not None:
            titles = [f"<title>{escape(names[visit])}</title>" for visit in visits[known].tolist()]
        with self.group(fill=colour, fill_opacity=opacity):
            for (a, b), title in zip(points.tolist(), titles, strict=True):
                place = f'cx="{10 * a:.0f}" cy="{10 * b:.0f}" r="{5 * diameter:.0f}"'
                self.add(f"<circle {place}>{title}</circle>")

    @property
    def named_dots(self) -> str:
        """For the page: x, y and the visit of each dot, as 16-bit numbers in base 64."""
        if not self._dots:
            return ""
        return b64encode(np.vstack(self._dots).astype("<u2").tobytes()).decode()

    @property
    def svg(self) -> str:
        width, height = _tenths([self.width, self.height])
        start = (
            '<svg xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink" '
            f'width="{self.width * 25.4 / 72:.1f}mm" height="{self.height * 25.4 / 72:.1f}mm" '
            f'viewBox="0 0 {width} {height}" font-family="Arial, Helvetica, sans-serif" '
            f'font-size="{10 * TEXT:g}" stroke-linejoin="round">'
            f"<desc>{escape(shortened(self.title, 200))}</desc>"
            f'<rect width="{width}" height="{height}" fill="white"/>'
        )
        return "\n".join([start, *self._parts, "</svg>\n"])
