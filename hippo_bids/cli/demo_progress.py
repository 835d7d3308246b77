"""The demo's progress: a bar with the time remaining on a terminal, and plain lines elsewhere."""

from __future__ import annotations

import re
import subprocess
import sys
from collections.abc import Sequence

from tqdm import tqdm

# Roughly what each step costs for one person, in CPU seconds. Only their ratios matter.
SIMULATION_COST = 3.0
_STAGE_COSTS = {
    "anatomy": 5.0,
    "overlays": 1.0,
    "diffusion_geometry": 6.0,
    "diffusion_report": 0.5,
    "diffusion": 2.5,
    "microstructure": 5.0,
    "tractography": 3.0,
    "vessels": 5.0,
    "shape": 4.0,
    "unfold": 3.0,
}
# These are paid once.
TEMPLATE_COST, GROUP_COST = 10.0, 20.0
_FINISHED_STAGE = re.compile(r"  sub-\S+  (\w+): done in \d+ s")
_ROUTINE_LINE = re.compile(r"[\d:]{8}  sub-\S+  \w+: ")
_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} remaining"


class DemoProgress:
    """Counts the work done for a cohort of ``people``, and passes on what the commands print."""

    def __init__(self, people: int) -> None:
        self._is_terminal = sys.stdout.isatty()
        person_cost = SIMULATION_COST + sum(_STAGE_COSTS.values())
        self._bar = tqdm(
            total=TEMPLATE_COST + people * person_cost + GROUP_COST,
            file=sys.stdout,
            disable=not self._is_terminal,
            bar_format=_BAR,
            dynamic_ncols=True,
            mininterval=0,
            miniters=0,
            smoothing=0,
        )

    def begin(self, title: str) -> None:
        self._bar.set_description_str(title)
        if not self._is_terminal:
            print(f"{title}.", flush=True)

    def advance(self, cost: float, text: str | None = None) -> None:
        """``text`` names the finished step where there is no bar to show it."""
        self._bar.update(min(cost, self._bar.total - self._bar.n))
        if text and not self._is_terminal:
            print(text, flush=True)

    def run(self, command: Sequence[str]) -> int:
        """Run one level of hippo-bids. On a terminal, its routine lines move the bar instead."""
        if not self._is_terminal:
            return subprocess.run(command).returncode
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
        ) as process:
            for line in process.stdout or ():
                finished = _FINISHED_STAGE.search(line)
                self.advance(_STAGE_COSTS.get(finished[1], 0) if finished else 0)
                if not _ROUTINE_LINE.match(line):
                    self._bar.write(line, sys.stdout, end="")
        return process.returncode

    def close(self) -> None:
        self._bar.close()
