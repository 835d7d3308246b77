"""Rewriting an ONNX graph of 3D convolutions as one of 2D convolutions with the same weights.

onnxruntime has vectorised direct kernels for 2D convolutions only; in 3D it unrolls every patch,
which takes more than twice as long. So the volume's slices become the batch, and each slice is
given its two neighbours as further channels. The sums are the same, in another order.
"""

import numpy as np
import onnx
from onnx import helper, numpy_helper

_UNCHANGED = ("Add", "Relu", "Slice", "Constant")


class _Rewriter:
    def __init__(self, model: onnx.ModelProto) -> None:
        graph = onnx.shape_inference.infer_shapes(model).graph
        self.depths = {
            value.name: value.type.tensor_type.shape.dim[2].dim_value
            for value in (*graph.input, *graph.value_info)
            if len(value.type.tensor_type.shape.dim) == 5
        }
        self.stored = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def add(
        self, kind: str, *inputs: str | np.ndarray, to_name: str = "", **options: object
    ) -> str:
        names = []
        for value in inputs:
            if not isinstance(value, str):
                self.constants.append(numpy_helper.from_array(value, f"c{len(self.constants)}"))
            names.append(value if isinstance(value, str) else self.constants[-1].name)
        name = to_name or f"n{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, names, [name], **options))
        return name

    def convolution(self, node: onnx.NodeProto) -> None:
        source, weight, bias = node.input
        kernel = self.stored[weight]
        outputs, inputs, size, *_ = kernel.shape
        stride = helper.get_node_attr_value(node, "strides")[0]
        if size > 1:
            slices = np.arange(0, self.depths[source], stride)[:, None] + np.arange(size)
            padded = self.add("Pad", source, size // 2 * np.array([1, 0, 0, 0] * 2))
            gathered = self.add("Gather", padded, slices.ravel())
            source = self.add("Reshape", gathered, np.array([len(slices), size * inputs, 0, 0]))
        planar = kernel.swapaxes(1, 2).reshape(outputs, size * inputs, size, size)
        # Stored in half precision, which halves the file.
        weight = self.add("Cast", planar.astype(np.float16), to=onnx.TensorProto.FLOAT)
        options = {"strides": [stride] * 2, "pads": [size // 2] * 4}
        self.add("Conv", source, weight, self.stored[bias], to_name=node.output[0], **options)

    def doubling(self, node: onnx.NodeProto) -> None:
        source = node.input[0]
        options = {a.name: helper.get_attribute_value(a) for a in node.attribute}
        wider = self.add("Resize", source, "", np.float32([1, 1, 2, 2]), **options)
        self.add("Gather", wider, np.arange(self.depths[source]).repeat(2), to_name=node.output[0])


def as_planar(model: onnx.ModelProto) -> onnx.ModelProto:
    """A U-Net of ``unet.py``, with its input and output still (1, channel, x, y, z)."""
    graph, rewriter = model.graph, _Rewriter(model)
    (box,), (answer,) = graph.input, graph.output
    volume = rewriter.add("Squeeze", box.name, np.array([0]))
    slices = rewriter.add("Transpose", volume, perm=[1, 0, 2, 3])
    rewriter.depths[slices] = rewriter.depths[box.name]
    for original in graph.node:
        node = onnx.NodeProto()
        node.CopyFrom(original)
        node.input[:] = [slices if name == box.name else name for name in node.input]
        if node.op_type == "Conv":
            rewriter.convolution(node)
        elif node.op_type == "Resize":
            rewriter.doubling(node)
        elif node.op_type in _UNCHANGED:
            rewriter.nodes.append(node)
        else:
            raise NotImplementedError(f"{node.op_type} has no planar form here")
    volume = rewriter.add("Transpose", answer.name, perm=[1, 0, 2, 3])
    rewriter.add("Unsqueeze", volume, np.array([0]), to_name="answer")
    output = helper.make_value_info("answer", answer.type)
    used = {"answer", *(name for node in rewriter.nodes for name in node.input)}
    nodes = [node for node in rewriter.nodes if node.output[0] in used]
    planar = helper.make_graph(nodes, graph.name, [box], [output], rewriter.constants)
    return helper.make_model(planar, opset_imports=model.opset_import, ir_version=model.ir_version)
