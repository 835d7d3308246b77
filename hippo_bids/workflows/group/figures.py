"""Putting a drawing among the group's files."""

from __future__ import annotations

from typing import Any

from hippo_bids.io.derivatives.group_outputs import GroupOutputs
from hippo_bids.reports.group.drawing import Drawing
from hippo_bids.stats.sample import Sample


def save(
    outputs: GroupOutputs, drawing: Drawing, section: str, name: str, suffix: str, **facts: Any
) -> None:
    """``name`` makes the file's; the page's menus show the drawing's title."""
    dots = drawing.named_dots
    outputs.figure(drawing.svg, section, name, suffix, dots, caption=drawing.title, **facts)


def visit_names(sample: Sample) -> list[str]:
    """A dot is known by its place in this list."""
    return [str(visit.id) for visit in sample.cohort.visits]
