"""Saving a drawing among the group's files."""

from __future__ import annotations

from typing import Any

from hippo_bids.io.derivatives.group_outputs import GroupOutputs
from hippo_bids.reports.group.drawing import Drawing
from hippo_bids.stats.sample import Sample


def save(
    outputs: GroupOutputs, drawing: Drawing, section: str, name: str, suffix: str, **facts: Any
) -> None:
    """Save a drawing under ``name``. The page's menus show the drawing's title."""
    dots = drawing.named_dots
    outputs.figure(drawing.svg, section, name, suffix, dots, caption=drawing.title, **facts)


def visit_names(sample: Sample) -> list[str]:
    """The names of the visits. A plotted point is identified by its index in this list."""
    return [str(visit.id) for visit in sample.cohort.visits]
