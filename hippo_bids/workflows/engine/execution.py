"""Running a graph on this machine or through a cluster plugin, and never hanging."""

from __future__ import annotations

import gc
import importlib
import logging
import multiprocessing
import os
import re
import signal
import sys
import threading
import traceback
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import yaml
from nipype import Workflow
from nipype.pipeline import plugins

from hippo_bids.core.errors import HippoBidsError, InputError
from hippo_bids.core.threads import holding_cpu, share_cpus
from hippo_bids.io.formats.locks import lock_path
from hippo_bids.workflows.catalogue import STAGES
from hippo_bids.workflows.disks import describe_disk_fault
from hippo_bids.workflows.engine.cluster import batch_plugin
from hippo_bids.workflows.engine.interface import ABORT_MARK
from hippo_bids.workflows.engine.resources import Resources, limit_threads

logger = logging.getLogger(__name__)

PluginChoice = tuple[str, dict[str, Any]]
_START_METHOD = "fork" if sys.platform == "linux" else "spawn"
# Workers that wait for the next graph, with their imports, networks and kernels loaded.
_kept_pools: list[ProcessPoolExecutor] = []


def _start_worker(free_cpus: Any) -> None:
    """Leave Ctrl-C to the main process, and die with it even if it is killed outright."""
    share_cpus(free_cpus)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # A worker may outlive the locks of the participants that it was forked under.
    with suppress(psutil.Error, OSError):
        for file in psutil.Process().open_files():
            if Path(file.path).parent.name == lock_path(Path(), "any").parent.name:
                os.close(file.fd)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _preload(modules: Sequence[str]) -> None:
    with holding_cpu(1):
        limit_threads(1)
        for module in modules:
            importlib.import_module(module)


class _LocalPlugin(plugins.MultiProcPlugin):
    """MultiProc, which by itself waits for ever when a worker is killed."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__({"raise_insufficient": False} | plugin_args)
        self.pool.shutdown()  # type: ignore[has-type]
        self.pool = _kept_pools.pop() if _kept_pools else self._new_pool()

    def _new_pool(self) -> ProcessPoolExecutor:
        context = multiprocessing.get_context(_START_METHOD)
        free_cpus = context.Semaphore(self.processors)
        return ProcessPoolExecutor(self.processors, context, _start_worker, (free_cpus,))

    def _postrun_check(self) -> None:
        """MultiProc would end the workers here; :func:`execute` decides that."""
        gc.collect()

    def _prerun_check(self, graph: Any) -> None:
        """A step needs one CPU to start. Its threads take more whenever some are idle."""
        for node in graph:
            node.n_procs = 1
        super()._prerun_check(graph)
        # While the first step runs alone, another worker imports what the next ones need. Should
        # that fail, the step itself will meet the same error, and report it.
        if sum(count == 0 for _, count in graph.in_degree) < self.processors:
            names = {node.name for node in graph}
            self.pool.submit(_preload, [m for s in STAGES if s.name in names for m in s.preloads])

    def _async_callback(self, future: Any) -> None:
        """Results are read from the futures, where a dead worker shows."""

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        return future.result() if future.done() else None

    def _clean_queue(self, jobid: int, graph: Any, result: Any = None) -> None:
        if result is None:
            raise  # Nipype calls this while it handles the exception
        raise RuntimeError("".join(result["traceback"]))

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """Sleep until a node ends instead of polling, which costs either CPU or delay."""
        state = (self.proc_done.tobytes(), self.proc_pending.tobytes())
        if state != getattr(self, "_last_state", None):
            self._last_state = state
            # Nipype collects garbage on every call, which would walk all the libraries' objects.
            gc.freeze()
            try:
                super()._send_procs_to_workers(updatehash, graph)
            finally:
                gc.unfreeze()
        else:
            wait(self._task_obj.values(), timeout=5, return_when=FIRST_COMPLETED)

    def _sort_jobs(self, jobids: Any, scheduler: str | None = None) -> list[int]:
        """Visit by visit, so that the first reports come early; in each, the largest step first."""
        return sorted(jobids, key=lambda job: (self.procs[job]._hierarchy, -self.procs[job].mem_gb))

    def stop(self) -> None:
        for worker in multiprocessing.active_children():
            worker.kill()
        self.pool.shutdown(cancel_futures=True)


def read_plugin_choice(path: Path | None) -> PluginChoice:
    """The plugin's name and arguments from a ``--use-plugin`` file."""
    if path is None:
        return "MultiProc", {}
    remedy = "Write 'plugin: SLURM' (or another Nipype plugin) and, if needed, 'plugin_args:'"
    try:
        content = yaml.safe_load(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError, yaml.YAMLError) as error:
        cause = f"it cannot be read ({' '.join(str(error).split())})"
        raise InputError(path, cause, remedy) from error
    if not isinstance(content, dict) or not isinstance(content.get("plugin_args") or {}, dict):
        raise InputError(path, "it is not a mapping with plugin and plugin_args", remedy)
    name = str(content.get("plugin"))
    if not hasattr(plugins, f"{name}Plugin"):
        raise InputError(path, f"Nipype has no plugin '{name}'", remedy)
    if issubclass(getattr(plugins, f"{name}Plugin"), plugins.base.GraphPluginBase):
        raise InputError(path, f"{name} returns before its jobs have run", remedy)
    return name, content.get("plugin_args") or {}


