"""Write a checkpoint as the package's ONNX file, with weights stored in half precision.

python training/export.py WORK_DIR
"""

import argparse
import io
from pathlib import Path

import numpy as np
import onnx
import torch
from unet import UNet

from hippo_bids.anatomy.network import BOX_SHAPE, WEIGHTS, open_session


def halve_weights(graph: onnx.GraphProto) -> None:
    for tensor in graph.initializer:
        if tensor.data_type == onnx.TensorProto.FLOAT and len(tensor.dims) == 5:
            name, half = tensor.name, onnx.numpy_helper.to_array(tensor).astype(np.float16)
            tensor.CopyFrom(onnx.numpy_helper.from_array(half, f"{name}.half"))
            cast = onnx.helper.make_node("Cast", [tensor.name], [name], to=onnx.TensorProto.FLOAT)
            graph.node.insert(0, cast)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work_dir", type=Path)
    parser.add_argument("--output", type=Path, default=WEIGHTS)
    arguments = parser.parse_args()
    step, state, *_ = torch.load(arguments.work_dir / "checkpoint.pt")
    network = UNet().eval()
    network.load_state_dict(state)
    box = torch.randn(1, 1, *BOX_SHAPE, generator=torch.Generator().manual_seed(0)) / 2
    exported = io.BytesIO()
    torch.onnx.export(
        network, (box,), exported, input_names=["box"], opset_version=17, dynamo=False
    )
    model = onnx.load_from_string(exported.getvalue())
    halve_weights(model.graph)
    model.doc_string = f"hippo-bids segmenter, {step} steps, CC BY-SA 4.0"
    arguments.output.parent.mkdir(exist_ok=True)
    onnx.save(model, arguments.output)
    (logits,) = open_session(arguments.output).run(None, {"box": box.numpy()})
    np.testing.assert_allclose(logits, network(box).detach(), atol=0.1)


if __name__ == "__main__":
    main()
