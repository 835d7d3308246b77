"""Simulated gradient-echo scans as a scanner and its converter would leave them."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hippo_bids.core.visit_id import VisitId
from hippo_bids.simulate.bids import write_scan
from hippo_bids.simulate.vessels.phantom import FIELD_STRENGTH_T, SimulatedScan

_MINUTES_APART = 11


def write_time_points(root: Path, visit: VisitId, scans: Sequence[SimulatedScan]) -> None:
    """MEGRE files in 16 bits, the phase from −4096 to 4095, with ``ce-`` after contrast."""
    for index, scan in enumerate(scans):
        hours, minutes = divmod(index * _MINUTES_APART, 60)
        entities = {"ce": "ferumoxytol", "run": str(index)} if scan.dose_ppm else {}
        parts = {
            "mag": np.rint(scan.magnitude.data),
            "phase": np.minimum(np.floor(scan.phase_rad.data * (4096 / np.pi)), 4095),
        }
        for echo, time_s in enumerate(scan.echo_times_s):
            for part, data in parts.items():
                sidecar = {
                    "EchoTime": time_s,
                    "MagneticFieldStrength": FIELD_STRENGTH_T,
                    "AcquisitionTime": f"{10 + hours}:{minutes:02}:00",
                } | ({"Units": "arbitrary"} if part == "phase" else {})
                image = scan.magnitude.with_data(data[..., echo].astype(np.int16))
                names = entities | {"echo": str(echo + 1), "part": part}
                write_scan(root, visit, "anat", "MEGRE", image, sidecar, **names)
