"""Start-up for one participant of 5,000, beside that for a dataset of one."""

from __future__ import annotations

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
from common import HIPPO_BIDS, run_measured, show

from hippo_bids.core.image import Image
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.discovery import find_participants, find_visits
from hippo_bids.io.formats.tsv import write_tsv
from hippo_bids.settings import Settings
from hippo_bids.settings.general import InputOptions
from hippo_bids.simulate.bids import write_dataset, write_dwi, write_scan
from hippo_bids.simulate.protocols import reference_protocol

REPEATS = 3


def write_cohort(root: Path, count: int) -> None:
    """A T1w and a diffusion series each, hard-linked to the first participant's."""
    write_dataset(root)
    gradients, first = reference_protocol(), VisitId("0000")
    write_scan(root, first, "anat", "T1w", Image(np.ones((96, 96, 96), np.uint8), np.eye(4)))
    write_dwi(
        root, first, Image(np.ones((8, 8, 8, len(gradients)), np.uint8), np.eye(4)), gradients
    )
    files = list(root.glob("sub-0000/*/*"))
    subjects = [f"sub-{number:04}" for number in range(count)]
    for subject in subjects[1:]:
        for source in files:
            link = root / str(source.relative_to(root)).replace("sub-0000", subject)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.hardlink_to(source)
    write_tsv(root / "participants.tsv", ["participant_id", "age"], [(s, 40) for s in subjects])


def discover(root: Path) -> None:
    settings = Settings(root, root.parent / "out", inputs=InputOptions(participant_label=("0000",)))
    find_visits(settings, *find_participants(settings))


def startup_seconds(root: Path) -> float:
    arguments = [root, root.parent / "out", "participant", "--participant-label", "0000"]
    return run_measured([*HIPPO_BIDS, *arguments, "--dry-run"]).cpu_seconds


def discovery_seconds(root: Path) -> float:
    start = time.process_time()
    discover(root)
    return time.process_time() - start


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small"), Path(folder, "large")
        write_cohort(small, 1)
        write_cohort(large, 5000)
        discover(small)  # imports pybids and loads the BIDS schema
        rows: list[tuple[object, ...]] = [("CPU seconds", "of 1", "of 5,000", "ratio", "target")]
        for name, measure, target in [
            ("command, to the end of planning", startup_seconds, "at most 2"),
            ("finding the inputs alone", discovery_seconds, ""),
        ]:
            pairs = [(measure(small), measure(large)) for _ in range(REPEATS)]
            one, many = map(statistics.median, zip(*pairs, strict=True))
            rows.append((name, one, many, many / one, target))
    show(rows)


if __name__ == "__main__":
    main()
