"""The exact sampler's law, at steps that leave the others plainly biased."""

import math

import pytest
import torch
from torch.distributions import Beta, Dirichlet, Gamma

import torch_srnl as srnl
from tests.controls import with_controls
from tests.kernels.test_law import BASIC, MATRIX, ON_SIMPLEX, SETS, exact_draws, non_negative
from tests.support import MEAN, SD, exhaustive, slow, standard_errors, unwarned
from torch_srnl.kernels.hamiltonian import Trajectory

CHAINS = 600
LARGE_STEP = 0.16
ALL = {name: (*pair, {}) for name, pair in (BASIC | SETS).items()}
ALL["simplex"] = (srnl.Simplex(), non_negative, ON_SIMPLEX)
QUICK = ("ball", "box", "l1 ball", "simplex", "projection only")


def run(sampler, params, loss, steps):
    def closure():
        sampler.zero_grad()
        (losses := loss()).sum().backward()
        return losses

    collector = srnl.SampleCollector(params, sampler, burn_in=steps // 2)
    for _ in range(steps):
        sampler.step(closure)
    return collector.samples


def largest_error(draws, mean, variance):
    """In standard errors. The references' own are a third of these or less."""
    standard = (draws - mean) / variance**0.5
    errors = standard_errors(standard, 0.0), standard_errors(standard**2 / 2, 0.5, scale=1.0)
    return max(float(each.max()) for each in errors)


def error_in(name, kind, **options):
    constraint, inside, target = ALL[name]
    exact = exact_draws(inside, **target)
    mean, sd = torch.tensor(target.get("mean", MEAN)), torch.tensor(target.get("sd", SD))
    x = constraint.project(exact.mean(0).float()).repeat(CHAINS, 1).requires_grad_()
    lr = LARGE_STEP * (0.4 if name == "simplex" else 1)
    sampler = kind([x], lr, constraint=constraint, chains=CHAINS, seed=0, **options)
    steps = 300 if name == "projection only" else 40
    draws = run(sampler, {"x": x}, lambda: ((x - mean) / sd).square().sum(-1) / 2, steps)["x"]
    assert constraint.contains(draws).all()
    return largest_error(draws, exact.mean(0), exact.var(0))


@pytest.mark.parametrize(
    "name", [n if n in QUICK else exhaustive(n) if n == "level set" else slow(n) for n in ALL]
)
def test_every_set_at_a_large_step(name, monkeypatch):
    options = {"leapfrog_steps": 1 if name == "projection only" else 2}

    @with_controls
    def check():
        assert error_in(name, srnl.ReflectedHMC, **options) < 4.5

    check()
    monkeypatch.setattr(Trajectory, "acceptance", property(lambda self: 1.0 * self.is_alive))
    with unwarned():
        assert error_in(name, srnl.ReflectedHMC, **options) > 4.5
        if name != "projection only":
            assert error_in(name, srnl.ReflectedSGHMC, momentum=0.5) > 4.5


@pytest.mark.parametrize("name", ["ball", "simplex"])
@with_controls
def test_a_dense_preconditioner(name):
    assert error_in(name, srnl.ReflectedHMC, leapfrog_steps=2, preconditioner=MATRIX / 2) < 4.5


@pytest.mark.slow
@with_controls
def test_changes_of_variables_in_two_groups_with_every_factor():
    """Beta(5, 0.2) has a tenth of its mass within float32's rounding of one."""
    alpha = torch.tensor([0.4, 2.0, 0.7])
    starts = {"p": [0.5], "shares": [0.25, 0.25, 0.5], "cuts": [0.0, 1.0], "free": [0.0]}
    params = {k: torch.tensor([v] * CHAINS).requires_grad_() for k, v in starts.items()}
    p, shares, cuts, free = params.values()
    sets = {"p": srnl.Box(0, 1), "shares": srnl.Simplex(), "cuts": srnl.Ordered()}
    named = list(params.items())
    groups = [
        {"params": named[:3], "constraint": sets, "transform": True},
        {"params": named[3:], "weight_decay": 8.0, "lr": 0.02},
    ]
    options = {"num_data": 4, "temperature": 2, "chains": CHAINS, "seed": 0}
    sampler = srnl.ReflectedHMC(groups, 0.04, leapfrog_steps=12, **options)

    def loss():
        gap = cuts.diff()
        terms = [-4 * p.log() + 0.8 * (-p).log1p(), (1 - alpha) * shares.log(), 0 * free]
        return torch.cat([*terms, gap + gap.log() / 2, cuts[:, :1] ** 2], 1).sum(1) / 2

    draws = run(sampler, params, loss, 60)
    laws = [(draws["p"], Beta(5.0, 0.2)), (draws["shares"], Dirichlet(alpha))]
    for values, law in [*laws, (draws["cuts"].diff(), Gamma(0.5, 1.0))]:
        assert largest_error(values, law.mean, law.variance) < 4.5
    assert largest_error(draws["free"], 0.0, 2 / 8) < 4.5


@pytest.mark.parametrize("bad", [math.inf, math.nan])
@with_controls
def test_a_loss_that_is_not_finite_is_a_rejection(bad):
    x = torch.ones(CHAINS, 1, requires_grad=True)
    sampler = srnl.ReflectedHMC([x], 0.1, leapfrog_steps=2, chains=CHAINS, seed=0)
    draws = run(sampler, {"x": x}, lambda: (x**2 / 2).where(x > 0, bad)[:, 0], 60)["x"]
    assert largest_error(draws, math.sqrt(2 / math.pi), 1 - 2 / math.pi) < 4.5
