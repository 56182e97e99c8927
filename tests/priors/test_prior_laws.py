"""The laws that priors give, against closed forms and quadrature."""

import math

import pytest
import torch
from scipy import stats
from torch import distributions as td
from torch.distributions import constraints

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import assert_within_bias, exhaustive, rejection_sample, slow

CHAINS, NUM_DATA, TEMPERATURE, DECAY = 512, 5, 0.7, 0.8
WEIGHTS = {"num_data": NUM_DATA, "temperature": TEMPERATURE, "weight_decay": DECAY}
EXACT, KINETIC = srnl.ReflectedHMC, srnl.ReflectedSGHMC


def make(kind, params, lr, **options):
    """The exact sampler takes few long steps."""
    if kind is EXACT:
        lr, options = 4 * lr, {"leapfrog_steps": 4} | options
    options = WEIGHTS | {"chains": CHAINS, "seed": 0} | options
    return kind([(name, x.requires_grad_()) for name, x in params.items()], lr, **options)


def closure_of(sampler, loss):
    def closure():
        sampler.zero_grad()
        losses = loss()
        losses.sum().backward()
        return losses

    return closure


def draws_of(sampler, loss, params, steps):
    """``(chain, draw, element)`` from the second half of a run."""
    steps //= {EXACT: 12, KINETIC: 3}.get(type(sampler), 1)
    closure, draws = closure_of(sampler, loss), []
    for step in range(steps):
        sampler.step(closure)
        if step >= steps // 2:
            draws.append(torch.cat([x.detach().reshape(len(x), -1) for x in params.values()], 1))
    return torch.stack(draws, 1).float()


def tempered_moments(points, log_prior, loss):
    """The mean and the sd of the samplers' law, by quadrature on evenly spaced points."""
    f = NUM_DATA * loss + DECAY * points.square().sum(-1) / 2 - log_prior
    weights = (-f / TEMPERATURE).softmax(0)
    mean = weights @ points
    return mean, (weights @ (points - mean).square()).sqrt()


def midpoints(low, high, count=4000):
    return low + (high - low) * (torch.arange(count).double() + 0.5) / count


def pull(x):
    return (x - 0.6).square().reshape(len(x), -1).sum(-1) / 10


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        (srnl.PSGLD, torch.float32),
        (EXACT, torch.float32),
        slow(srnl.SRNSGLD, torch.bfloat16),
        slow(KINETIC, torch.float32),
        exhaustive(srnl.SRNSGLD, torch.float64),
    ],
)
@with_controls
def test_distributions_by_name(kind, dtype):
    priors = {
        "normal": (td.Normal(-1.0, 0.5), -6, 6),
        "gamma": (td.Gamma(3.0, 3.0), 0, 8),
        "laplace": (td.Laplace(0.3, 0.6), -6, 6),
        "uniform": (td.Uniform(-0.5, 1.5), -0.5, 1.5),
    }
    params = {name: torch.full((CHAINS, 1), 1.4, dtype=dtype) for name in priors}
    sampler = make(kind, params, 0.005, prior={name: each[0] for name, each in priors.items()})
    draws = draws_of(sampler, lambda: sum(pull(x.float()) for x in params.values()), params, 500)
    for column, (prior, low, high) in enumerate(priors.values()):
        x = midpoints(low, high)
        moments = tempered_moments(x[:, None], prior.log_prob(x), pull(x))
        assert_within_bias(draws[..., column, None], *moments, 0.0 if kind is EXACT else 0.03)


@pytest.mark.parametrize("kind", [slow(EXACT), exhaustive(srnl.SRNSGLD), exhaustive(KINETIC)])
@with_controls
def test_distributions_of_vectors(kind):
    covariance = torch.tensor([[0.5, 0.3], [0.3, 0.4]])
    gaussian = td.MultivariateNormal(torch.tensor([1.0, -1.0]), covariance)
    dirichlet = td.Dirichlet(torch.tensor([2.0, 3.0]))
    params = {"x": torch.zeros(CHAINS, 2), "p": torch.tensor([0.9, 0.1]).repeat(CHAINS, 2, 1)}
    sampler = make(kind, params, 0.002, prior={"x": gaussian, "p": dirichlet})
    draws = draws_of(sampler, lambda: sum(map(pull, params.values())), params, 1200)
    x = torch.cartesian_prod(*2 * [midpoints(-5, 5, 200)])
    assert_within_bias(draws[..., :2], *tempered_moments(x, gaussian.log_prob(x.float()), pull(x)))
    p = torch.stack([midpoints(0, 1), 1 - midpoints(0, 1)], 1)
    moments = tempered_moments(p, dirichlet.log_prob(p), pull(p))
    assert_within_bias(draws[..., 2:].unflatten(-1, (2, 2)), *moments, 0.03)


