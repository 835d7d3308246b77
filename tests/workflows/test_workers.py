"""A cohort runs as several graphs, and should load its libraries only for the first."""

import subprocess
import sys

SCRIPT = """
import fcntl, multiprocessing, os, sys
from pathlib import Path
from nipype import Node, Workflow
from hippo_bids.io.formats.locks import lock_path, locked
from hippo_bids.workflows.engine.execution import execute
from hippo_bids.workflows.engine.interface import RunTask
from hippo_bids.workflows.engine.resources import Resources

def note_process(before, folder):
    (folder.path / "pid").write_text(str(os.getpid()))

if __name__ == "__main__":
    root = Path(sys.argv[1])
    for name in ("first", "last"):
        workflow = Workflow(name, base_dir=str(root))
        workflow.config["execution"] = {"crashdump_dir": ".", "remove_unnecessary_outputs": False}
        workflow.add_nodes([Node(RunTask(note_process, []), "node")])
        with locked(lock_path(root, name)):
            execute(workflow, ("MultiProc", {}), Resources(1, 1, 1), keep_workers=name == "first")
        with lock_path(root, name).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert not multiprocessing.active_children()
"""


def test_graphs_share_their_workers_which_keep_no_lock(tmp_path):
    (script := tmp_path / "run.py").write_text(SCRIPT)
    subprocess.run([sys.executable, script, tmp_path], check=True, timeout=120)
    first, last = ((tmp_path / name / "node/pid").read_text() for name in ("first", "last"))
    assert first == last
