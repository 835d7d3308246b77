"""Train one of the networks. It resumes from its checkpoint in WORK_DIR.

python training/train.py {head,hippocampus,ageing,layers,subfields} WORK_DIR

`ageing` is the last stage of the hippocampus network, and starts where `hippocampus` ended.
`subfields` starts from `ageing`, and learns the labels of `layers`.
"""

import argparse
from pathlib import Path

import onnx
import torch
from fit import SEED, Schedule, fit, load_network, native_precision
from head_views import HeadTask
from hippocampus_views import OUTPUTS, HippocampusTask
from layer_views import LayersTask
from subfield_views import SubfieldTask
from unet import LayersNet, UNet

from hippo_bids.anatomy.head_box import COORDINATE_CHANNELS
from hippo_bids.anatomy.hippocampus_box import MOTION_CHANNEL, SUBFIELD_CHANNELS
from hippo_bids.anatomy.weights import HIPPOCAMPUS_WEIGHTS

STEPS = {"head": 3400, "hippocampus": 8000, "ageing": 1200, "layers": 11200, "subfields": 1600}


def from_segmenter_1() -> UNet:
    """The released network, with each protocol's channel a copy of its whole hippocampus."""
    graph = onnx.load(HIPPOCAMPUS_WEIGHTS[1]).graph
    stored = {
        t.name.removesuffix(".half"): onnx.numpy_helper.to_array(t) for t in graph.initializer
    }
    network, order = UNet(OUTPUTS), []
    for module in network.modules():
        if isinstance(module, torch.nn.Conv3d):
            module.register_forward_hook(lambda layer, *_: order.append(layer))
    network.eval()(torch.zeros(1, 1, 8, 8, 8))
    layers, rows = list(order), [0, 0, *range(2, 12), 0, 0]
    nodes = [node for node in graph.node if node.op_type == "Conv"]
    for layer, node in zip(layers, nodes, strict=True):
        layer._forward_hooks.clear()
        for parameter, name in zip((layer.weight, layer.bias), node.input[1:], strict=True):
            values = torch.tensor(stored[name]).float()
            parameter.data.copy_(values[rows] if layer is network.head else values)
    network.head.weight.data[MOTION_CHANNEL] = 0
    network.head.bias.data[MOTION_CHANNEL] = -3
    return network.train()


def with_subfield_head(network: UNet) -> UNet:
    """The hippocampus network, answering with background and the seven subfields instead."""
    whole, head = network.head, torch.nn.Conv3d(network.head.in_channels, 8, 1)
    for new, old in zip(head.parameters(), whole.parameters(), strict=True):
        fields = old.data[list(SUBFIELD_CHANNELS)]
        new.data.copy_(torch.cat([fields.mean(0, keepdim=True) - old.data[:1], fields]))
    network.head = head
    return network.train()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=STEPS)
    parser.add_argument("work_dir", type=Path)
    parser.add_argument("--steps", type=int, help="the length of the whole schedule")
    parser.add_argument("--until", type=int, help="stop at this step, to be resumed")
    parser.add_argument("--float32", action="store_true", help="even if the CPU has bfloat16")
    arguments = parser.parse_args()
    torch.manual_seed(SEED)
    steps = arguments.steps or STEPS[arguments.network]
    if arguments.network == "head":
        network, task = UNet(COORDINATE_CHANNELS.stop), HeadTask(arguments.work_dir)
        rates = (0.012, 0.004)
    elif arguments.network == "layers":
        network, task, rates = LayersNet(), LayersTask(arguments.work_dir), (0.012, 0.004)
    elif arguments.network == "subfields":
        network = with_subfield_head(load_network(arguments.work_dir / "ageing.pt")[1])
        task, rates = SubfieldTask(arguments.work_dir), (0.005, 0.003)
    elif arguments.network == "hippocampus":
        network, task = from_segmenter_1(), HippocampusTask(arguments.work_dir, is_ageing=False)
        rates = (0.006, 0.002)
    else:
        network = load_network(arguments.work_dir / "hippocampus.pt")[1].train()
        task, rates = HippocampusTask(arguments.work_dir, is_ageing=True), (0.0015, 0.0005)
    precision = torch.float32 if arguments.float32 else native_precision()
    schedule = Schedule(steps, arguments.until or steps, *rates)
    fit(network, task, schedule, arguments.work_dir / f"{arguments.network}.pt", precision)


if __name__ == "__main__":
    main()
