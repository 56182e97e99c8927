"""Telling a network from a statistical model."""

import pytest
import torch
from torch import nn

import torch_srnl as srnl
from tests.support import flat, scripted
from torch_srnl.optim.layers import has_hidden_layers, is_network


def modules(*layers):
    return nn.ModuleList(layers)


def mlp():
    return nn.Sequential(nn.Linear(5, 8), nn.ReLU(inplace=True), nn.Linear(8, 2))


class Adapted(nn.Module):
    """A frozen layer with a LoRA adapter, whose second factor starts at zero."""

    def __init__(self):
        super().__init__()
        self.base = nn.Linear(5, 7).requires_grad_(False)
        self.down, self.up = nn.Linear(5, 2, bias=False), nn.Linear(2, 7, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.base(x) + self.up(self.down(x))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head = nn.LSTM(5, 6), nn.Linear(6, 1)

    def forward(self, x):
        return self.head(self.cell(x)[0])


class SideBySide(nn.Module):
    """Its shapes are those of a network."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(5, 5), nn.Linear(5, 5)

    def forward(self, x):
        return self.first(x) + self.second(x.square())


NETWORKS = {
    "MLP": mlp,
    "head first": lambda: modules(nn.Linear(8, 1), nn.Linear(1, 8)),
    "LoRA": Adapted,
    "CNN": lambda: modules(nn.Conv2d(1, 4, 3), nn.Linear(4 * 36, 10)),
    "grouped CNN": lambda: modules(nn.Conv2d(3, 8, 3), nn.Conv2d(8, 10, 3, groups=2)),
    "RNN": lambda: nn.RNN(3, 5),
    "GRU": lambda: nn.GRU(3, 5),
    "LSTM": lambda: nn.LSTM(3, 5),
    "transformer": lambda: nn.TransformerEncoderLayer(8, 2, 16),
    "embedding": lambda: modules(nn.Embedding(50, 8), nn.Linear(8, 3)),
}
MODELS = {
    "linear": lambda: nn.Linear(5, 5),
    "heads": lambda: modules(nn.Linear(9, 3), nn.Linear(9, 3), nn.Linear(9, 1)),
    "heads with no bias": lambda: modules(*(nn.Linear(9, k, bias=False) for k in (1, 3))),
    "heads with many outputs": lambda: modules(nn.Linear(3, 7), nn.Linear(3, 7)),
    "random intercepts": lambda: modules(nn.Linear(4, 1), nn.Embedding(30, 1)),
    "last layer": lambda: modules(nn.Linear(5, 8).requires_grad_(False), nn.Linear(8, 2)),
    "normalised": lambda: modules(nn.BatchNorm1d(3), nn.Linear(3, 3)),
}


@pytest.mark.parametrize("chains", [None, 3])
@pytest.mark.parametrize("name", NETWORKS | MODELS)
def test_shapes_tell_a_network(name, chains):
    model = (NETWORKS | MODELS)[name]()
    params = list((srnl.Chains(model, chains) if chains else model).parameters())
    for split in ([params], [[param] for param in reversed(params)]):
        groups = [{"params": each, "chains": chains} for each in split]
        assert is_network(groups) == (name in NETWORKS)


def test_plain_tensors_are_no_network():
    assert not is_network([{"params": [torch.ones(3, 3, requires_grad=True) for _ in "ab"]}])


PRIORS = {
    "none": lambda p: 0,
    "off centre": lambda p: (p - 1).square().sum(),
    "with no gradient at zero": lambda p: p.abs().sqrt().sum(),
}
HIDDEN = {
    "MLP": mlp,
    "chains": lambda: srnl.Chains(mlp(), 2),
    "scripted": lambda: scripted(mlp()),
    "LoRA": Adapted,
    "LSTM": Recurrent,
    "transformer": lambda: nn.TransformerEncoderLayer(5, 1, 8),
}
CONVEX = {"side by side": SideBySide, "their chains": lambda: srnl.Chains(SideBySide(), 2)}


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("name", HIDDEN | CONVEX)
def test_a_prior_in_the_loss_neither_hides_nor_feigns_a_hidden_layer(name, prior):
    model, x = (HIDDEN | CONVEX)[name](), torch.randn(4, 3, 5)
    start = flat(model)

    def closure():
        model.zero_grad()
        loss = (model(x) - x[..., :1]).square().mean()
        (loss + sum(map(PRIORS[prior], model.parameters()))).backward()

    assert has_hidden_layers(closure, [{"params": list(model.parameters())}]) == (name in HIDDEN)
    assert torch.equal(flat(model), start)
