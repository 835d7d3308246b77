"""The one Nipype interface: it runs a task in the node's folder."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, SimpleInterface, TraitedSpec, traits
from nipype.interfaces.io import add_traits

from hippo_bids.core.scratch import scratch_folder
from hippo_bids.core.threads import holding_cpu
from hippo_bids.workflows.engine.allocator import reusing_memory
from hippo_bids.workflows.engine.resources import limit_threads
from hippo_bids.workflows.log import explain, log_path, log_to_file
from hippo_bids.workflows.products import StageFolder

Task = Callable[[Mapping[str, StageFolder], StageFolder], None]
ABORT_MARK = "hippo-bids cannot go on: "
# At Python's 5 ms, a thread that draws a figure would stall another between its kernels.
_THREAD_TURN_S = 2e-4


class _Inputs(DynamicTraitedSpec):
    fingerprint = traits.Str(desc="changes whenever the task's own inputs do")


class _Outputs(TraitedSpec):
    result = traits.Str(desc="the node's folder and a token that is new each time it really runs")


class RunTask(SimpleInterface):
    """Takes the ``result`` of each node that it waits for as an input named in ``before``."""

    input_spec = _Inputs
    output_spec = _Outputs

    def __init__(self, task: Task, before: Sequence[str], threads: int = 1, **inputs: Any) -> None:
        super().__init__(**inputs)
        self._task, self._before, self._threads = task, list(before), threads
        self._log_path = log_path()
        add_traits(self.inputs, self._before)

    def _run_interface(self, runtime: Any) -> Any:
        before = {
            name: StageFolder(Path(getattr(self.inputs, name).rpartition("#")[0]))
            for name in self._before
        }
        try:
            # On a cluster the node runs in a new process.
            if self._log_path and not log_path():
                log_to_file(self._log_path)
            # A step's threads go to volumes, patches and sides, not to the libraries' own pools.
            limit_threads(1)
            sys.setswitchinterval(_THREAD_TURN_S)
            scratch = scratch_folder(Path(runtime.cwd), [f.path for f in before.values()])
            with holding_cpu(self._threads), scratch, reusing_memory():
                self._task(before, StageFolder(Path(runtime.cwd)))
        except Exception as error:
            # Nipype hands back only a traceback's text; the mark lets the message be found in it.
            written = [Path(runtime.cwd), *([self._log_path.parent] if self._log_path else [])]
            raise RuntimeError(ABORT_MARK + explain(error, written)) from None
        self._results["result"] = f"{runtime.cwd}#{uuid.uuid4().hex}"
        return runtime