def test_a_wrong_weighting_of_the_prior_is_noticed():
    prior, x = td.Normal(-1.0, 0.5), midpoints(-6, 6)

    def check(**options):
        params = {"x": torch.full((CHAINS, 1), 1.4)}
        sampler = make(EXACT, params, 0.005, **{"prior": prior} | options)
        draws = draws_of(sampler, lambda: pull(params["x"]), params, 1000)
        assert_within_bias(draws, *tempered_moments(x[:, None], prior.log_prob(x), pull(x)), 0.0)

    check()
    times_num_data = {"prior": td.Normal(-1.0, 0.5 / math.sqrt(NUM_DATA))}
    not_tempered = {"prior": td.Normal(-1.0, 0.5 / math.sqrt(TEMPERATURE))}
    for mistake in (times_num_data, not_tempered, {"weight_decay": 0.0}):
        with pytest.raises(AssertionError):
            check(**mistake)


@pytest.mark.slow
@with_controls
def test_the_exact_sampler_rejects_where_a_function_is_zero():
    def cut_off(named):
        return torch.where(named["x"] > 0, -2 * named["x"], -math.inf)

    params = {"x": torch.full((CHAINS, 1), 1.4)}
    sampler = make(EXACT, params, 0.002, prior=cut_off)
    draws, x = draws_of(sampler, lambda: pull(params["x"]), params, 1800), midpoints(0, 6)
    assert_within_bias(draws, *tempered_moments(x[:, None], -2 * x, pull(x)), 0.0)


def hierarchy(named):
    scale = named["scale"]
    return td.Normal(0.0, scale).log_prob(named["x"]).sum() + td.Gamma(8.0, 8.0).log_prob(scale)


@pytest.mark.parametrize("kind", [slow(EXACT), slow(KINETIC), exhaustive(srnl.SRNSGLD)])
@with_controls
def test_a_hyperparameter_in_another_group(kind):
    params = {"x": torch.full((CHAINS, 1), -1.0), "scale": torch.full((CHAINS,), 2.0)}
    groups = [{"params": [(name, x.requires_grad_())]} for name, x in params.items()]
    groups[1]["constraint"] = constraints.positive
    options = WEIGHTS | ({"leapfrog_steps": 4} if kind is EXACT else {})
    lr = 0.016 if kind is EXACT else 0.004
    sampler = kind(groups, lr, prior=hierarchy, chains=CHAINS, seed=0, **options)
    draws = draws_of(sampler, lambda: pull(params["x"]), params, 600)
    grid = torch.cartesian_prod(midpoints(-5, 5, 300), midpoints(0, 4, 300))
    x, scale = grid.unbind(1)
    log_prior = stats.norm(0, scale).logpdf(x) + stats.gamma(8, scale=1 / 8).logpdf(scale)
    assert_within_bias(draws, *tempered_moments(grid, torch.tensor(log_prior), pull(x)), 0.03)
    assert params["scale"].grad is None


@pytest.mark.parametrize("kind", [slow(KINETIC), exhaustive(srnl.SRNSGLD), exhaustive(EXACT)])
@with_controls
def test_a_set_that_is_wider_than_the_support(kind):
    """An exponential's formula goes on below zero, where the ball would let the chain go."""
    params = {"x": torch.full((CHAINS, 2), 0.6)}
    sampler = make(kind, params, 0.003, prior=td.Exponential(2.0), constraint=srnl.Ball(1.0))
    draws = draws_of(sampler, lambda: pull(params["x"]), params, 300)
    x = torch.cartesian_prod(*2 * [midpoints(0, 1, 300)])
    x = x[x.norm(dim=-1) <= 1]
    assert_within_bias(draws, *tempered_moments(x, -2 * x.sum(-1), pull(x)), 0.03)


