"""What the report and the sidecars say about tracking."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hippo_bids.core.bibliography import cite
from hippo_bids.core.image import Array
from hippo_bids.core.products import DiffusionBox
from hippo_bids.core.text import listing
from hippo_bids.reports.participant.tractography import bundles_figure, matrix_figure
from hippo_bids.tractography import Connectome, Nodes, Streamlines, TrackingField, TrackingRules
from hippo_bids.tractography.orientations import REGULARISATION
from hippo_bids.tractography.shells import PAPER_ORDER, coefficient_count
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.tractography.choices import of_series

_LINES_TO_DRAW = 300
# b-values vary slightly between participants, which should not prevent pooling.
_NOMINAL_BVAL_STEP = 50


@dataclass
class Bundle:
    """The number of streamlines so far, and a few of them to draw."""

    title: str
    count: int = 0
    drawn: list[Array] = field(default_factory=list)

    def add(self, batch: Streamlines) -> None:
        self.count += len(batch)
        self.drawn += batch.sample(_LINES_TO_DRAW - len(self.drawn)).to_list()


def parameters(
    job: Job, tracked: TrackingField, rules: TrackingRules, acquired_bval: float
) -> dict[str, Any]:
    """The settings that affect the counts, and so must match across participants."""
    options = job.settings.tractography
    step_mm, min_length_mm = rules.step_and_min_length_mm(tracked.voxel_size_mm)
    return {
        "Model": options.tracking_model,
        "Algorithm": options.tracking_algorithm,
        "BValue": _NOMINAL_BVAL_STEP * round(acquired_bval / _NOMINAL_BVAL_STEP),
        "QballOrder": tracked.shell.order if tracked.gfa else None,
        "QballRegularisation": REGULARISATION if tracked.gfa else None,
        "VoxelSizeMm": round(tracked.voxel_size_mm, 2),
        "SeedsPerVoxel": rules.seeds_per_voxel,
        "StepMm": float(f"{step_mm:.3g}"),
        "MaxAngleDegrees": rules.max_angle_degrees,
        "MinLengthMm": float(f"{min_length_mm:.3g}"),
        "MaxLengthMm": rules.max_length_mm,
        "Assignment": options.connectome_assignment,
    }


def note_parts(job: Job, nodes: Nodes, hemi: str) -> None:
    """For labels that do not themselves divide the hippocampus into head, body and tail."""
    if all(piece.part for piece in nodes.pieces):
        text = (
            "The labels do not define the head, body and tail. For connectivity, these are taken "
            "as the anterior 35%, middle 45% and posterior 20% of the hippocampus's length."
        )
        job.note("assumed", text)
    else:
        text = (
            "No anterior–posterior gradient: the labels' long axis is not oriented "
            "anterior–posterior. Put head, body or tail in their names to get one."
        )
        job.note("skipped", text, hemi)


def _methods(job: Job, used: dict[str, Any]) -> None:
    if used["QballOrder"]:
        job.methods(
            "Analytical Q-ball orientation distribution functions (ODFs; order "
            f"{used['QballOrder']}, λ = {REGULARISATION}) and generalised fractional anisotropy "
            f"were computed from the b = {used['BValue']} s/mm² shell (Descoteaux et al. 2007).",
            cite("descoteaux2007"),
        )
    source = "the sharpened ODFs"
    if used["Model"] == "tensor":
        source = f"tensors fitted to the b = {used['BValue']} s/mm² shell"
    joined = "contained their end points" if used["Assignment"] == "ends" else "they passed through"
    where = "the labelled regions"
    if used["Extent"] == "tissue":
        where += f" and adjoining tissue of FA ≥ {used['MinFAOutsideLabels']:g}"
    job.methods(
        f"{used['Algorithm'].capitalize()} tractography was performed with DIPY (Garyfallidis et "
        f"al. 2014) on {source}, within {where}. It used {used['SeedsPerVoxel']} seeds per "
        f"{used['VoxelSizeMm']:g} mm voxel, a step size of {used['StepMm']:g} mm, a maximum angle "
        f"of {used['MaxAngleDegrees']:g}° and streamline lengths of "
        f"{used['MinLengthMm']:g}–{used['MaxLengthMm']:g} mm. Streamlines were counted between "
        f"the regions that {joined}, following Beaujoin et al. (2018).",
        cite("garyfallidis2014"),
        cite("beaujoin2018"),
    )


def _notes(
    job: Job,
    box: DiffusionBox,
    tracked: TrackingField,
    connectome: Connectome,
    bundles: list[Bundle],
) -> None:
    shell, nodes, series = tracked.shell, connectome.nodes, of_series(box.acq)
    if tracked.gfa and shell.order < PAPER_ORDER:
        text = (
            f"The Q-ball order{series} was lowered from {PAPER_ORDER} to {shell.order}: order "
            f"{shell.order + 2} needs {coefficient_count(shell.order + 2)} distinct directions in "
            f"one shell, and there are {shell.direction_count}."
        )
        job.note("info", text)
    everything, *pathways = bundles
    joined = connectome.joining_count
    text = f"{everything.count:,} streamlines{series}, of which {joined:,} join two regions."
    text += "".join(f" {bundle.title}: {bundle.count:,}." for bundle in pathways)
    job.note("info", text, box.hemi)
    if len(nodes.names) < 2:
        job.note("skipped", "No connectivity matrix: there is only one region.", box.hemi)
    elif not joined:
        text = f"No streamline{series} joins two regions. Check the labels and the gradient table."
        job.note("warning", text, box.hemi, code="no-connections")
    present = set(np.unique(nodes.image.data[tracked.regions]).tolist())
    if empty := [name for number, name in enumerate(nodes.names, 1) if number not in present]:
        text = (
            f"These nodes have no voxel with data{series}, so their zero counts are not "
            "measurements: "
        )
        job.note("info", f"{text}{listing(empty)}.", box.hemi)


def describe(
    job: Job,
    box: DiffusionBox,
    tracked: TrackingField,
    used: dict[str, Any],
    connectome: Connectome,
    bundles: list[Bundle],
) -> None:
    """Methods, notes and figures. The first of ``bundles`` is the whole tractogram."""
    _methods(job, used)
    _notes(job, box, tracked, connectome, bundles)
    name = "_".join(filter(None, ("streamlines", box.acq, box.hemi)))
    job.record.quality[name] = bundles[0].count
    nodes, side = connectome.nodes, f"side {box.hemi}{of_series(box.acq)}"
    if len(nodes.names) > 1:
        job.figure(
            matrix_figure(nodes.names, connectome.counts),
            f"Connectivity matrix, {side}",
            "Streamlines that join two regions; grey means none, and the diagonal is not counted. "
            "Expect high counts between large regions at the surface, and similar sides.",
            desc="connectome",
            hemi=box.hemi,
            acq=box.acq,
        )
    job.figure(
        bundles_figure({f"{b.title} ({b.count:,})": b.drawn for b in bundles}, nodes.piece_image),
        f"Streamlines and pathways, {side}",
        f"Up to {_LINES_TO_DRAW} of each, over a silhouette of the regions. Red is left–right, "
        "green anterior–posterior and blue superior–inferior. Good bundles are smooth and run "
        "side by side; a tangle of short lines means that the orientations are dominated by "
        "noise.",
        desc="bundles",
        hemi=box.hemi,
        acq=box.acq,
    )
