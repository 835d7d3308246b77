"""The trained networks, and running one."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path
from typing import Any

from hippo_bids.core.image import Array

_FOLDER = Path(__file__).parent
HEAD_WEIGHTS = _FOLDER / "segmenter-2-head.onnx"
LAYERS_WEIGHTS = _FOLDER / "layers-1.onnx"
SUBFIELD_WEIGHTS = _FOLDER / "segmenter-2-subfields.onnx"
HIPPOCAMPUS_WEIGHTS = {1: _FOLDER / "segmenter-1.onnx", 2: _FOLDER / "segmenter-2.onnx"}


@cache
def open_session(weights: Path) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # read at import
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    # Boxes run side by side instead, which keeps sums in one order for any thread count.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    # It would reserve the working memory a second time, and gains nothing.
    options.enable_mem_pattern = False
    return onnxruntime.InferenceSession(weights, options, ["CPUExecutionProvider"])


def release_networks() -> None:
    """Each keeps its working memory, hundreds of MB in all, and takes 10 ms to open again."""
    open_session.cache_clear()


def run_network(weights: Path, box: Array) -> Array:
    """The output (channel, x, y, z) for a normalised float32 box, with or without channels."""
    return open_session(weights).run(None, {"box": box.reshape(1, -1, *box.shape[-3:])})[0][0]