def without_missing_pool(plugin: PluginChoice) -> PluginChoice:
    """Worker processes need semaphores, which Linux keeps in /dev/shm. Without them, none start."""
    if plugin[0] == "MultiProc":
        try:
            multiprocessing.get_context(_START_METHOD).Semaphore()
        except (OSError, ImportError) as error:
            logger.warning(
                "Worker processes need a writable /dev/shm (%s), so the steps run one at a time. "
                "In a container, mount a tmpfs there.",
                getattr(error, "strerror", error),
            )
            return "Linear", {}
    return plugin


def _cause_of_crash(error: Exception, workflow: Workflow) -> str | None:
    """A step's own message, or the disk's fault, which Nipype's bookkeeping may find first."""
    logs = workflow.config["execution"]["crashdump_dir"]
    told = "".join(traceback.format_exception(error))
    if messages := re.findall(f"{ABORT_MARK}(.*)", told):
        return str(messages[-1])
    if message := describe_disk_fault(error, [Path(workflow.base_dir), Path(logs).parent]):
        return message
    if not isinstance(error, RuntimeError):
        return None
    return f"A step ended without a result ({str(error).strip().splitlines()[-1]}). See {logs}."


def execute(
    workflow: Workflow, plugin: PluginChoice, resources: Resources, keep_workers: bool = False
) -> None:
    """Run a graph. With ``keep_workers``, the next call uses the same local worker processes."""
    name, arguments = plugin
    runner = batch_plugin(name, arguments, Path(workflow.base_dir))
    if name == "MultiProc":
        limits = {"n_procs": resources.cpus, "memory_gb": resources.memory_gb}
        runner = _LocalPlugin(limits | arguments)
        workflow.config["execution"]["poll_sleep_duration"] = 0
    try:
        workflow.run(runner or name, arguments)
        if keep_workers and isinstance(runner, _LocalPlugin):
            _kept_pools.append(runner.pool)
            runner = None
    except BrokenProcessPool as error:
        raise HippoBidsError(
            "A worker was killed, most likely for lack of memory. Give the job more memory, or "
            "lower --nprocs or --mem; the same command resumes the run."
        ) from error
    except HippoBidsError:
        raise
    except Exception as error:
        if cause := _cause_of_crash(error, workflow):
            raise HippoBidsError(cause) from error
        raise
    finally:
        if runner:
            runner.stop()
