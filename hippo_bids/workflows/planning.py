"""Deciding from headers and sidecars what will run, before any heavy work."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from hippo_bids.core.notes import Level, Note
from hippo_bids.io.bids.visit import Visit
from hippo_bids.io.discovery import find_visits
from hippo_bids.settings import Settings
from hippo_bids.workflows.catalogue import STAGES, Stage
from hippo_bids.workflows.job import Plan
from hippo_bids.workflows.log import explain

# A worker keeps the libraries and kernels of the stages that it ran before.
_WORKER_GB = 0.3
# Every stage after anatomy loads the reference and its mask, and may make a working copy.
_REFERENCE_GB_PER_VOXEL = 10 / 2**30


@dataclass(frozen=True)
class VisitPlan:
    """``is_baseline_only`` marks a visit that later ones need, but that is not to be written."""

    visit: Visit
    stages: Mapping[str, Plan]
    is_baseline_only: bool = False

    def node_memory_gb(self, stage: str, own_gb: float | None = None) -> float:
        """What a worker is expected to need for a stage, or for a part that needs ``own_gb``."""
        reference = self.visit.reference
        voxels = math.prod(reference.grid.shape) if reference else 0
        needed_gb = own_gb or self.stages[stage].memory_gb
        return _WORKER_GB + max(needed_gb, _REFERENCE_GB_PER_VOXEL * voxels)

    def texts(self, level: Level) -> list[str]:
        notes = [*self.visit.notes, *(note for plan in self.stages.values() for note in plan.notes)]
        return list(dict.fromkeys(note.text for note in notes if note.level == level))


@dataclass(frozen=True)
class ParticipantPlan:
    """With ``refusals``, nothing of the participant is computed and nothing earlier is touched."""

    subject: str
    visits: tuple[VisitPlan, ...] = ()
    refusals: tuple[str, ...] = ()
    baseline: VisitPlan | None = None

    @property
    def errors(self) -> list[str]:
        planned = (error for visit in self.visits for error in visit.texts("error"))
        return list(dict.fromkeys([*self.refusals, *planned]))


def _left_out(level: Level, *reasons: str) -> Plan:
    return Plan(runs=False, notes=tuple(Note(level, reason) for reason in reasons))


def _is_demanded(stage: Stage, settings: Settings) -> bool:
    return bool(
        stage.section
        and stage.demanded_by
        and getattr(getattr(settings, stage.section), stage.demanded_by, None)
    )


def _plan_stage(stage: Stage, visit: Visit, settings: Settings) -> Plan:
    if settings.steps.anat_only and not stage.is_anatomical:
        return _left_out("skipped", "Left out by --anat-only.")
    if stage.name in settings.steps.skip:
        return _left_out("skipped", f"Left out by --skip {stage.name}.")
    problems = {
        message: field
        for field, message in visit.problems
        if field in (*stage.reads, *stage.optional_reads)
    }
    if any(field in stage.reads for field in problems.values()):
        return _left_out("error", *problems)
    if visit.reference is None:
        return _left_out("skipped", "There is no usable reference image.")
    try:
        plan: Plan = stage.module.plan(visit, settings)
    except Exception as error:
        return _left_out("error", *problems, explain(error))
    return replace(plan, notes=(*plan.notes, *(Note("error", message) for message in problems)))


def plan_visit(visit: Visit, settings: Settings) -> VisitPlan:
    plans: dict[str, Plan] = {}
    for stage in STAGES:
        plan = _plan_stage(stage, visit, settings)
        missing = [name for name in stage.needs if name in plans and not plans[name].runs]
        if plan.runs and missing:
            plan = _left_out("skipped", f"It needs the {missing[0]} stage, which cannot run.")
        plans[stage.name] = plan
    return VisitPlan(visit, plans)


def _baseline_left_out(visits: tuple[VisitPlan, ...], settings: Settings) -> VisitPlan | None:
    """The first visit if ``--session-label`` omits it, so that later shapes stay the same."""
    needed = {
        name
        for stage in STAGES
        for name in stage.baseline
        if any(visit.stages[stage.name].runs for visit in visits)
    }
    if not (needed and settings.inputs.session_label):
        return None
    settings = replace(settings, inputs=replace(settings.inputs, session_label=()))
    for visit in find_visits(settings, visits[0].visit.id.subject):
        plan = plan_visit(visit, settings)
        if plan.stages["anatomy"].runs:
            if any(visit.id == chosen.visit.id for chosen in visits):
                return None
            stages = {n: p if n in needed else Plan(runs=False) for n, p in plan.stages.items()}
            return VisitPlan(visit, stages, is_baseline_only=True)
    return None


def plan_participant(subject: str, settings: Settings) -> ParticipantPlan:
    try:
        visits = tuple(plan_visit(visit, settings) for visit in find_visits(settings, subject))
        baseline = _baseline_left_out(visits, settings)
    except Exception as error:
        return ParticipantPlan(subject, refusals=(explain(error),))
    refusals = tuple(
        note.text
        for visit in visits
        for stage in STAGES
        if _is_demanded(stage, settings) and not visit.stages[stage.name].runs
        for note in visit.stages[stage.name].notes
        if note.level == "error"
    )
    return ParticipantPlan(subject, visits, refusals, baseline)
