"""The warning for a network that has no num_data, no prior and no set."""

import pytest
import torch
from torch import nn

import torch_srnl as srnl

ADVICE = "Pass num_data=.*weight_decay="


def network():
    return nn.Sequential(nn.Linear(10, 32), nn.Tanh(), nn.Linear(32, 4))


def closure_of(model):
    x = torch.randn(200, 10)

    def closure():
        model.zero_grad()
        (loss := nn.functional.cross_entropy(model(x), x[:, :4].argmax(1))).backward()
        return loss

    return closure


def run(model, sampler, steps=3):
    closure = closure_of(model)
    for _ in range(steps):
        sampler.step(closure)
    assert sampler.diagnostics()["steps"] >= steps


@pytest.mark.parametrize("lr", [1e-7, 1e-3])
@pytest.mark.parametrize("kind", [srnl.SRNSGLD, srnl.PSGLD, srnl.ReflectedSGHMC, srnl.ReflectedHMC])
def test_a_network_on_the_defaults_is_warned_once(kind, lr):
    model = network()
    sampler = kind([{"params": layer.parameters()} for layer in model[::2]], lr)
    with pytest.warns(srnl.SamplerWarning, match=ADVICE) as caught:
        run(model, sampler)
    assert len(caught) == 1


def test_tune_and_the_run_after_it_share_one_warning():
    model = network()
    sampler = srnl.PSGLD(model.parameters(), 1e-5)

    def tune_and_run():
        srnl.tune(sampler, closure_of(model), steps=8, aim="average")
        run(model, sampler)

    with pytest.warns(srnl.SamplerWarning, match=ADVICE) as caught:
        tune_and_run()
    assert sum("num_data=1," in str(each.message) for each in caught) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"num_data": 200},
        {"weight_decay": 1},
        {"prior": torch.distributions.Normal(0.0, 1.0)},
        {"constraint": srnl.Ball(9.0)},
        {"temperature": 0},
    ],
    ids=lambda options: next(iter(options)),
)
def test_one_choice_is_enough_even_after_the_sampler_is_made(options):
    model = network()
    sampler = srnl.PSGLD(model.parameters(), 1e-5)
    sampler.param_groups[0].update(options)
    run(model, sampler)


def test_a_linear_model_may_keep_the_defaults():
    model = nn.Linear(10, 4)
    run(model, srnl.PSGLD(model.parameters(), 1e-5))
