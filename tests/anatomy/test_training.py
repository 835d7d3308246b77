"""The training loop, which needs PyTorch."""

import importlib

import pytest

torch = pytest.importorskip("torch", reason="training needs PyTorch, which only it uses")


class Blobs:
    def view(self, rng, progress):
        box = torch.tensor(rng.normal(size=(1, 8, 8, 8))).float()
        return box, (box > 0).float()

    def losses(self, answer, target):
        return torch.nn.functional.binary_cross_entropy_with_logits(answer, target)[None]


def test_a_resumed_run_in_float32_equals_an_unbroken_one(repository, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(repository / "training")
    training = importlib.import_module("fit")

    def train(name, until):
        torch.manual_seed(0)
        network = training.UNet(1)
        schedule = training.Schedule(6, until, 0.01, 0.01)
        training.fit(network, Blobs(), schedule, tmp_path / name, torch.float32)
        return torch.nn.utils.parameters_to_vector(p.contiguous() for p in network.parameters())

    try:
        halfway, resumed, unbroken = train("a.pt", 3), train("a.pt", 6), train("b.pt", 6)
    finally:
        torch.set_flush_denormal(False)
    assert torch.equal(resumed, unbroken)
    assert not torch.equal(resumed, halfway)
