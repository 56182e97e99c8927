"""The samplers' laws beside rejection sampling and closed forms.

The chains start away from the exact law, mostly all at one point, and must reach it and keep it.
A frozen and an exploded sampler must fail each test. With 3,000 chains the Monte Carlo
error of a W1 below is about 0.005.
"""

import collections
import functools
import math
import re

import pytest
import torch

import torch_srnl as srnl
from tests import support
from tests.controls import with_controls
from tests.support import (
    MEAN,
    SD,
    Cylinder,
    exhaustive,
    quartic,
    rejection_sample,
    run_gaussian,
    slow,
    standard_errors,
    worst_w1,
)
from torch_srnl.constraints import ConvexSet
from torch_srnl.kernels import boundary
from torch_srnl.mobility import Mobility

LIMIT = 0.025
CHAINS = 3000
MATRIX = torch.tensor([[1.5, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 2.0]]).double()
ROWS = torch.tensor([[1, 1, 0], [1, -1, 0.5], [-1, 0, 0], [0, 0.3, -1], [0, 0, 1]]).double()
LIMITS = torch.tensor([1.0, 0.8, 0.7, 0.8, 0.6]).double()


def in_ball(x):
    return x.norm(dim=-1) <= 1


def in_cube(x):
    return x.abs().amax(-1) <= 1


def in_polytope(x):
    return (x @ ROWS.T <= LIMITS).all(-1)


def non_negative(x):
    return (x >= 0).all(-1)


def in_order(x):
    return (x.diff() >= 0).all(-1)


def ordered_draws(count):
    """Fewer than one plain draw in 1,000 is in order, so these are proposed about the mode.

    The means fall, so the mode pools them all. The target's density over the proposal's is then an
    exponential that is largest there, and serves as the chance of acceptance.
    """
    mean, precision = torch.tensor(MEAN).double(), torch.tensor(SD).double() ** -2
    mode = (mean @ precision / precision.sum()).expand(3)

    def accepted(x):
        return in_order(x) & (torch.rand(len(x)).log() < (x - mode) @ (precision * (mean - mode)))

    return rejection_sample(accepted, count, mode.tolist())


@functools.cache
def exact_draws(inside, **target):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        if inside is in_order and not target:
            return ordered_draws(100_000)
        return rejection_sample(inside, 100_000, **target)


