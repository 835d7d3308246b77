"""The trained networks, and running one."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path
from typing import Any

from hippo_bids.core.image import Array

_FOLDER = Path(__file__).parent
HEAD_WEIGHTS = _FOLDER / "segmenter-2-head.onnx"
HIPPOCAMPUS_WEIGHTS = {1: _FOLDER / "segmenter-1.onnx", 2: _FOLDER / "segmenter-2.onnx"}


@cache
def open_session(weights: Path) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # read at import
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    # Boxes run side by side instead, which keeps sums in one order for any thread count.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    return onnxruntime.InferenceSession(weights, options, ["CPUExecutionProvider"])


def run_network(weights: Path, box: Array) -> Array:
    """The answer, of shape (channel, *box.shape), to a normalised float32 box."""
    return open_session(weights).run(None, {"box": box[None, None]})[0][0]
