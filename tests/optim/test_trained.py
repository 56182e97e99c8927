"""The warning for trained weights that Chains discards."""

import copy

import pytest
import torch
from torch import nn

import torch_srnl as srnl
from tests.support import flat


def network(inputs=10, width=32):
    return nn.Sequential(nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, 4))


def train(model, optimizer, steps=100):
    x = torch.randn(200, model[0].in_features)
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), x[:, :4].argmax(1)).backward()
        optimizer.step()
    return model


def trained(*sizes, steps=100):
    model = network(*sizes)
    return train(model, torch.optim.Adam(model.parameters(), 0.02), steps)


def without_gradients(model):
    model.zero_grad()
    return model


def loaded(model):
    other = network(model[0].in_features, model[0].out_features)
    other.load_state_dict(model.state_dict())
    return other


def sampled():
    model = network()
    return train(model, srnl.PSGLD(model.parameters(), 1e-4, num_data=200), 20)


def the_only_warning(text, action):
    with pytest.warns(srnl.SamplerWarning, match=text) as caught:
        action()
    assert len(caught) == 1


TRAINED = {
    "for one step": lambda: trained(steps=1),
    "with no gradients left": lambda: without_gradients(trained(4, 2)),
    "by a sampler": lambda: without_gradients(sampled()),
    "small and loaded": lambda: loaded(trained()),
    "wide and copied": lambda: copy.deepcopy(without_gradients(trained(30, 200))),
}


@pytest.mark.parametrize("name", TRAINED)
def test_trained_weights_are_kept_or_discarded_aloud(name):
    model = TRAINED[name]()
    the_only_warning("looks trained.*jitter=.*fresh=True", lambda: srnl.Chains(model, 2))
    assert torch.equal(flat(srnl.Chains(model, 1, jitter=0.0)), flat(model))
    assert not torch.equal(flat(srnl.Chains(model, 1, fresh=True)), flat(model))


def test_a_frozen_trained_body_under_a_new_head_loses_nothing():
    srnl.Chains(nn.Sequential(trained(steps=20).requires_grad_(False), nn.Linear(4, 2)), 2)


def leave(tensor):
    pass


def normal(sd):
    return lambda tensor: nn.init.normal_(tensor, std=sd)


SCHEMES = {
    "default": (leave, leave),
    "Kaiming": (nn.init.kaiming_normal_, nn.init.zeros_),
    "Xavier": (nn.init.xavier_uniform_, leave),
    "orthogonal": (nn.init.orthogonal_, lambda bias: nn.init.constant_(bias, 0.1)),
    "truncated": (nn.init.trunc_normal_, normal(1e-6)),
    "from the prior": (normal(0.5), normal(0.5)),
    "wide biases": (normal(0.1), normal(3.0)),
    "positive": (lambda weight: weight.data.exponential_(), leave),
    "identity": (nn.init.eye_, nn.init.zeros_),
    "sparse": (lambda weight: nn.init.sparse_(weight, 0.5), leave),
    "zero": (nn.init.zeros_, nn.init.zeros_),
}


@pytest.mark.parametrize("name", SCHEMES)
def test_fresh_weights_are_quiet_whatever_drew_them(name):
    for sizes in [(1, 1), (2, 3), (10, 32), (64, 100)]:
        model = network(*sizes)
        for layer in model[::2]:
            SCHEMES[name][0](layer.weight)
            SCHEMES[name][1](layer.bias)
        srnl.Chains(model, 2)
        srnl.Chains(copy.deepcopy(model), 2)


def test_other_fresh_modules_are_quiet():
    layers = nn.LSTM(4, 8), nn.TransformerEncoderLayer(8, 2, 16), nn.Embedding(9, 4, padding_idx=0)
    for model in (*layers, nn.Conv2d(3, 8, 3).bfloat16(), loaded(network())):
        srnl.Chains(model, 2)


def test_fresh_and_jitter_exclude_each_other():
    with pytest.raises(ValueError, match="pass only one"):
        srnl.Chains(network(), 2, fresh=True, jitter=0.1)
    with pytest.raises(TypeError, match="fresh must be True or False"):
        srnl.Chains(network(), 2, fresh="no")
