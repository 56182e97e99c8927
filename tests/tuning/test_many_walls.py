"""The exact sampler among hundreds of walls: its variables, its metric and its law."""

import numpy as np
import pytest
import torch
from scipy.stats import truncnorm

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import assert_within_bias, exhaustive, slow, unwarned
from torch_srnl.tuning import metric

CHAINS = 16


def tuned(energy, starts, sets, **options):
    params = {k: v.expand(CHAINS, *v.shape).clone().requires_grad_() for k, v in starts.items()}
    sampler = srnl.ReflectedHMC(params.items(), 1e-3, constraint=sets, chains=CHAINS, seed=0)

    def closure():
        sampler.zero_grad()
        losses = energy(**params)
        losses.sum().backward()
        return losses

    def draws(count):
        collector = srnl.SampleCollector(params, sampler)
        for _ in range(count):
            sampler.step(closure)
        return collector.samples

    return srnl.tune(sampler, closure, **options), draws


def assert_exact_in_pools(values, mean, sd, pools=6):
    """Neighbouring coordinates are judged together, and then the total of them all."""
    standard = (values - mean) / sd
    pooled = standard.unflatten(-1, (pools, -1)).transpose(-1, -2).flatten(1, 2)
    assert_within_bias(pooled, 0.0, 1.0, bias=0.0)
    assert_within_bias(values.sum(-1), mean.sum(), sd.norm(), bias=0.0)


@pytest.mark.parametrize(
    ("size", "low", "high", "scale"),
    [
        slow(300, 0.0, np.inf, 1.0),
        exhaustive(60, -2.0, 0.0, 1e-3),
        exhaustive(300, -np.inf, 100.0, 1e3),
        exhaustive(3000, 0.0, 5.0, 1.0),
    ],
)
def test_pressed_walls_give_way_to_a_change_of_variables(size, low, high, scale):
    wall = low if np.isfinite(low) else high
    means = wall + np.linspace(-4, 4, size)
    law = truncnorm(low - means, high - means, scale * means, scale)
    centres = torch.tensor(means).float()
    start = torch.full((size,), scale * float(np.clip(wall, low + 1, high - 1)))
    report, draws = tuned(
        lambda x: (x / scale - centres).square().sum(-1) / 2,
        {"x": start},
        srnl.Box(scale * low, scale * high),
        steps=16,
    )
    assert report.treatments[0].endswith("change of variables")
    assert report.leapfrog_steps < 4 * size**0.25  # with bounces it grows as the square root

    @with_controls
    def check():
        assert_exact_in_pools(draws(150)["x"], torch.tensor(law.mean()), torch.tensor(law.std()))

    check()


@pytest.mark.parametrize(
    ("energy", "size", "options"),
    [
        pytest.param(lambda x: x.square().sum(-1) * 8, 100, {}, id="no force at the wall"),
        pytest.param(lambda x: 0 * x.sum(-1), 100, {}, id="uniform"),
        pytest.param(lambda x: (x - 0.5).square().sum(-1) * 200, 100, {}, id="far walls"),
        pytest.param(lambda x: 20 * x.sum(-1), 2, {}, id="few walls"),
        pytest.param(lambda x: 20 * x.sum(-1), 12, {"transform": False}, id="not allowed"),
    ],
)
def test_other_walls_keep_their_reflection(energy, size, options):
    starts, limit = {"x": torch.full((size,), 0.5)}, {"max_gradients": 500}
    with unwarned():  # the first windows decide
        report, _ = tuned(energy, starts, srnl.Box(0, 1), steps=10, **limit, **options)
    assert report.treatments[0].endswith("reflection")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_narrow_rows_of_simplices_mix_in_short_trajectories():
    """The first share is exponential, and the second normal about the middle of what is left."""
    rows, rate, sd = 60, 50.0, 0.02

    def energy(x):
        return (rate * x[..., 0] + ((x[..., 1] - x[..., 2]) / sd).square() / 2).sum(-1)

    starts, sets = {"x": torch.full((rows, 3), 1 / 3)}, srnl.EachRow(srnl.Simplex())
    report, draws = tuned(energy, starts, sets, steps=16, preconditioner="diagonal")
    assert report.treatments[0].endswith("change of variables")
    assert report.leapfrog_steps < 20

    @with_controls
    def check():
        x, ones = draws(150)["x"], torch.ones(rows)
        assert_exact_in_pools(x[..., 0], ones / rate, ones / rate)
        assert_exact_in_pools(x[..., 1] - x[..., 2], 0 * ones, sd * ones)

    check()


def test_small_tensors_get_a_dense_block_beside_a_large_one():
    """The large tensor is far from Gaussian, so its misfit hides the pair from a few draws."""
    size, correlation = 20_000, 0.95
    covariance = torch.tensor([[1.0, correlation], [correlation, 1.0]]).double()
    pair = torch.randn(2, 64, 2).double() @ torch.linalg.cholesky(covariance).mT
    rest = torch.empty(2, 64, size).double().exponential_().log()
    x = torch.cat([rest - rest.mean(), pair], -1)
    gradients = torch.cat([rest.exp() - 1, pair @ covariance.inverse()], -1)
    diagonal = metric.fit_diagonal(x, gradients, torch.ones(size + 2).double())
    part = type("Part", (), {"size": size + 2, "widths": {"rest": size, "mean": 1, "slope": 1}})
    fitted = metric.fit_low_rank(part, x, gradients, diagonal, None)
    axes = torch.zeros(2, size + 2).double()
    axes[:, -2:] = torch.eye(2)
    block = fitted.apply(axes)[:, -2:]
    ratios = torch.linalg.eigvals(block @ covariance.inverse()).real
    assert ((ratios > 1 / 2) & (ratios < 2)).all()
