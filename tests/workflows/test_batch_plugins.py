"""Nipype's batch plugins against stand-in schedulers. ``make slurm`` uses a real one."""

import pytest

from hippo_bids.cli.environment import forbid_telemetry
from hippo_bids.core import HippoBidsError


@pytest.fixture
def run(tmp_path):
    forbid_telemetry()
    from nipype import Function, Node, Workflow

    from hippo_bids.workflows.engine.execution import execute
    from hippo_bids.workflows.engine.resources import Resources

    def run(name, number, work="work", **arguments):
        source = "def write(number):\n    open('number', 'w').write(str(number))"
        node = Node(Function(["number"], function=source), "step", n_procs=3, mem_gb=2)
        node.inputs.number = number
        workflow = Workflow("test", base_dir=str(tmp_path / work))
        workflow.config["execution"] = {
            "poll_sleep_duration": 0.05,
            "stop_on_first_crash": True,
            "remove_unnecessary_outputs": False,
            "crashdump_dir": str(tmp_path),
        }
        workflow.add_nodes([node])
        execute(workflow, (name, arguments), Resources(1, 1, 1))
        return (tmp_path / work / "test/step/number").read_text()

    return run


def test_slurm_is_told_the_needs_and_a_lost_job_is_not_the_old_result(run, stand_in):
    # At first the controller is too busy to answer, which does not mean that the job is over.
    looks = stand_in("squeue", '[[ $(wc -l <"$0.calls") -gt 2 ]]')
    stand_in("scancel")
    calls = stand_in("sbatch", 'bash "${@: -1}" >&2; echo 7')
    assert run("SLURM", 1, sbatch_args="--exclude=node1") == "1"
    assert {"--exclude=node1", "--cpus-per-task=3", "--mem=3072M"} < set(calls()[0])
    assert len(looks()) == 3

    stand_in("sbatch", "echo 8")
    with pytest.raises(HippoBidsError, match=r"job 8 .* without a result"):
        run("SLURM", 2, job_finished_timeout=0.01)


def test_sge_is_told_the_needs_and_waited_for(run, stand_in):
    stand_in("qdel")
    calls = stand_in("qsub", "echo 7")
    # The job waits for one look at the queue, runs at the next, and is then forgotten.
    stand_in(
        "qstat",
        """case $(wc -l <"$0.calls") in
        1) echo '<job_info></job_info>' ;;
        2) echo '7 0.5 step someone qw 01/01/2026 12:00:00 3' ;;
        3) sh $(grep -o "/[^[:space:]]*[.]sh" "${0%qstat}qsub.calls" | tail -1) >&2 ;;
        esac""",
    )
    assert run("SGE", 1, qsub_args="-pe smp {threads} -l mem_free={memory_mb}M") == "1"
    assert "-pe smp 3 -l mem_free=3072M" in " ".join(calls()[0])


def test_a_refused_job_shows_the_schedulers_reason(run, stand_in):
    stand_in("sbatch", "echo 'invalid partition' >&2; exit 1")
    with pytest.raises(HippoBidsError, match=r"refused a job \(invalid partition\)"):
        run("SLURM", 1, max_tries=0)


def test_a_work_folder_that_nipype_cannot_quote_is_refused(run, stand_in):
    stand_in("sbatch")
    with pytest.raises(HippoBidsError, match="--work-dir"):
        run("SLURM", 1, work="Ann's work")
