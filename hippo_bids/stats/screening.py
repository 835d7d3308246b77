"""Which values may be used, who is left out and why, and what should not be pooled."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hippo_bids.core.cohort import Cohort, MapStack, Rejection, StageNote, VisitFacts
from hippo_bids.core.image import Array
from hippo_bids.core.regions import WHOLE
from hippo_bids.core.text import listing, natural_key
from hippo_bids.core.visit_id import VisitId
from hippo_bids.settings.group import GroupOptions
from hippo_bids.stats.cells import CELL, NONE, is_chosen

ALL = "all"
REJECTED = "rejected"
REJECTABLE_STAGES = (
    *("anatomy", "diffusion", "microstructure", "tractography"),
    *("vessels", "imported", "shape", "unfold", "sheet"),
)
BORROWED = "measured on another session's T1w, which counts once"
# These stages work on the corrected diffusion series, except for the spin-echo T2.
_AFTER_DIFFUSION = ("microstructure", "tractography")
_NOT_FROM_DIFFUSION = ("t2",)
_FROM_LABELS = ("volume", "asymmetry", "icv")
_NAMED_PARAMETERS = ("LabelSource", "SegmentationModel", "ReferenceContrast", "IntracranialModel")
_FORMULA_TERMS = ("label source", "segmenter", "reference contrast")


def visit_columns(visit: VisitId) -> tuple[str, str]:
    return f"sub-{visit.subject}", f"ses-{visit.session}" if visit.session else NONE


@dataclass
class Exclusions:
    """Everything that was left out, as rows of metric, region, hemi, acq and reason."""

    rows: dict[VisitId, list[tuple[str, ...]]] = field(default_factory=lambda: defaultdict(list))

    def add(self, visit: VisitId, reason: str, cell: Sequence[str] = (ALL,) * 4) -> None:
        self.rows[visit].append((*cell, reason))

    def add_cells(self, visit: VisitId, reason: str, cells: Array, lost: Array) -> None:
        """List the ``lost`` rows of (cells, CELL), whole sides and metrics in one row each."""
        lost = lost.copy()
        for fixed in ([], [2], [0, 3], [0, 2, 3], [0, 1, 2, 3]):
            for key in dict.fromkeys(map(tuple, cells[lost][:, fixed])):
                members = (cells[:, fixed] == np.array(key, cells.dtype)).all(axis=1)
                if lost[members].all():
                    shared = (cells[members] == cells[members][0]).all(axis=0)
                    self.add(visit, reason, np.where(shared, cells[members][0], ALL).tolist())
                    lost &= ~members

    def table(self) -> pd.DataFrame:
        visits = sorted(self.rows, key=lambda visit: natural_key(str(visit)))
        rows = [(*visit_columns(v), *row) for v in visits for row in dict.fromkeys(self.rows[v])]
        return pd.DataFrame(rows, columns=["participant_id", "session_id", *CELL, "reason"])


def upstream_stages(visit: VisitFacts, metric: str) -> set[str]:
    """The stages that a metric depends on, besides the segmentation."""
    own = visit.metric_stages.get(metric)
    is_fitted = own in _AFTER_DIFFUSION and metric not in _NOT_FROM_DIFFUSION
    return set(filter(None, [own, "diffusion" if is_fitted else None]))


def flag_reason(
    visit: VisitFacts,
    hemi: str,
    metric: str,
    more_stages: Sequence[str] = (),
    keep_flagged: bool = False,
) -> str | None:
    """The first rejection or flag of a stage that the metric depends on.

    A metric of unknown stage may depend on any. ``keep_flagged`` leaves only the user's rejections.
    """
    if not visit.notes:
        return None
    stages = {"anatomy", *upstream_stages(visit, metric), *more_stages}
    for note in visit.notes:
        if note.code == "icv-doubtful" and metric != "icv":
            continue
        if note.model and not metric.startswith(f"{note.model}_"):
            continue
        # Asymmetry needs both sides; the size of the head needs neither.
        same_side = note.hemi in (None, hemi) or (hemi == NONE and metric != "icv")
        is_cut = metric in ("volume", "asymmetry") and note.code == "label-cut"
        is_unknown = metric not in visit.metric_stages and not more_stages
        applies = note.stage in stages or is_unknown
        if same_side and note.level == REJECTED:
            if note.stage in stages or (is_unknown and metric not in _FROM_LABELS):
                return note.text
        elif same_side and not keep_flagged and (is_cut or (note.level == "flag" and applies)):
            return f"flagged ({note.stage}): {note.text}"
    return None


def apply_rejections(cohort: Cohort, rejections: Sequence[Rejection]) -> tuple[Cohort, list[str]]:
    """The cohort with each rejection as its visits' first note, and any unmatched names."""
    by_name = defaultdict(list)
    for rejection in rejections:
        text = "excluded by --exclude" + (f": {rejection.reason}" if rejection.reason else "")
        note = StageNote(REJECTED, rejection.stage or "anatomy", rejection.hemi, text)
        by_name[rejection.visit].append(note)
    visits = []
    for visit in cohort.visits:
        names = dict.fromkeys([VisitId(visit.id.subject), visit.id])
        notes = [note for name in names for note in by_name.get(name, ())]
        visits.append(replace(visit, notes=[*notes, *visit.notes]))
    present = {*cohort.unfinished, *(visit.id for visit in visits)}
    present |= {VisitId(visit.subject) for visit in present}
    return replace(cohort, visits=visits), [str(name) for name in by_name if name not in present]