def distance_from_law(inside, lr, time=1.0, target=None, **options):
    """Half of the ``time`` is burn-in, and the default is enough in a set of width about two."""
    target = target or {}
    reference = exact_draws(inside, **target)
    gaussian = {key: target[key] for key in ("mean", "sd") if key in target}
    steps = round(time / lr)
    start = options["constraint"].project(reference.mean(0).float()).repeat(CHAINS, 1)
    draws, sampler = run_gaussian(
        start, steps, lr=lr, every=max(steps // 20, 1), **gaussian, **options
    )
    assert options["constraint"].contains(draws).all()
    assert sampler.diagnostics()["capped_solves"] == 0
    return worst_w1(draws, reference)


def slow_but(names, *quick):
    return [name if name in quick else slow(name) for name in names]


BASIC = {"ball": (srnl.Ball(1.0), in_ball), "box": (srnl.Box(-1, 1), in_cube)}


@pytest.mark.parametrize("backend", ["auto", "tensor"])
@pytest.mark.parametrize("name", BASIC)
@with_controls
def test_ball_and_box_at_a_large_step(name, backend):
    constraint, inside = BASIC[name]
    options = {"constraint": constraint, "skew": 2.0, "backend": backend}
    assert distance_from_law(inside, 0.01, time=2.0, **options) <= LIMIT


@pytest.mark.parametrize("name", BASIC)
def test_a_euclidean_return_fails_the_same_test(name, monkeypatch):
    monkeypatch.setattr(boundary, "at_wall", lambda *_: Mobility())
    constraint, inside = BASIC[name]
    options = {"constraint": constraint, "skew": 2.0, "backend": "tensor"}
    assert distance_from_law(inside, 0.01, time=2.0, **options) > 4 * LIMIT


ON_SIMPLEX = {"mean": (0.7, 0.3, -0.1), "sd": (0.3, 0.6, 0.25), "plane": ((1, 1, 1), 1.0)}
SETS = {
    "shifted ball": (
        srnl.Ball(0.8, [0.2, -0.3, 0.1]),
        lambda x: (x - torch.tensor([0.2, -0.3, 0.1])).norm(dim=-1) <= 0.8,
    ),
    "half-open box": (
        srnl.Box([-math.inf, 0, -1], [1, math.inf, math.inf]),
        lambda x: (x[:, 0] <= 1) & (x[:, 1] >= 0) & (x[:, 2] >= -1),
    ),
    "l1 ball": (srnl.L1Ball(1.0), lambda x: x.abs().sum(-1) <= 1),
    "ellipsoid": (srnl.Ellipsoid(MATRIX), lambda x: (x @ MATRIX * x).sum(-1) <= 1),
    "polytope": (srnl.Polytope(ROWS, LIMITS), in_polytope),
    "redundant, badly scaled polytope": (
        srnl.Polytope(
            torch.cat([1e6 * ROWS, 1e-5 * ROWS, ROWS + 1e-4]),
            torch.cat([1e6 * LIMITS, 1e-5 * LIMITS, LIMITS]),
        ),
        in_polytope,
    ),
    "ordered": (srnl.Ordered(), in_order),
    "non-negative ball": (
        srnl.Intersection(srnl.Ball(1.0), srnl.Box(0, math.inf)),
        lambda x: in_ball(x) & non_negative(x),
    ),
    "product": (
        srnl.Product((srnl.Ball(1.0), 2), (srnl.Box(-0.6, 0), 1)),
        lambda x: in_ball(x[:, :2]) & (x[:, 2] >= -0.6) & (x[:, 2] <= 0),
    ),
    "level set": (srnl.LevelSet(quartic), lambda x: quartic(x) <= 0),
    "projection only": (
        Cylinder(),
        lambda x: (x[:, :2].norm(dim=-1) <= 1) & (x[:, 2].abs() <= 0.7),
    ),
}


TIME = collections.defaultdict(lambda: 1.0, {"half-open box": 2.0, "ordered": 2.0})
"""The chains take longer to fill an unbounded set."""


@pytest.mark.parametrize(
    "name",
    slow_but(SETS, "shifted ball", "half-open box", "polytope"),
)
@with_controls
def test_every_set(name):
    constraint, inside = SETS[name]
    assert distance_from_law(inside, 0.004, TIME[name], constraint=constraint, skew=1.5) <= LIMIT


@pytest.mark.slow
@with_controls
def test_polytope_with_an_equality():
    constraint = srnl.Polytope(ROWS, LIMITS, [[1.0, 2.0, -1.0]], [0.5])
    target = {"plane": ((1, 2, -1), 0.5)}
    assert (
        distance_from_law(in_polytope, 0.004, 1.0, target, constraint=constraint, skew=1.5) <= LIMIT
    )


FORCED = {
    "box": srnl.Box([-1, 0.3, -1], [1, 0.3, 1]),
    "polytope": srnl.Polytope(torch.cat([torch.eye(3), -torch.eye(3)]), [1, 0.3, 1, 1, -0.3, 1]),
}


@pytest.mark.parametrize("name", FORCED)
@with_controls
def test_a_fixed_coordinate_leaves_the_law_of_the_others(name):
    target = {"plane": ((0, 1, 0), 0.3)}
    assert (
        distance_from_law(in_cube, 0.004, 1.0, target, constraint=FORCED[name], skew=1.5) <= LIMIT
    )


@pytest.mark.slow
@with_controls
def test_the_set_that_the_contributing_page_writes():
    names = {"__name__": "page"}
    page = (support.ROOT / "docs/contributing.md").read_text()
    exec(re.search(r"## Adding a set.*?```python\n(.*?)```", page, re.S)[1], names)
    assert distance_from_law(in_ball, 0.01, 2.0, constraint=names["UnitBall"](), skew=2.0) <= LIMIT


class UndeclaredBall(ConvexSet):
    """It has a depth, but does not say that this describes a curved wall."""

    def holds(self, x, precision):
        return x.norm(dim=-1) <= 1 + 4 * precision + 1e-6

    def nearest(self, x, margin):
        return x / x.norm(dim=-1, keepdim=True).clamp_min(1)

    def depth(self, x):
        return 1 - x.norm(dim=-1, keepdim=True)


@pytest.mark.slow
@with_controls
def test_nothing_is_assumed_of_a_set_that_declares_nothing():
    assert distance_from_law(in_ball, 0.004, constraint=UndeclaredBall(), skew=1.5) <= LIMIT


@pytest.mark.parametrize("preconditioner", [None, MATRIX])
@with_controls
def test_simplex(preconditioner):
    options = {"constraint": srnl.Simplex(), "skew": 1.5, "preconditioner": preconditioner}
    assert distance_from_law(non_negative, 5e-4, 0.3, ON_SIMPLEX, **options) <= LIMIT


@with_controls
def test_dirichlet_whose_gradient_is_infinite_on_the_wall():
    law = torch.distributions.Dirichlet(torch.tensor([2.0, 3.0, 6.0]))
    x = law.mean.repeat(CHAINS, 1).to(support.DEVICE).requires_grad_()
    sampler = srnl.SRNSGLD([x], 1e-4, constraint=srnl.Simplex(), chains=CHAINS, seed=0)
    with support.unwarned():
        for _ in range(800):
            x.grad = -(law.concentration.to(x) - 1) / x.detach()
            sampler.step()
    draws = x.detach().cpu().unsqueeze(1)
    assert standard_errors(draws, law.mean).max() < 4
    assert standard_errors((draws - law.mean) ** 2, law.variance).max() < 4


def swirl(x):
    a, b, c = x.unbind(-1)
    zero = torch.zeros_like(a)
    upper = torch.stack([zero, 1 + 1.5 * a, b, zero, zero, -2 * c, zero, zero, zero], -1)
    return upper.unflatten(-1, (3, 3)) - upper.unflatten(-1, (3, 3)).mT


SKEWS = {
    "none": 0.0,
    "dense": torch.tensor([[0.0, 1.0, -2.0], [-1.0, 0.0, 0.5], [2.0, -0.5, 0.0]]),
    "blocks": srnl.BlockSkew(2.0),
    "low rank": srnl.LowRankSkew([[1.0], [0.5], [0.0]], [[0.0], [1.0], [-1.5]]),
    "cross": srnl.CrossSkew(2.0),
    "field": srnl.FieldSkew(swirl),
}


@pytest.mark.parametrize("name", slow_but(SKEWS, "none", "dense", "blocks", "low rank"))
@with_controls
def test_every_skew(name):
    assert distance_from_law(in_ball, 0.004, constraint=srnl.Ball(1.0), skew=SKEWS[name]) <= LIMIT


@pytest.mark.slow
def test_a_field_without_its_divergence_fails_the_same_test():
    skew = srnl.FieldSkew(swirl, divergence=torch.zeros_like)
    assert distance_from_law(in_ball, 0.004, constraint=srnl.Ball(1.0), skew=skew) > 2 * LIMIT


@pytest.mark.slow
@with_controls
def test_a_field_within_a_plane():
    options = {"constraint": srnl.Simplex(), "skew": swirl}
    assert distance_from_law(non_negative, 5e-4, 0.3, ON_SIMPLEX, **options) <= LIMIT


PRECONDITIONERS = {
    "diagonal": torch.tensor([0.5, 2.0, 0.3]),
    "dense": MATRIX / 1.5,
    "low rank": srnl.LowRankPreconditioner([1.0, 1.5, 0.5], [[0.6], [0.0], [0.8]], [0.3]),
}
PRECONDITIONED = [(name, kind) for name in BASIC for kind in PRECONDITIONERS]
PRECONDITIONED += [(name, "dense") for name in ("l1 ball", "ellipsoid", "polytope", "ordered")]
PRECONDITIONED += [("product", "dense"), ("level set", "diagonal")]
PRECONDITIONED += [exhaustive("non-negative ball", "diagonal")]


@pytest.mark.parametrize(("name", "kind"), PRECONDITIONED)
@pytest.mark.slow
@with_controls
def test_preconditioners(name, kind):
    constraint, inside = (BASIC | SETS)[name]
    options = {"constraint": constraint, "skew": 1.0, "preconditioner": PRECONDITIONERS[kind]}
    assert distance_from_law(inside, 0.004, TIME[name], **options) <= LIMIT


@pytest.mark.parametrize("rule", ["project", "mirror"])
@pytest.mark.parametrize("name", BASIC)
@pytest.mark.slow
@with_controls
def test_other_rules_approach_the_law_as_the_step_shrinks(name, rule):
    constraint, inside = BASIC[name]
    options = {"constraint": constraint, "skew": 2.0, "boundary": rule, "time": 1.0}
    coarse, fine = (distance_from_law(inside, lr, **options) for lr in (0.016, 0.001))
    assert fine < max(coarse / 2.5, LIMIT / 2)  # a bias of order sqrt(lr) would fall fourfold


FLIGHTS = [
    "half-open box",
    "l1 ball",
    "ellipsoid",
    "polytope",
    "ordered",
    "product",
    "non-negative ball",
]
KINETIC = [(name, dense) for name in BASIC for dense in (False, True)]
KINETIC += [slow(name, dense) for name in FLIGHTS for dense in (False, True)]
KINETIC += [exhaustive("level set", False), slow("level set", True)]


@pytest.mark.parametrize(("name", "dense"), KINETIC)
@with_controls
def test_kinetic_sampler(name, dense):
    preconditioner = MATRIX / 1.5 if dense else None
    constraint, inside = (BASIC | SETS)[name]
    options = {"constraint": constraint, "preconditioner": preconditioner, "momentum": 0.8}
    assert distance_from_law(inside, 0.004, 0.8, sampler=srnl.ReflectedSGHMC, **options) <= LIMIT


@pytest.mark.parametrize("sampler", [srnl.PSGLD, srnl.SRNSGLD, srnl.ReflectedSGHMC])
@pytest.mark.parametrize("preconditioner", [None, PRECONDITIONERS["diagonal"], MATRIX])
@with_controls
def test_stationary_variance_with_every_factor(sampler, preconditioner):
    """Against the exact covariance of the discrete chain, from its Lyapunov equation."""
    from scipy.linalg import solve_discrete_lyapunov

    lr, num_data, decay, temperature = 2e-3, 3.0, 5.0, 0.4
    hessian = torch.diag(num_data * torch.tensor(SD).double() ** -2 + decay)
    expected = temperature * hessian.inverse()  # the kinetic splitting is exact for a Gaussian
    if sampler is not srnl.ReflectedSGHMC:
        matrix = Mobility(float(sampler is srnl.SRNSGLD), preconditioner).matrix(hessian)
        noise = lr * temperature * (matrix + matrix.T)
        expected = torch.tensor(
            solve_discrete_lyapunov(torch.eye(3) - lr * matrix @ hessian, noise)
        )
    options = {"num_data": num_data, "weight_decay": decay, "temperature": temperature}
    draws, _ = run_gaussian(
        torch.zeros(CHAINS, 3),
        800,
        (0, 0, 0),
        sampler=sampler,
        lr=lr,
        preconditioner=preconditioner,
        **options,
    )
    assert standard_errors(draws.unsqueeze(-1) * draws.unsqueeze(-2), expected).max() < 4


@pytest.mark.parametrize(
    ("sampler", "nonfinite"),
    [(srnl.PSGLD, "raise"), (srnl.SRNSGLD, "skip"), (srnl.ReflectedSGHMC, "raise")],
)
def test_after_tuning_on_badly_scaled_coordinates(sampler, nonfinite):
    """D has a condition number above 1e8."""
    sd, correlation = torch.logspace(-2, 2, 4), 0.4 * torch.eye(4) + 0.6
    exact = sd * (torch.randn(400_000, 4) @ torch.linalg.cholesky(correlation).T)
    exact = exact[non_negative(exact)]
    precision = (correlation.inverse() / torch.outer(sd, sd)).to(support.DEVICE)
    x = (sd * torch.rand(256, 4)).to(support.DEVICE).requires_grad_()
    optimizer = sampler([x], 1e-6, constraint=srnl.Box(0), chains=len(x), seed=0)
    srnl.tune(optimizer, lambda: (x @ precision * x).sum() / 2)
    optimizer.param_groups[0]["nonfinite"] = nonfinite

    @with_controls
    def check():
        draws = []
        with torch.no_grad():
            x.copy_(0.3 * sd)  # far from the law again, so that the steps must bring it back
        for _ in range(90):
            x.grad = x.detach() @ precision
            optimizer.step()
            draws.append(x.detach().cpu().clone())
        support.assert_within_bias(torch.stack(draws[50:], 1), exact.mean(0), exact.std(0))

    check()
    assert optimizer.diagnostics()["capped_solves"] == 0


@with_controls
def test_the_bridge_is_exact_for_a_flat_wall_and_constant_drift():
    x = torch.ones(20_000, 1, device=support.DEVICE, requires_grad=True)
    sampler = srnl.PSGLD([x], 0.1, constraint=srnl.Box(0, math.inf), chains=len(x), seed=0)
    x.grad = torch.full_like(x, 5.0)
    for _ in range(20):
        sampler.step()
    draws = x.detach().cpu()
    assert draws.min() > 0
    assert standard_errors(draws, 1 / 5) < 4
    assert standard_errors(draws**2, 2 / 25) < 4


@with_controls
def test_a_box_far_thinner_than_the_noise_is_filled_uniformly():
    with support.unwarned():
        draws, _ = run_gaussian(
            torch.zeros(CHAINS, 3), 40, (0, 0, 0), lr=1e-3, skew=0.0, constraint=srnl.Box(0, 1e-4)
        )
    assert standard_errors(draws / 1e-4, 1 / 2).max() < 4
    assert standard_errors((draws / 1e-4) ** 2, 1 / 3).max() < 4


@pytest.mark.slow
@with_controls
def test_ball_of_ten_thousand_dimensions():
    """The reference tilts the Gaussian until it centres on the wall, then rejects exactly."""
    from scipy.optimize import brentq

    size, chains = 10_000, 24
    precision = size * torch.tensor([0.3, 1.2], dtype=torch.float64).repeat(size // 2)
    mean = 0.02 * torch.tensor([1.0, -0.5, 0.0, 0.25], dtype=torch.float64).repeat(size // 4)

    def tilted(tilt):
        return mean * precision / (precision + tilt), (precision + tilt) ** -0.5

    tilt = brentq(lambda t: sum(part.square().sum().item() for part in tilted(t)) - 1, 0, 1e6)
    kept = []
    while sum(map(len, kept)) < 100:
        draws = tilted(tilt)[0].float() + tilted(tilt)[1].float() * torch.randn(1000, size)
        excess = draws.square().sum(-1) - 1
        kept.append(draws[(excess <= 0) & (torch.rand(1000).log() < tilt * excess / 2)])
    exact = torch.cat(kept).double()

    def summaries(x):
        by_kind = x.double().unflatten(-1, (-1, 4))
        depth = 1 - x.double().norm(dim=-1, keepdim=True)
        return torch.cat([by_kind.mean(-2), by_kind.var(-2), depth], -1)

    options = {"lr": 5e-8, "constraint": srnl.Ball(1.0), "skew": 1.0, "every": 100}
    draws, _ = run_gaussian(
        0.99 * exact[:chains].float(), 4000, mean.tolist(), precision.rsqrt().tolist(), **options
    )
    ours, theirs = summaries(draws).mean(1), summaries(exact)
    # A chain's mean varies no more than one exact draw does, so the chains cannot widen the error.
    scatter = ours.var(0).minimum(theirs.var(0))
    error = (scatter / len(ours) + theirs.var(0) / len(theirs)).sqrt()
    assert ((ours.mean(0) - theirs.mean(0)).abs() / error).max() < 4
