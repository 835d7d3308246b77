"""Nipype's batch plugins, made safe to rely on.

Nipype ignores the exit status of a scheduler's commands: a refused job becomes an IndexError, and
a busy controller makes every job seem finished. So SLURM and SGE are spoken to from here.
"""

from __future__ import annotations

import math
import os
import re
import shlex
import shutil
import subprocess
import time
from pathlib import Path
from typing import Any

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


def _call(*command: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, capture_output=True, text=True, errors="replace")


class BatchPlugin(plugins.base.SGELikeBatchManagerBase):
    """What every batch plugin needs."""

    def _prerun_check(self, graph: Any) -> None:
        delay_s = self.plugin_args.get("job_finished_timeout", _RESULT_DELAY_S)
        self._config["execution"]["job_finished_timeout"] = delay_s

    def _submit_job(self, node: Node, updatehash: bool = False) -> Any:
        # Nipype would take an earlier run's result for that of a job cancelled in the queue.
        for result in Path(node.output_dir()).glob("result_*.pklz"):
            result.unlink()
        return super()._submit_job(node, updatehash)

    def _clean_queue(self, jobid: int, graph: Any, result: Any = None) -> Any:
        text = "".join(result["traceback"]) if result else ""
        if lost := re.search(r"Job id \((.*?)\) finished or terminated", text):
            node = self.procs[jobid]
            raise HippoBidsError(
                f"Cluster job {lost[1]} ({node.fullname}) ended without a result: it was "
                "cancelled, or ran out of time or memory. Its log is in "
                f"{node.base_dir}/{node.fullname.partition('.')[0]}/batch; "
                "the same command resumes the run."
            )
        return super()._clean_queue(jobid, graph, result)

    def stop(self) -> None:
        """Cancel the jobs still out, which would go on writing after the locks are gone."""


class _KnownScheduler(BatchPlugin):
    submit_command: str
    cancel_command: str
    job_id_pattern: str

    def _arguments(self, given: str, name: str, log: str) -> list[str]:
        raise NotImplementedError

    def _submit_batchtask(self, scriptfile: str, node: Node) -> int:
        key = f"{self.submit_command}_args"
        given = os.path.expandvars(str(self.plugin_args.get(key) or ""))
        name = ".".join(reversed(node.fullname.split(".")))
        needs = {"threads": node.n_procs, "memory_mb": job_memory_mb(node.mem_gb)}
        arguments = [
            re.sub(r"\{(threads|memory_mb)\}", lambda match: str(needs[match[1]]), argument)
            for argument in self._arguments(given, name, f"{scriptfile}.log")
        ]
        for attempt in range(self._max_tries + 1):
            time.sleep(self._retry_timeout if attempt else 0)
            result = _call(self.submit_command, *arguments, scriptfile)
            if found := re.search(self.job_id_pattern, result.stdout, re.MULTILINE):
                self._pending[int(found[1])] = node.output_dir()
                return int(found[1])
        said = " ".join((result.stderr or result.stdout).split())
        raise HippoBidsError(
            f"{self.submit_command} refused a job ({said}). Check {key} in the --use-plugin file."
        )

    def stop(self) -> None:
        if self._pending:
            _call(self.cancel_command, *map(str, self._pending))


class _Slurm(_KnownScheduler, plugins.SLURMPlugin):
    submit_command, cancel_command, job_id_pattern = "sbatch", "scancel", r"^(\d+)(;.*)?$"

    def _arguments(self, given: str, name: str, log: str) -> list[str]:
        """The user's come last, and so win; but sbatch refuses --mem beside --mem-per-cpu."""
        memory = [] if "--mem" in given + self._template else ["--mem={memory_mb}M"]
        ours = ["--parsable", f"--job-name={name}", f"--output={log}", "--cpus-per-task={threads}"]
        return [*ours, *memory, *shlex.split(given)]

    def _is_pending(self, taskid: int) -> bool:
        result = _call("squeue", "--noheader", "--format=%i", f"--jobs={taskid}")
        if result.returncode:
            return "Invalid job id" not in result.stderr
        return bool(result.stdout.strip())


class _GridEngine(_KnownScheduler, plugins.SGEPlugin):
    submit_command, cancel_command, job_id_pattern = "qsub", "qdel", r"^(\d+)$"

    def _arguments(self, given: str, name: str, log: str) -> list[str]:
        return ["-terse", "-N", name, "-j", "y", "-o", log, *shlex.split(given)]

    def _is_pending(self, taskid: int) -> bool:
        """A job in an error state stays listed, and will never run."""
        result = _call("qstat")
        rows = (line.split() for line in result.stdout.splitlines())
        states = [row[4] for row in rows if row[:1] == [str(taskid)]]
        if any("E" in state for state in states):
            _call(self.cancel_command, str(taskid))
        return result.returncode != 0 or bool(states)


def batch_plugin(name: str, arguments: dict[str, Any], work_dir: Path) -> BatchPlugin | None:
    """None for a plugin that submits no batch jobs."""
    theirs = getattr(plugins, f"{name}Plugin")
    if not issubclass(theirs, plugins.base.SGELikeBatchManagerBase):
        return None
    known = {"SLURM": _Slurm, "SGE": _GridEngine}.get(name)
    if known and not shutil.which(known.submit_command):
        cause = f"the {name} plugin needs {known.submit_command}, which is not on the PATH"
        remedy = "Run on a submit host and outside any container, or use hippo-bids-slurm"
        raise InputError("--use-plugin", cause, remedy)
    # Nipype pastes this path into Python source and, for other schedulers, into shell commands.
    if unsafe := re.search(r"['\\\n%$]" if known else r"[^\w/.+@=,-]", str(work_dir)):
        cause = f"the {name} plugin cannot use a work folder with {unsafe[0]!r} in its path"
        raise InputError(work_dir, cause, "Give another with --work-dir")
    return (known or type(theirs.__name__, (BatchPlugin, theirs), {}))(plugin_args=arguments)