@pytest.mark.parametrize(
    ("kind", "scope"),
    [
        (srnl.PSGLD, "tensor"),
        slow(srnl.SRNSGLD, "row"),
        exhaustive(KINETIC, "row"),
        exhaustive(EXACT, "row"),
        exhaustive(EXACT, "group"),
    ],
)
@with_controls
def test_a_prior_and_a_ball_about_the_start(kind, scope):
    start, sd, radius = torch.tensor([[2.0, -1.0], [-1.5, 0.5]]), 0.5, 0.8
    params = {"x": start.repeat(CHAINS, 1, 1)}
    ball, prior = srnl.Ball(radius, center="start"), srnl.CenteredNormal(sd)
    sampler = make(kind, params, 0.004, prior=prior, constraint=ball, scope=scope)
    draws = draws_of(sampler, lambda: pull(params["x"]), params, 240)
    precision = NUM_DATA / 5 + DECAY + sd**-2
    mean = (0.6 * NUM_DATA / 5 + start.flatten() / sd**2) / precision

    def inside(x):
        offsets = (x - start.flatten()).view(len(x), 2 if scope == "row" else 1, -1)
        return (offsets.norm(dim=-1) <= radius).all(-1)

    spread = 4 * [math.sqrt(TEMPERATURE / precision)]
    exact = rejection_sample(inside, 30_000, mean.tolist(), spread)
    assert_within_bias(draws, exact.mean(0), exact.std(0), 0.03)


@pytest.mark.parametrize("kind", [slow(KINETIC), exhaustive(EXACT)])
def test_tune_finds_the_variables_for_a_prior_that_blows_up(kind):
    params, prior = {"x": torch.ones(128, 1)}, td.Gamma(0.5, 1.0)
    sampler = make(kind, params, 1e-3, prior=prior, chains=128)
    report = srnl.tune(sampler, closure_of(sampler, lambda: pull(params["x"])))
    assert "change of variables" in report.treatments[0]
    logs = midpoints(-60, 3, 20_000)
    x = logs.exp()
    f = NUM_DATA * pull(x) + DECAY * x**2 / 2 - prior.log_prob(x)
    weights = (logs - f / TEMPERATURE).softmax(0)
    mean = weights @ logs
    start = params["x"].detach().clone()

    @with_controls
    def check():
        params["x"].data.copy_(start.mean().expand_as(start))
        draws = draws_of(sampler, lambda: pull(params["x"]), params, 1800)
        assert_within_bias(draws.log(), mean, (weights @ (logs - mean) ** 2).sqrt())

    check()


@pytest.mark.parametrize("kind", [exhaustive(EXACT)])
def test_tune_with_a_ball_about_each_row(kind):
    start = torch.tensor([[2.0, -1.0], [-1.5, 0.5], [0.0, 3.0]])
    params, ball = {"x": start.repeat(64, 1, 1)}, srnl.Ball(0.8, center="start")
    sampler = make(kind, params, 1e-3, constraint=ball, scope="row", chains=64)
    srnl.tune(sampler, closure_of(sampler, lambda: pull(params["x"])))
    disc = torch.cartesian_prod(*2 * [midpoints(-0.8, 0.8, 300)])

    @with_controls
    def check():
        params["x"].data.copy_(start)
        draws = draws_of(sampler, lambda: pull(params["x"]), params, 2400).unflatten(-1, (3, 2))
        for row, center in enumerate(start):
            x = center + disc[disc.norm(dim=-1) <= 0.8]
            assert_within_bias(draws[:, :, row], *tempered_moments(x, 0.0, pull(x)))

    check()


@pytest.mark.slow
def test_check_bias_runs_with_the_prior():
    params = {"x": torch.zeros(32, 1)}
    sampler = make(srnl.PSGLD, params, 0.01, prior=td.Normal(2.0, 0.5), chains=32)
    table = srnl.check_bias(sampler, lambda: pull(params["x"]), steps=300)
    precision = NUM_DATA / 5 + DECAY + 4
    sd, draws = math.sqrt(TEMPERATURE / precision), 32 * 240 * 0.01 * precision / 2
    error = table.loc[("mean", "x[0]"), "at_half"] - (0.6 + 8) / precision
    assert abs(error) < 4 * sd / math.sqrt(draws)


@pytest.mark.parametrize("kind", [exhaustive(srnl.PSGLD)])
def test_tune_checks_the_gradient_of_the_prior(kind):
    def broken(named):
        return -(named["x"].square() + 4 * named["x"].detach().square()).sum()

    params = {"x": torch.ones(16, 2)}
    sampler = make(kind, params, 1e-3, prior=broken, chains=16)
    with pytest.warns(srnl.SamplerWarning, match="gradient of parameter 'x'"):
        srnl.tune(sampler, closure_of(sampler, lambda: pull(params["x"])))
