"""Chains and ControlVariate."""

import pytest
import torch
from torch import nn

import torch_srnl as srnl
from tests.support import standard_errors


def network():
    return nn.Sequential(nn.Conv1d(2, 3, 2), nn.BatchNorm1d(3), nn.Flatten(), nn.Linear(9, 2))


@pytest.mark.parametrize("vectorize", [True, False])
def test_each_chain_is_the_module_with_its_own_weights_and_statistics(vectorize):
    model, x = srnl.Chains(network(), 3, vectorize=vectorize), torch.randn(8, 2, 4)
    singles = [network() for _ in range(3)]
    for chain, single in enumerate(singles):
        single.load_state_dict(
            {name: value[chain] for name, value in model.module.state_dict().items()}
        )
    model(x).square().sum().backward()
    for chain, single in enumerate(singles):
        single(x).square().sum().backward()
        torch.testing.assert_close(model.module[3].weight.grad[chain], single[3].weight.grad)
        torch.testing.assert_close(model.module[1].running_var[chain], single[1].running_var)
        torch.testing.assert_close(model.eval()(x)[chain], single.eval()(x))


@pytest.mark.parametrize(
    ("constraint", "scope"),
    [
        (srnl.Ball(0.3), "group"),
        (srnl.Box(0, 0.1), "tensor"),
        (srnl.Ball(0.2), "row"),
        (srnl.Simplex(), "group"),
    ],
)
def test_starts_are_dispersed_and_inside(constraint, scope):
    original = network()
    model = srnl.Chains(original, 4, constraint=constraint, scope=scope)
    srnl.SRNSGLD(
        model.parameters(), 1e-5, constraint=constraint, scope=scope, chains=4
    )  # would warn
    assert torch.pdist(model.module[3].weight.flatten(1)).min() > 1e-3
    assert original[3].weight.shape == (2, 9)


def test_tied_and_frozen_weights_and_jitter():
    original = nn.Sequential(
        nn.Linear(2, 2), nn.Linear(2, 2), nn.Linear(2, 1).requires_grad_(False)
    )
    original[1].weight = original[0].weight
    model = srnl.Chains(original, 3, jitter=1e-3)
    sampler = srnl.PSGLD(model.parameters(), 1e-8, chains=3)
    collector = srnl.SampleCollector(model, sampler)
    model(torch.ones(5, 2)).sum().backward()
    sampler.step()
    assert model.module[1].weight is model.module[0].weight
    assert torch.equal(collector.samples["2.weight"], original[2].weight.expand(3, 1, 1, 2))
    expected = original(torch.ones(5, 2)).expand(3, 1, 5, 1)
    torch.testing.assert_close(
        collector.predict(lambda m: m(torch.ones(5, 2))), expected, atol=0.02, rtol=0
    )


def test_a_module_that_vmap_cannot_batch_runs_in_a_loop():
    class Branching(nn.Linear):
        def forward(self, x):
            return super().forward(x) * (1 if self.bias.item() > 0 else 2)

    model = srnl.Chains(Branching(2, 1), 3)
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        model(torch.ones(4, 7))
    with pytest.warns(srnl.SamplerWarning, match="one by one"):
        assert model(torch.ones(4, 2)).shape == (3, 4, 1)


def squared_error(model, x, y):
    return (model(x)[..., 0] - y).square().mean(-1).sum() / 2


def test_the_control_variate_is_unbiased_and_exact_at_its_anchor():
    model, x, y = nn.Linear(3, 1), torch.randn(25, 3), torch.randn(25)
    batches = list(zip(x.split(10), y.split(10), strict=True))
    loss = srnl.ControlVariate(model, squared_error, batches)

    def gradient(value):
        return torch.autograd.grad(value, model.weight)[0]

    torch.testing.assert_close(gradient(loss(*batches[0])), gradient(squared_error(model, x, y)))
    model.weight.data += 1
    assert loss(*batches[1]) == squared_error(model, *batches[1])
    mean = sum(len(batch[0]) / 25 * gradient(loss(*batch)) for batch in batches)
    torch.testing.assert_close(mean, gradient(squared_error(model, x, y)))
    resumed = srnl.ControlVariate(model, squared_error, batches, refresh=6)
    resumed.load_state_dict(loss.state_dict())
    assert torch.equal(gradient(resumed(*batches[0])), gradient(loss(*batches[0])))
    torch.testing.assert_close(gradient(resumed(*batches[0])), mean)  # refreshed


@pytest.mark.slow
def test_the_control_variate_removes_the_heat_of_minibatches():
    x = torch.randn(2000, 2)
    y = x.sum(1) + torch.randn(2000)
    mean, sd = torch.linalg.solve(x.T @ x, x.T @ y), (x.T @ x).inverse().diagonal().sqrt()
    errors = []
    for corrected in (False, True):
        model = srnl.Chains(nn.Linear(2, 1, bias=False), 160)
        model.module.weight.data = (mean + sd * torch.randn(160, 2)).unsqueeze(1)
        sampler = srnl.PSGLD(model.parameters(), 1e-5, num_data=2000, chains=160)
        collector = srnl.SampleCollector(model, sampler, burn_in=150, thin=10)
        loss = srnl.ControlVariate(model, squared_error, [(x, y)], refresh=100)
        for rows in torch.randint(2000, (700, 20)):
            sampler.zero_grad()
            (
                loss(x[rows], y[rows]) if corrected else squared_error(model, x[rows], y[rows])
            ).backward()
            sampler.step()
        errors.append(standard_errors(((collector.samples["weight"] - mean) / sd) ** 2, 1.0).max())
    assert errors[1] < 4 < errors[0]
