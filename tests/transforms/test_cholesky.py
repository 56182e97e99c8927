"""Correlation and covariance matrices in their Cholesky factors."""

import math

import pytest
import torch

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import assert_within_bias, exhaustive, slow
from torch_srnl.transforms import ChangeOfVariables
from torch_srnl.transforms.cholesky import CholeskyTransform

SIDE = 4


def variables(unit_diagonal, dtype=torch.float64, side=SIDE):
    region = srnl.PositiveSemidefinite(unit_diagonal).of_shape(side, side)
    return ChangeOfVariables(region, torch.full((side**2,), math.inf), dtype)


@pytest.mark.parametrize("unit_diagonal", [False, True])
def test_the_energy_and_its_force_hold_the_log_jacobian(unit_diagonal):
    change, weights = variables(unit_diagonal), torch.randn(SIDE**2).double()
    is_free = torch.ones(SIDE, SIDE).tril(-int(unit_diagonal)).bool().flatten()

    def added(u):
        jacobian = torch.autograd.functional.jacobian(change.forward, u, create_graph=True)
        return u[0, ~is_free].square().sum() / 2 - jacobian[0, is_free, 0][:, is_free].logdet()

    offsets = []
    for u in torch.randn(2, 1, SIDE**2).double():
        x = change.forward(u)
        expected = torch.autograd.functional.jacobian(
            lambda u: change.forward(u)[0] @ weights + 0.7 * added(u), u
        )
        torch.testing.assert_close(change.pull_back(u, x, weights[None], 0.7), expected)
        torch.testing.assert_close(change.inverse(x), u * is_free)
        offsets.append(change.pull_back_with_energy(u, x, weights[None])[1] - added(u))
    torch.testing.assert_close(*offsets)


@pytest.mark.parametrize("unit_diagonal", [False, True])
@pytest.mark.parametrize("side", [2, 20])
def test_matrices_can_be_factorised_however_far_the_coordinates_go(unit_diagonal, side):
    change = variables(unit_diagonal, torch.float32, side)
    x = change.forward(10 * torch.randn(200, side**2))
    matrices = x.view(-1, side, side)
    assert torch.equal(matrices, matrices.mT)
    assert not torch.linalg.cholesky_ex(matrices).info.any()
    assert change.inverse(torch.cat([x, torch.ones_like(x)])).isfinite().all()


def lkj_and_wishart(kind, chains=64, **options):
    """An LKJ law with a concentration of 2, and a Wishart one with 6 degrees and a scale of 100."""
    params = {
        "correlations": torch.eye(SIDE).repeat(chains, 1, 1).requires_grad_(),
        "covariance": torch.eye(2).repeat(chains, 1, 1).requires_grad_(),
    }
    sets = {"cor*": srnl.PositiveSemidefinite(True), "cov*": srnl.PositiveSemidefinite()}
    sampler = kind(params.items(), 0.02, constraint=sets, chains=chains, seed=0, **options)

    def closure():
        sampler.zero_grad()
        correlations, covariance = params.values()
        trace = covariance.diagonal(0, -2, -1).sum(-1)
        losses = trace / 200 - 1.5 * covariance.logdet() - correlations.logdet()
        losses.sum().backward()
        return losses

    return params, sampler, closure


def check_law(params, sampler, closure, steps):
    collector = srnl.SampleCollector(params, sampler)
    for _ in range(steps):
        sampler.step(closure)
    draws, bias = collector.samples, 0.0 if isinstance(sampler, srnl.ReflectedHMC) else 0.05
    below = draws["correlations"][..., torch.ones(SIDE, SIDE).tril(-1).bool()]
    assert_within_bias(below, 0.0, (2 * 2 + SIDE - 1) ** -0.5, bias)
    scale = 100 * torch.eye(2)
    assert_within_bias(draws["covariance"], 6 * scale, (6 * (scale**2 + 100**2)).sqrt(), bias)


@pytest.mark.parametrize(
    ("kind", "steps"),
    [
        slow(srnl.ReflectedHMC, 80),
        exhaustive(srnl.ReflectedSGHMC, 600),
        exhaustive(srnl.SRNSGLD, 2000),
    ],
)
def test_tune_chooses_them_and_the_laws_are_right(kind, steps):
    params, sampler, closure = lkj_and_wishart(kind)
    report = srnl.tune(sampler, closure, steps=20)
    assert all(line.endswith("change of variables") for line in report.treatments)
    with_controls(check_law)(params, sampler, closure, steps)


def test_with_a_wrong_jacobian_the_same_test_fails(monkeypatch):
    powers = CholeskyTransform._powers
    monkeypatch.setattr(CholeskyTransform, "_powers", lambda *given: powers(*given) - 2)
    params, sampler, closure = lkj_and_wishart(srnl.ReflectedHMC, transform=True, leapfrog_steps=4)
    params["covariance"].data.mul_(600)
    with pytest.raises(AssertionError):
        check_law(params, sampler, closure, 80)


@pytest.mark.parametrize(("transform", "moves_in_factors"), [(True, False), ("*", True)])
def test_beside_another_set_a_matrix_has_to_be_named(transform, moves_in_factors):
    params = {"matrix": 1e4 * torch.eye(2), "rate": torch.ones(1)}
    sets = {"matrix": srnl.PositiveSemidefinite(), "rate": srnl.Box(0)}
    sampler = srnl.PSGLD(params.items(), 1e-3, constraint=sets, transform=transform, seed=0)
    for values in params.values():
        values.grad = torch.zeros_like(values)
    sampler.step()
    assert ((params["matrix"] - 1e4 * torch.eye(2)).norm() > 1) == moves_in_factors
