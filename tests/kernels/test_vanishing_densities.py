"""Densities that vanish at the wall, where the force is infinite, with no tuning."""

import math

import pytest
import torch

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import assert_within_bias, quartic, rejection_sample, slow, unwarned
from torch_srnl.kernels import langevin

MATRIX = torch.tensor([[1.5, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 2.0]])
ROWS = torch.tensor([[1, 1, 0], [1, -1, 0.5], [-1, 0, 0], [0, 0.3, -1], [0, 0, 1]])
MEAN = (0.3, 0.1, -0.1)
SD = (0.6, 0.8, 0.5)


def run(kind, start, gradient, lr, steps, **options):
    x = start.clone().requires_grad_()
    sampler, draws = kind([x], lr, chains=len(x), seed=0, **options), []
    for step in range(steps):
        x.grad = gradient(x.detach())
        sampler.step()
        if step >= steps // 2 and step % 5 == 0:
            draws.append(x.detach().clone())
    return torch.stack(draws, 1)


def check_gamma(shape, kind, noise=0.0, **options):
    def gradient(x):
        return (1 - (shape - 1) / x) * (1 + noise * torch.randn_like(x))

    start, constraint = torch.full((1000, 1), 1e-6), srnl.Box(0, math.inf)
    draws = run(kind, start, gradient, 0.03 * shape, 500, constraint=constraint, **options)
    assert_within_bias(draws, shape, math.sqrt(shape))
    assert draws.std() < 1.1 * math.sqrt(shape)


@pytest.mark.parametrize("shape", [1.5, 2.0, 5.0])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (srnl.PSGLD, {}),
        (srnl.PSGLD, {"noise": 0.3}),
        (srnl.SRNSGLD, {"backend": "tensor"}),
        (srnl.ReflectedSGHMC, {}),
    ],
)
@with_controls
def test_gamma_from_a_start_beside_the_wall(shape, kind, options):
    check_gamma(shape, kind, **options)


@pytest.mark.parametrize("kind", [srnl.PSGLD, srnl.ReflectedSGHMC])
def test_an_untamed_force_fails_the_same_test(kind, monkeypatch):
    monkeypatch.setattr(langevin, "tame", lambda force, *_: force)
    with unwarned(), pytest.raises(AssertionError):
        check_gamma(2.0, kind, backend="tensor")


def in_ball(x):
    return 1 - x.square().sum(-1, keepdim=True)


# Each set, and factors of the density that vanish on its faces and are at most one.
SETS = {
    "ball": (srnl.Ball(1.0), in_ball),
    "box": (srnl.Box(-1, 1), lambda x: 1 - x**2),
    "ellipsoid": (srnl.Ellipsoid(MATRIX), lambda x: 1 - (x @ MATRIX.to(x) * x).sum(-1, True)),
    "level set": (srnl.LevelSet(quartic), lambda x: -quartic(x).unsqueeze(-1)),
    "l1 ball": (srnl.L1Ball(1.5), lambda x: 1 - x.abs().sum(-1, True) / 1.5),
    "ordered": (srnl.Ordered(), lambda x: x.diff().tanh()),
    "polytope": (srnl.Polytope(ROWS, torch.ones(5)), lambda x: (1 - x @ ROWS.T.to(x)).tanh()),
    "product": (
        srnl.Product((srnl.Ball(1.0), 2), (srnl.Box(-0.5), 1)),
        lambda x: torch.cat([in_ball(x[:, :2]), (x[:, 2:] + 0.5).tanh()], -1),
    ),
    "intersection": (
        srnl.Intersection(srnl.Ball(1.0), srnl.Box([-0.3, -math.inf, -math.inf])),
        lambda x: torch.cat([in_ball(x), (x[:, :1] + 0.3).tanh()], -1),
    ),
}
CASES = [("ball", srnl.SRNSGLD, {}), ("box", srnl.SRNSGLD, {}), ("ball", srnl.ReflectedSGHMC, {})]
SLOW = [(name, srnl.SRNSGLD, {"backend": "tensor"}) for name in SETS]
SLOW += [(name, srnl.PSGLD, {"preconditioner": MATRIX / 1.5}) for name in ("ball", "box")]
SLOW += [(name, srnl.ReflectedSGHMC, {}) for name in ("ellipsoid", "ordered", "polytope")]


@pytest.mark.parametrize(
    ("name", "kind", "options"),
    CASES + [slow(*case) for case in SLOW],
)
def test_every_kind_of_wall(name, kind, options):
    """The Gaussian times those factors, against rejection sampling."""
    constraint, factors = SETS[name]

    def accepted(x):
        return torch.rand(len(x)) < factors(x).clamp_min(0).prod(-1)

    def gradient(x):
        pull = torch.func.grad(lambda x: factors(x).log().sum())(x)
        return (x - torch.tensor(MEAN)) / torch.tensor(SD) ** 2 - pull

    @with_controls
    def check():
        draws = run(kind, start, gradient, 0.004, 300, constraint=constraint, **options)
        assert_within_bias(draws, exact.mean(0), exact.std(0))
        assert (draws.std((0, 1)) < 1.1 * exact.std(0)).all()

    exact = rejection_sample(accepted, 50_000, MEAN, SD)
    start = exact.mean(0).float().repeat(300, 1)
    check()


@pytest.mark.parametrize("options", [{"temperature": 0.0}, {"boundary": "project"}])
@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_the_papers_rule_and_zero_temperature_are_not_tamed(options, backend):
    x = torch.tensor([1e-3], requires_grad=True)
    sampler = srnl.PSGLD([x], 0.01, constraint=srnl.Box(0), backend=backend, **options)
    x.grad = torch.tensor([-1e4])
    with unwarned():
        sampler.step()
    assert x.item() == pytest.approx(100, abs=1)


@pytest.mark.parametrize("backend", ["auto", "tensor"])
def test_the_pull_that_holds_a_law_off_a_curved_wall_is_not_tamed(backend):
    """In 2,000 dimensions it is many noise lengths long, and is what the noise's sag undoes."""
    size, precision = 2000, 2500.0
    start = torch.nn.functional.normalize(torch.randn(4, size))
    options = {"constraint": srnl.Ball(1.0), "backend": backend}
    draws = run(srnl.PSGLD, start, lambda x: precision * x, 4e-5, 200, **options)
    expected = size / (precision * (1 - 4e-5 * precision / 2))  # of the Euler chain
    assert draws.square().sum(-1).mean() == pytest.approx(expected, rel=0.03)
