"""The Nipype graph: a workflow for each participant, and in it one for each visit."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from nipype import Node, Workflow

from hippo_bids.settings import Settings
from hippo_bids.workflows.catalogue import STAGES, Stage
from hippo_bids.workflows.engine.fingerprint import node_fingerprint
from hippo_bids.workflows.engine.interface import RunTask
from hippo_bids.workflows.engine.tasks import BASELINE_PREFIX, PublishVisit, RunStage, WriteReport
from hippo_bids.workflows.planning import ParticipantPlan, VisitPlan

_ROOT_NAME = "hippo_bids_wf"


def _workflow_name(entity: str, label: str | None) -> str:
    """BIDS allows a plus sign in labels, and Nipype does not in names."""
    return f"{entity}_{(label or '').replace('+', '_')}_wf"


def participant_work_dir(settings: Settings, subject: str) -> Path:
    return settings.work_dir / _ROOT_NAME / _workflow_name("sub", subject)


def _baseline_inputs(stage: Stage, plan: VisitPlan, baseline: VisitPlan | None) -> dict[str, str]:
    """The node's inputs that come from the first visit, each with the stage that fills it."""
    if baseline is None or not plan.stages[stage.name].runs:
        return {}
    return {BASELINE_PREFIX + name: name for name in stage.baseline if baseline.stages[name].runs}


def init_visit_wf(
    plan: VisitPlan, baseline: VisitPlan | None, settings: Settings, threads: int
) -> Workflow:
    """The nodes of each stage that will run, and ``publish`` after them all."""
    workflow = Workflow(_workflow_name("ses", plan.visit.id.session))
    nodes: dict[str, Node] = {}
    for stage in STAGES:
        if not plan.stages[stage.name].runs:
            continue
        for node in stage.nodes:
            before = [name for name in (*node.needs, *node.uses) if name in nodes]
            interface = RunTask(
                RunStage(stage, node, plan, settings, threads),
                [*before, *(_baseline_inputs(stage, plan, baseline) if node is stage else ())],
                threads,
                fingerprint=node_fingerprint(stage, node, plan, settings),
            )
            memory_gb = plan.node_memory_gb(stage.name, node.memory_gb)
            nodes[node.name] = Node(interface, node.name, n_procs=threads, mem_gb=memory_gb)
            workflow.add_nodes([nodes[node.name]])
            for name in before:
                workflow.connect(nodes[name], "result", nodes[node.name], name)

    if plan.is_baseline_only:
        return workflow
    interface = RunTask(PublishVisit(plan, settings), list(nodes))
    publish = Node(interface, "publish", overwrite=True, run_without_submitting=True)
    workflow.add_nodes([publish])
    for name, node in nodes.items():
        workflow.connect(node, "result", publish, name)
    return workflow


def init_participant_wf(plan: ParticipantPlan, settings: Settings, threads: int) -> Workflow:
    """The visits, the later ones tied to the first that has a reference, and then the report."""
    workflow = Workflow(_workflow_name("sub", plan.subject))
    inputs = [f"visit_{index}" for index in range(len(plan.visits))]
    interface = RunTask(WriteReport(plan.subject, settings.output_dir), inputs)
    report = Node(interface, "report", overwrite=True, run_without_submitting=True)
    baseline = plan.baseline
    baseline_wf = init_visit_wf(baseline, None, settings, threads) if baseline else None
    for visit, report_input in zip(plan.visits, inputs, strict=True):
        visit_wf = init_visit_wf(visit, baseline, settings, threads)
        workflow.connect(visit_wf, "publish.result", report, report_input)
        for stage in STAGES:
            for target, source in _baseline_inputs(stage, visit, baseline).items():
                workflow.connect(
                    baseline_wf, f"{source}.result", visit_wf, f"{stage.name}.{target}"
                )
        if baseline is None and visit.stages["anatomy"].runs:
            baseline, baseline_wf = visit, visit_wf
    return workflow


def init_hippo_bids_wf(
    plans: Sequence[ParticipantPlan], settings: Settings, threads: int
) -> Workflow:
    workflow = Workflow(_ROOT_NAME, base_dir=str(settings.work_dir))
    workflow.config["execution"] = {
        "crashdump_dir": str(settings.output_dir / "logs"),
        "crashfile_format": "txt",
        "create_report": False,
        "remove_unnecessary_outputs": False,
        # Stages catch their own failures, so a crash is a fault of the machine.
        "stop_on_first_crash": True,
    }
    workflow.add_nodes([init_participant_wf(plan, settings, threads) for plan in plans])
    return workflow
