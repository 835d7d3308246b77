"""Write a checkpoint as an ONNX file, with weights stored in half precision.

python training/export.py {head,ageing,layers,subfields} WORK_DIR
"""

import argparse
import io
from pathlib import Path

import numpy as np
import onnx
import torch
from fit import load_network
from planar import as_planar

from hippo_bids.anatomy.head_box import HEAD_SHAPE
from hippo_bids.anatomy.hippocampus_box import BOX_SHAPE
from hippo_bids.anatomy.layer_box import LAYER_SHAPE
from hippo_bids.anatomy.weights import (
    HEAD_WEIGHTS,
    HIPPOCAMPUS_WEIGHTS,
    LAYERS_WEIGHTS,
    SUBFIELD_WEIGHTS,
    run_network,
)


def export(checkpoint: Path, shape: tuple[int, ...], output: Path) -> None:
    step, network = load_network(checkpoint)
    box = torch.randn(1, *shape, generator=torch.Generator().manual_seed(0)) / 2
    exported = io.BytesIO()
    torch.onnx.export(
        network, (box,), exported, input_names=["box"], opset_version=17, dynamo=False
    )
    model = as_planar(onnx.load_from_string(exported.getvalue()))
    model.doc_string = f"hippo-bids {output.stem}, {step} steps; see LICENSE beside this file"
    onnx.save(model, output)
    answer = run_network(output, box[0].numpy())
    np.testing.assert_allclose(answer, network(box)[0].detach(), atol=0.1, rtol=0.01)


def main() -> None:
    targets = {
        "head": ((1, *HEAD_SHAPE), HEAD_WEIGHTS),
        "ageing": ((1, *BOX_SHAPE), HIPPOCAMPUS_WEIGHTS[2]),
        "layers": ((19, *(size // 2 for size in LAYER_SHAPE)), LAYERS_WEIGHTS),
        "subfields": ((1, *BOX_SHAPE), SUBFIELD_WEIGHTS),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=targets)
    parser.add_argument("work_dir", type=Path)
    parser.add_argument("--output", type=Path, help="instead of the package's own file")
    arguments = parser.parse_args()
    shape, packaged = targets[arguments.network]
    export(arguments.work_dir / f"{arguments.network}.pt", shape, arguments.output or packaged)


if __name__ == "__main__":
    main()
