"""Nipype's batch plugins (SLURM, SGE and their kin), made safe to rely on."""

from __future__ import annotations

import math
import re
import shutil
import subprocess
from pathlib import Path
from typing import Any, ClassVar

from nipype import Node
from nipype.pipeline import plugins

from hippo_bids.core.errors import HippoBidsError, InputError

# A shared file system may show a job's result only this long after the job has ended.
_RESULT_DELAY_S = 60
# Python with the libraries loaded, which a stage's estimate leaves out in part.
_INTERPRETER_GB = 0.5
_MEMORY_MARGIN = 1.25


def job_memory_mb(estimate_gb: float) -> int:
    """What to ask of a scheduler, which kills a job that needs more."""
    return 256 * math.ceil(4 * (_MEMORY_MARGIN * estimate_gb + _INTERPRETER_GB))


class BatchPlugin(plugins.base.SGELikeBatchManagerBase):
    """Mixed into one of Nipype's plugins, whose other methods it leaves alone."""

    commands: ClassVar[dict[str, tuple[str, str]]] = {
        "SLURM": ("sbatch", "scancel"),
        "SGE": ("qsub", "qdel"),
        "PBS": ("qsub", "qdel"),
    }
    name: str

    def _prerun_check(self, graph: Any) -> None:
        delay_s = self.plugin_args.get("job_finished_timeout", _RESULT_DELAY_S)
        self._config["execution"]["job_finished_timeout"] = delay_s

    def _scheduler_arguments(self, node: Node) -> str:
        """The user's, with this step's needs filled in; SLURM is told them unless they say."""
        key = f"{self.commands[self.name][0]}_args"
        text = str(self.plugin_args.get(key) or "")
        if self.name == "SLURM":
            if not re.search(r"(^|\s)(-c|--cpus-per-task)", text):
                text += " --cpus-per-task={threads}"
            if "--mem" not in text:
                text += " --mem={memory_mb}M"
        memory_mb = job_memory_mb(node.mem_gb)
        return text.replace("{threads}", str(node.n_procs)).replace("{memory_mb}", str(memory_mb))

    def _submit_job(self, node: Node, updatehash: bool = False) -> Any:
        # Nipype would take an earlier run's result for that of a job cancelled in the queue.
        for result in Path(node.output_dir()).glob("result_*.pklz"):
            result.unlink()
        submit = self.commands[self.name][0]
        arguments = self._scheduler_arguments(node)
        # Nipype leaves its own out if the text holds "-o" or "-e" anywhere, as --exclude does.
        logs = Path(node.base_dir) / "batch-logs"
        logs.mkdir(exist_ok=True)
        log = logs / "slurm-%j.out" if self.name == "SLURM" else logs
        node.plugin_args = {"overwrite": True, f"{submit}_args": f"-o {log} -e {log} {arguments}"}
        try:
            return super()._submit_job(node, updatehash)
        except RuntimeError as error:
            said = str(error).rpartition("Standard error:")[2].partition("Return code")[0]
            raise HippoBidsError(
                f"{submit} refused a job ({' '.join(said.split())}). "
                f"Check {submit}_args in the --use-plugin file."
            ) from error

    def _get_result(self, taskid: int) -> Any:
        result = super()._get_result(taskid)
        if result and "results file does not exist" in "".join(result["traceback"] or ""):
            self._lost_job = taskid
        return result

    def _clean_queue(self, jobid: int, graph: Any, result: Any = None) -> Any:
        if lost := getattr(self, "_lost_job", None):
            node = self.procs[jobid]
            raise HippoBidsError(
                f"{self.name} job {lost} ({node.fullname}) ended without a result: it was "
                f"cancelled, or ran out of time or memory. See {node.base_dir}/batch-logs; "
                "the same command resumes the run."
            )
        return super()._clean_queue(jobid, graph, result)

    def stop(self) -> None:
        """Cancel the jobs still out, which would go on writing after the locks are gone."""
        cancel = self.commands[self.name][1]
        if self._pending and shutil.which(cancel):
            subprocess.run([cancel, *map(str, self._pending)], capture_output=True)


def batch_plugin(name: str, arguments: dict[str, Any], work_dir: Path) -> BatchPlugin | None:
    """None for a plugin that Nipype should run as it is."""
    if name not in BatchPlugin.commands:
        return None
    submit = BatchPlugin.commands[name][0]
    if not shutil.which(submit):
        cause = f"the {name} plugin needs {submit}, which is not on the PATH"
        remedy = "Run on a submit host and outside any container, or use hippo-bids-slurm"
        raise InputError("--use-plugin", cause, remedy)
    # Nipype pastes these paths into shell commands and Python source.
    if unsafe := re.search(r"[^\w/.+@=,-]", str(work_dir)):
        cause = f"Nipype's {name} plugin cannot use a work folder with '{unsafe[0]}' in its path"
        raise InputError(work_dir, cause, "Give another with --work-dir")
    bases = (BatchPlugin, getattr(plugins, f"{name}Plugin"))
    plugin: BatchPlugin = type(f"{name}Plugin", bases, {"name": name})(plugin_args=arguments)
    return plugin
