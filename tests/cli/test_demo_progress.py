import sys
from contextlib import closing

from hippo_bids.cli import demo_progress
from hippo_bids.cli.demo_progress import DemoProgress
from hippo_bids.workflows.catalogue import STAGES

LINES = "10:00:01  sub-01  anatomy: done in 5 s\n10:00:02  warning: sub-01  shape: It is odd."


def shown(capfd):
    with closing(DemoProgress(people=1)) as progress:
        progress.begin("Simulating")
        progress.advance(demo_progress.TEMPLATE_COST, "Simulated sub-01")
        assert progress.run([sys.executable, "-c", f"print({LINES!r}); exit(3)"]) == 3
    return capfd.readouterr().out


def test_a_log_gets_plain_lines(capfd):
    assert shown(capfd) == f"Simulating.\nSimulated sub-01\n{LINES}\n"


def test_a_terminal_gets_a_bar_that_finished_stages_move_and_the_warnings(capfd, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setattr(demo_progress, "_STAGE_COSTS", {"anatomy": 17.0})
    text = shown(capfd)
    assert "Simulating  20%" in text and "Simulating  54%" in text and "remaining" in text
    assert "It is odd." in text and "done in" not in text


def test_the_weighted_stages_exist():
    assert set(demo_progress._STAGE_COSTS) <= {node.name for s in STAGES for node in s.nodes}
