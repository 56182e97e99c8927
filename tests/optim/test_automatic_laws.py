"""After the warm-up of ``lr="auto"``, a statistical model has its posterior's law."""

import copy
import math

import pytest
import torch
from torch.distributions import Dirichlet, Gamma, Normal

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import MEAN, SD, assert_within_bias, exhaustive, rejection_sample

pytestmark = pytest.mark.slow

CHAINS = 256


def assert_law(sampler, loss, mean, sd, steps=300):
    """``loss`` takes the parameters, and gives each chain's."""

    def step(sampler):
        params = [param for group in sampler.param_groups for param in group["params"]]
        sampler.zero_grad()
        loss(*params).sum().backward()
        sampler.step()
        return torch.cat([param.detach() for param in params], -1)

    @with_controls
    def judge():
        own = copy.deepcopy(sampler)
        params = [param for group in own.param_groups for param in group["params"]]
        for param in params:  # chains that stood still at one point would have no spread
            param.data[:] = param.data[0].clone()
        draws = torch.stack([step(own) for _ in range(steps)], 1)
        assert_within_bias(draws[:, steps // 5 :], mean, sd)

    while sampler.warming_up:
        step(sampler)
    judge()


def start(size, value=0.0):
    return torch.full((CHAINS, size), value, requires_grad=True)


@pytest.mark.parametrize(
    "kind", [srnl.SRNSGLD, *map(exhaustive, (srnl.PSGLD, srnl.ReflectedSGHMC))]
)
def test_a_gaussian_in_a_ball(kind):
    exact = rejection_sample(lambda x: x.norm(dim=-1) <= 1, 100_000)
    sampler = kind([start(3, -0.5)], "auto", constraint=srnl.Ball(1.0), chains=CHAINS, seed=0)
    law = Normal(torch.tensor(MEAN), torch.tensor(SD))
    assert_law(sampler, lambda x: -law.log_prob(x), exact.mean(0), exact.std(0))


@pytest.mark.parametrize("kind", [srnl.PSGLD, exhaustive(srnl.ReflectedSGHMC)])
def test_a_regression_on_minibatches_with_scales_far_apart(kind):
    rows, batch = 200, 100
    inputs = (torch.randn(rows, 3) + torch.randn(rows, 1)) * torch.tensor([0.05, 1.0, 30.0])
    targets = inputs @ torch.tensor([20.0, -2.0, 0.1]) + torch.randn(rows)
    covariance = torch.linalg.inv(inputs.double().T @ inputs.double() + 0.5 * torch.eye(3))
    mean = covariance @ inputs.double().T @ targets.double()

    def loss(weights):
        chosen = torch.randint(rows, (CHAINS, batch))
        errors = (inputs[chosen] @ weights.unsqueeze(-1)).squeeze(-1) - targets[chosen]
        return errors.square().mean(-1) / 2

    sampler = kind([start(3)], "auto", num_data=rows, weight_decay=0.5, chains=CHAINS, seed=0)
    assert_law(sampler, loss, mean, covariance.diagonal().sqrt(), steps=600)


@pytest.mark.parametrize("kind", [srnl.ReflectedSGHMC, exhaustive(srnl.PSGLD)])
def test_conjugate_priors_that_blow_up_at_the_wall_where_the_chains_start(kind):
    """Poisson and multinomial counts, some of them zero. Each has a group of its own."""
    counts, shares = torch.tensor([0.0, 7.0]), torch.tensor([0.0, 2.0, 9.0])
    groups = [
        {"params": [start(2)], "prior": Gamma(0.7, 1.0)},
        {"params": [start(3, 1 / 3)], "prior": Dirichlet(torch.full((3,), 0.8))},
    ]
    posteriors = Gamma(0.7 + counts, 3.0), Dirichlet(0.8 + shares)

    def loss(rates, chances):
        return (2 * rates - counts * rates.log()).sum() - (shares * chances.log()).sum()

    sampler = kind(groups, "auto", chains=CHAINS, seed=0)
    mean, sd = (torch.cat([getattr(each, m) for each in posteriors]) for m in ("mean", "stddev"))
    assert_law(sampler, loss, mean, sd, steps=600)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", [srnl.SRNSGLD, srnl.ReflectedSGHMC])
def test_a_temperature_under_a_scheduler(kind):
    sampler = kind([start(3, 40.0)], "auto", temperature=0.25, chains=CHAINS, seed=0)
    torch.optim.lr_scheduler.ConstantLR(sampler, factor=1.0)
    law = Normal(torch.tensor(MEAN), torch.tensor(SD))
    assert_law(sampler, lambda x: -law.log_prob(x), law.mean, math.sqrt(0.25) * law.stddev)