def is_rejected(visit: VisitFacts) -> bool:
    """Whether the user's list leaves out the whole visit."""
    return any((n.level, n.stage, n.hemi) == (REJECTED, "anatomy", None) for n in visit.notes)


def visits_with_borrowed_t1w(visits: Sequence[VisitFacts]) -> set[VisitId]:
    """Visits whose T1w is already in the cohort, and would look like a perfect rescan."""
    counted = {visit.id.subject for visit in visits if not visit.borrows_t1w}
    borrowers = set()
    for visit in (visit.id for visit in visits if visit.borrows_t1w):
        if visit.subject in counted:
            borrowers.add(visit)
        counted.add(visit.subject)
    return borrowers


def is_anatomical(visit: VisitFacts, metric: str) -> bool:
    """Whether the T1w alone gives the metric. Maps in no regions table are the surface's own."""
    stage = visit.metric_stages.get(metric, "unfold")
    return stage in ("anatomy", "shape", "unfold", "sheet") and metric != "t1w_t2w_ratio"


def screen_values(cohort: Cohort, options: GroupOptions, exclusions: Exclusions) -> Array:
    """The cohort's values, less those that are flagged or cover too little of their region."""
    values = cohort.values.copy()
    cells = cohort.cells[CELL].to_numpy(str)
    for visit, reason in cohort.unfinished.items():
        exclusions.add(visit, reason)
    borrowers = visits_with_borrowed_t1w(cohort.visits)
    for row, facts in enumerate(cohort.visits):
        reasons = np.where(np.isnan(values[row]), "not measured", "").astype(object)
        reasons[cohort.coverage[row] < options.min_coverage] = (
            f"coverage under {options.min_coverage:g}"
        )
        if facts.id in borrowers:
            copied = np.array([is_anatomical(facts, metric) for metric in cells[:, 0]])
            reasons[copied & np.isfinite(values[row])] = BORROWED
        if any(n.level in ("flag", REJECTED) or n.code == "label-cut" for n in facts.notes):
            for column, (metric, _, hemi, _) in enumerate(cells.tolist()):
                flag = flag_reason(facts, hemi, metric, (), options.keep_flagged)
                reasons[column] = flag or reasons[column]
        for reason in filter(None, dict.fromkeys(reasons)):
            exclusions.add_cells(facts.id, reason, cells, reasons == reason)
        values[row, reasons != ""] = np.nan
    return values


def _cut_sides(cohort: Cohort, min_coverage: float) -> set[tuple[VisitId, str]]:
    """Hippocampi that the image cuts off, whose vertices do not correspond to others'."""
    whole = cohort.cells[(cohort.cells.metric == "volume") & (cohort.cells.region == WHOLE)]
    cut = np.argwhere(cohort.coverage[:, whole.index] < min_coverage).tolist()
    return {(cohort.visits[row].id, whole.hemi.iloc[column]) for row, column in cut}


def method_of(visit: VisitFacts) -> dict[str, str | None]:
    """A formula's ``segmenter`` and ``reference_contrast``; None for imported labels."""
    parameters = visit.parameters.get("anatomy", {})
    segmenter = parameters.get("SegmentationModel")
    # Release 0.1.0 segmented only T1w images, and did not record it.
    contrast = parameters.get("ReferenceContrast", segmenter and "T1w")
    return {"segmenter": segmenter, "reference_contrast": contrast}


