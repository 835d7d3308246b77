"""Labels and maps in the TemplateFlow spaces of ``--output-spaces``."""

from __future__ import annotations

import math

from hippo_bids.core.bibliography import cite
from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.io.bids.visit import Visit
from hippo_bids.io.formats.headers import read_header
from hippo_bids.io.templates.choice import Template, find_templates
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan

# The template as it is read, cleaned and searched.
_BYTES_PER_TEMPLATE_VOXEL = 32
_BYTES_PER_SCAN_VOXEL = 12


def _requested(settings: Settings, notes: list[Note]) -> list[Template]:
    return find_templates(settings.spaces.template_root, settings.spaces.template_spaces, notes)


def plan(visit: Visit, settings: Settings) -> Plan:
    notes: list[Note] = []
    if not (templates := _requested(settings, notes)):
        return Plan(runs=False, notes=tuple(notes))
    assert visit.reference is not None
    if not visit.has_head_reference or (visit.labels and settings.steps.ex_vivo):
        raise InputError(
            visit.reference.path,
            "with imported labels, registration to a template needs an in vivo T1w, and this "
            "visit has none",
            "Run this participant without --output-spaces",
        )
    voxels = max(math.prod(read_header(template.t1w, notes)[0].shape) for template in templates)
    scan_voxels = math.prod(visit.reference.grid.shape)
    needed = _BYTES_PER_TEMPLATE_VOXEL * voxels + _BYTES_PER_SCAN_VOXEL * scan_voxels
    steps = tuple(f"labels and maps in {item.space}, from {item.t1w}" for item in templates)
    files = tuple(template.t1w for template in templates)
    return Plan(True, steps, tuple(notes), 0.4 + needed / 2**30, files)


def run(job: Job) -> None:
    from hippo_bids.workflows.stages.spaces.results import write_space

    # The resolutions of one template share a registration, to the finest of them.
    by_label: dict[str, list[Template]] = {}
    for template in _requested(job.settings, []):
        by_label.setdefault(template.space.label, []).append(template)
    for templates in by_label.values():
        write_space(job, templates)
    job.methods(
        f"Labels and maps were resampled to {' and '.join(by_label)} space (TemplateFlow) in a "
        f"single interpolation step. The {job.visit.space} image was registered to the template "
        "by an affine transform, followed by symmetric diffeomorphic registration (SyN) around "
        "the hippocampi.",
        cite("avants2008"),
        cite("ciric2022"),
    )
