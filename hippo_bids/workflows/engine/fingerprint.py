"""The key under which a node's results are cached."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import hippo_bids
from hippo_bids.settings import Settings
from hippo_bids.workflows.catalogue import Stage
from hippo_bids.workflows.planning import VisitPlan


def _tokens(value: Any) -> Iterator[str]:
    """Text that changes whenever ``value`` does, or a file that it names."""
    if isinstance(value, Path):
        yield str(value)
        if value.is_file():
            status = value.stat()
            # The change time catches a file swapped for one of the same size and date.
            yield f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    elif is_dataclass(value):
        yield from _tokens({field.name: getattr(value, field.name) for field in fields(value)})
    elif isinstance(value, Mapping):
        yield from _tokens(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}]"
        for item in value:
            yield from _tokens(item)
    else:
        yield repr(value.tolist() if isinstance(value, np.ndarray) else value)


@cache
def _code_digest() -> str:
    """Installs from git share a version number, so the code itself is part of the key."""
    digest = hashlib.sha256()
    for path in sorted(Path(hippo_bids.__file__).parent.rglob("*")):
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(path.read_bytes())
    return digest.hexdigest()


def node_fingerprint(stage: Stage, node: Stage, plan: VisitPlan, settings: Settings) -> str:
    """``node`` is the stage itself, or one of its parts."""
    visit, steps = plan.visit, settings.steps
    options = vars(getattr(settings, node.section)) if node.section else {}
    inputs = [
        _code_digest(),
        settings.work_dir,  # cached results name their folders
        [visit.id, visit.space, plan.stages[stage.name].files],
        [getattr(visit, field) for field in (*node.reads, *node.optional_reads)],
        [steps.ex_vivo, steps.random_seed, [step in steps.skip for step in node.steps]],
        {name: value for name, value in options.items() if name not in node.ignores},
    ]
    return hashlib.sha256("\n".join(_tokens(inputs)).encode(errors="replace")).hexdigest()