def _settings(visit: VisitFacts) -> Iterator[tuple[str, str]]:
    yield "label source", visit.label_source or "unrecorded"
    yield from (
        (name.replace("_", " "), value) for name, value in method_of(visit).items() if value
    )
    anatomy = visit.parameters.get("anatomy", {})
    if visit.label_source not in (None, "built-in") and "icv" in visit.metric_stages:
        yield "model of icv", anatomy.get("IntracranialModel", "segmenter-1")
    if visit.software_version:
        yield "version of hippo-bids", visit.software_version
    for stage, parameters in visit.parameters.items():
        for name, value in parameters.items():
            if name not in _NAMED_PARAMETERS:
                yield f"setting {name} of {stage}", json.dumps(value, sort_keys=True)


def pooling_warnings(visits: Sequence[VisitFacts]) -> list[str]:
    """One sentence for each label source or setting in which the visits differ."""
    users: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for visit in visits:
        for name, value in _settings(visit):
            users[name][value].append(str(visit.id))
    return [
        f"Results that differ in the {name} are pooled: "
        + listing([f"{value:.80} ({listing(who, 3)})" for value, who in by_value.items()], 4)
        + (
            ". A difference of method can be mistaken for an effect: process everyone in the same "
            "way, or add a "
        )
        + (f"term {name.replace(' ', '_')}" if name in _FORMULA_TERMS else "column for it")
        + " to --formula."
        for name, by_value in users.items()
        if len(by_value) > 1
    ]


class MapScreen:
    """Which maps of one space may be used. ``stages`` are those that all its maps depend on.

    Rows are those of ``visits``, the part of the cohort that is in the model.
    """

    def __init__(
        self,
        cohort: Cohort,
        visits: Sequence[VisitFacts],
        options: GroupOptions,
        stages: Sequence[str],
    ) -> None:
        self._visits, self._options, self._stages = visits, options, stages
        self._cut = _cut_sides(cohort, options.min_coverage)
        self._borrowers = visits_with_borrowed_t1w(cohort.visits)
        self._refused: dict[tuple[int, str, str], str] = {}
        self._absent: dict[tuple[str, str, str], Array] = {}

    def is_usable(self, row: int, hemi: str, metric: str) -> bool:
        visit, options = self._visits[row], self._options
        if not is_chosen(metric, options.metrics):
            return False
        reason = flag_reason(visit, hemi, metric, self._stages, options.keep_flagged)
        if visit.id in self._borrowers and is_anatomical(visit, metric):
            reason = reason or BORROWED
        if (visit.id, hemi) in self._cut:
            reason = reason or f"coverage under {options.min_coverage:g}"
        if reason:
            self._refused[row, hemi, metric] = reason
        return not reason

    def is_surface_usable(self, row: int, hemi: str) -> bool:
        """Whether the surface itself may be used, whatever its maps."""
        visit, keeps = self._visits[row], self._options.keep_flagged
        return (
            not flag_reason(visit, hemi, "", self._stages, keeps)
            and (visit.id, hemi) not in self._cut
        )

    def note_absent(self, stack: MapStack) -> None:
        for hemi, values in stack.sides.items():
            self._absent[stack.metric, hemi, stack.acq] = np.isnan(np.fmax.reduce(values, axis=1))

    def list_absent(self, space: str, exclusions: Exclusions) -> None:
        """Add every map that was refused, or that others have and a visit lacks."""
        cells = np.array([(metric, space, hemi, acq) for metric, hemi, acq in self._absent], str)
        absent = np.array(list(self._absent.values())).T
        for row in np.flatnonzero(absent.any(axis=-1)).tolist():
            reasons = np.array([self._refused.get((row, c[2], c[0]), "no map") for c in cells])
            for reason in dict.fromkeys(reasons[absent[row]].tolist()):
                lost = absent[row] & (reasons == reason)
                exclusions.add_cells(self._visits[row].id, reason, cells, lost)
        for (row, hemi, metric), reason in self._refused.items():
            if not any(key[:2] == (metric, hemi) for key in self._absent):
                exclusions.add(self._visits[row].id, reason, (metric, space, hemi, ALL))
