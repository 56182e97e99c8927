import io
import itertools
import math

import pytest
import torch
from torch import nn

import torch_srnl as srnl
from tests.controls import with_controls
from tests.support import (
    assert_within_bias,
    exhaustive,
    flat,
    regression,
    rejection_sample,
    slow,
    unwarned,
)
from torch_srnl.tuning.linear_chain import LinearChain

_random = torch.Generator().manual_seed(0)
ROTATION = torch.linalg.qr(torch.randn(6, 6, generator=_random)).Q
PRECISION = ROTATION * torch.logspace(0, 3, 6) @ ROTATION.T
MEAN, SD = torch.linspace(-20, 30, 6), PRECISION.inverse().diagonal().sqrt()


def quadratic(x, mean=MEAN, precision=PRECISION):
    return ((x - mean) @ precision * (x - mean)).sum() / 2


def closure_of(sampler, loss):
    def closure():
        sampler.zero_grad()
        (value := loss()).sum().backward()
        return value

    return closure


def draw(sampler, closure, x, steps=600):
    """The chains start at one point: as `tune` leaves them, they would pass without moving."""
    x.data.copy_(x[0].detach().clone())
    collector = srnl.SampleCollector({"x": x}, sampler, burn_in=steps // 4, thin=5)
    for _ in range(steps):
        sampler.step(closure)
    return collector.samples["x"]


def steps_per_sample(sampler, x, steps):
    """Of the slowest coordinate, from the scatter of the chains' means; too few in a short run."""
    total, closure = torch.zeros_like(x), manual(x)
    for _ in range(steps):
        sampler.step(closure)
        total += x.detach() - MEAN
    return (total.square().mean(0) / SD**2).max() / steps


def manual(x):
    def closure():
        x.grad = (x.detach() - MEAN) @ PRECISION

    return closure


@pytest.mark.parametrize("kind", [srnl.SRNSGLD, srnl.PSGLD, srnl.ReflectedSGHMC])
@pytest.mark.parametrize("style", ["backward", "loss only", "by hand"])
@pytest.mark.parametrize("lr", [1e-9, 10.0])
def test_a_distant_ill_conditioned_gaussian_from_any_lr(kind, style, lr):
    x = torch.zeros(128, 6, requires_grad=True)
    sampler = kind([x], lr, chains=128, seed=0)
    closure = closure_of(sampler, lambda: quadratic(x))
    report = srnl.tune(
        sampler,
        {"backward": closure, "loss only": lambda: quadratic(x), "by hand": manual(x)}[style],
    )
    assert report.condition_number == pytest.approx(1000, rel=0.05)
    assert steps_per_sample(sampler, x, 200) < 12 * (1 + 4 * math.sqrt(2 / len(x)))
    assert_within_bias(draw(sampler, manual(x), x), MEAN, SD)


def test_the_check_after_tune_needs_a_sound_sampler():
    x = MEAN.repeat(128, 1).requires_grad_()
    srnl.tune(sampler := srnl.PSGLD([x], 1e-3, chains=128, seed=0), manual(x))
    with_controls(lambda: assert_within_bias(draw(sampler, manual(x), x), MEAN, SD))()


@pytest.mark.parametrize(
    ("lr", "skew", "preconditioner"),
    list(itertools.product([True, False], [True, False], [True, False, "diagonal"])),
)
def test_each_choice_can_be_switched_off(lr, skew, preconditioner):
    x = MEAN.repeat(4, 1).requires_grad_()
    sampler = srnl.SRNSGLD([x], 1e-5, chains=4, skew=0.3, num_data=2, temperature=2)
    srnl.tune(sampler, manual(x), lr=lr, skew=skew, preconditioner=preconditioner)
    group = sampler.param_groups[0]
    assert (group["lr"] != 1e-5) == lr
    assert (not isinstance(group["skew"], float) or group["skew"] != 0.3) == skew
    assert (
        getattr(group["preconditioner"], "ndim", None)
        == {True: 2, "diagonal": 1, False: None}[preconditioner]
    )
    settings = {
        key: group[key] for key in ("lr", "skew", "preconditioner", "num_data", "temperature")
    }
    bias, error = sampled_bias(settings)
    assert (0.045 if lr or preconditioner else 0) - 4 * error < bias < 0.052 + 4 * error


def sampled_bias(settings, chains=5000, draws=20):
    """The largest excess of the sd in any direction, and its standard error.

    The chains start in the exact law, where that is zero. Half of them find the direction.
    """
    root = torch.linalg.cholesky(PRECISION)
    x = (MEAN + torch.randn(chains, 6) @ root.inverse()).requires_grad_()
    sampler = srnl.SRNSGLD([x], chains=chains, seed=0, **settings)
    collector = srnl.SampleCollector({"x": x}, sampler, burn_in=100, thin=10)
    for _ in range(100 + 10 * draws):
        sampler.step(manual(x))
    scouts, others = ((collector.samples["x"] - MEAN) @ root).chunk(2)
    widest = torch.linalg.eigh(scouts.flatten(0, 1).T.cov()).eigenvectors[:, -1]
    variances = (others @ widest).square().mean(1)
    error = variances.std() / (2 * math.sqrt(len(variances)))
    assert error < 0.02, "the chains scatter too widely to be judged"
    return variances.mean().sqrt() - 1, error


@pytest.mark.slow
def test_the_fitted_skew_is_several_times_faster_at_equal_bias():
    times = []
    for kind in (srnl.PSGLD, srnl.SRNSGLD):
        x = torch.distributions.MultivariateNormal(MEAN, precision_matrix=PRECISION).sample((256,))
        sampler = kind([x.requires_grad_()], 1e-4, chains=256, seed=0)
        srnl.tune(sampler, manual(x), preconditioner=False)
        times.append(steps_per_sample(sampler, x, 20_000))
    assert times[0] > 5 * times[1]


def test_the_linear_model_against_a_closed_form():
    one = torch.ones(1, 1, dtype=torch.float64)
    chain = LinearChain(4 * one, one, 8 * one)
    assert chain.bias(0.1) == pytest.approx(math.sqrt((1 + 0.1 * 8 / 2) / (1 - 0.4 / 2)) - 1)
    assert chain.autocorrelation_time(0.1) == pytest.approx((1 + 0.6) / (1 - 0.6))


@pytest.mark.parametrize(
    ("constraint", "plane"),
    [
        (srnl.Ball(0.6), None),
        exhaustive(srnl.Box(-0.2, 0.3), None),
        (srnl.Simplex(), ((1, 1, 1), 1.0)),
        exhaustive(srnl.L1Ball(0.8), None),
    ],
)
@pytest.mark.parametrize("preconditioner", [True, False])
@pytest.mark.slow
def test_active_walls(constraint, plane, preconditioner):
    mean, sd = (1.0, 0.5, -0.2), (0.3, 1.0, 0.1)
    exact = rejection_sample(constraint.contains, 100_000, mean, sd, plane)
    x = constraint.project(torch.zeros(256, 3)).requires_grad_()
    sampler = srnl.SRNSGLD([x], 1e-3, constraint=constraint, chains=256, seed=0)
    closure = closure_of(
        sampler, lambda: quadratic(x, torch.tensor(mean), torch.diag(torch.tensor(sd) ** -2))
    )
    assert srnl.tune(sampler, closure, preconditioner=preconditioner).wall_contact > 0.05
    assert_within_bias(draw(sampler, closure, x), exact.mean(0), exact.std(0))


@pytest.mark.parametrize("kind", [srnl.SRNSGLD, srnl.ReflectedSGHMC])
def test_a_wall_that_the_force_presses_hard_against(kind):
    """The law is exponential across the wall, a hundred times narrower than the Gaussian."""
    x = torch.ones(256, 2, requires_grad=True)
    sampler = kind([x], 1e-3, constraint=srnl.Box([0, -math.inf]), chains=256, seed=0)
    closure = closure_of(sampler, lambda: quadratic(x, torch.tensor([-100.0, 0]), torch.eye(2)))
    srnl.tune(sampler, closure)
    assert_within_bias(draw(sampler, closure, x), torch.tensor([0.01, 0]), torch.tensor([0.01, 1]))


class Regressions(nn.Module):
    """One for each chain. Each takes a batch of its own, so that the chains are independent."""

    def __init__(self, chains):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(chains, 3))

    def forward(self, x, y):
        return ((x * self.weight[:, None]).sum(-1) - y).square().mean(-1).sum() / 2


@pytest.mark.parametrize("batches", ["random", "iterator", "control variate"])
@pytest.mark.slow
def test_minibatch_noise(batches):
    inputs = torch.randn(1000, 3) * torch.tensor([1.0, 5.0, 0.2])
    targets = inputs.sum(1) + torch.randn(1000)
    model = Regressions(chains := 128)
    sampler = srnl.SRNSGLD(model.parameters(), 1e-3, num_data=1000, chains=chains, seed=0)
    corrected = srnl.ControlVariate(model, Regressions.forward, [(inputs, targets)], refresh=20)
    # tune can replay the batches of torch's global generator, but not those of another.
    generator = torch.Generator().manual_seed(0) if batches == "iterator" else None

    def batch_loss():
        rows = torch.randint(1000, (chains, 100), generator=generator)
        return (corrected if batches == "control variate" else model)(inputs[rows], targets[rows])

    closure = closure_of(sampler, batch_loss)
    report = srnl.tune(sampler, closure)
    assert (
        report.gradient_noise < 1
        if batches == "control variate"
        else 6 < report.gradient_noise < 25
    )
    covariance = (inputs.T @ inputs).inverse()
    draws = draw(sampler, closure, model.weight, 400 if batches == "control variate" else 1500)
    assert_within_bias(draws, covariance @ inputs.T @ targets, covariance.diagonal().sqrt())


@pytest.mark.slow
def test_flat_directions_and_a_quartic():
    x = torch.full((128, 3), 0.01, requires_grad=True)
    sampler = srnl.SRNSGLD([x], 1e-3, chains=128, seed=0)
    closure = closure_of(sampler, lambda: (50 * x[:, 0] ** 2 + x[:, 1] ** 4).sum())
    with pytest.warns(srnl.SamplerWarning, match="flat in a direction of .* at flat index 2,"):
        report = srnl.tune(sampler, closure)
    assert "flat in a direction" in str(report)
    sd = torch.tensor([0.1, math.sqrt(math.gamma(0.75) / math.gamma(0.25))])
    assert_within_bias(draw(sampler, closure, x)[..., :2], 0.0, sd)


@pytest.mark.slow
def test_a_double_well():
    x = torch.randn(256, 1).requires_grad_()
    sampler = srnl.SRNSGLD([x], 1e-3, chains=256, seed=0)
    closure = closure_of(sampler, lambda: ((x**2 - 1) ** 2).sum())
    srnl.tune(sampler, closure)
    grid = torch.linspace(-4, 4, 4001)
    sd = (grid**2 @ (-((grid**2 - 1) ** 2)).softmax(0)).sqrt()
    assert_within_bias(draw(sampler, closure, x), 0.0, sd)


@pytest.mark.parametrize(
    ("scope", "dense_limit"), [("group", 0), ("row", 0), slow("group", 256), exhaustive("row", 256)]
)
def test_a_network_resumes_with_its_tuned_settings_and_the_collector_sees_no_warm_up(
    dense_limit, scope
):
    model, train = regression()
    sampler = srnl.SRNSGLD(
        model.parameters(),
        1.0,
        num_data=50,
        weight_decay=1.0,
        constraint=srnl.Ball(3.0),
        scope=scope,
    )
    collector, inputs = srnl.SampleCollector(model, sampler), torch.randn(50, 4)
    srnl.tune(
        sampler,
        lambda: (model(inputs)[:, 0] - inputs[:, 0]).square().mean(),
        dense_limit=dense_limit,
    )
    assert len(collector) == 0
    torch.save([model.state_dict(), sampler.state_dict()], file := io.BytesIO())
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    other = regression()[0]
    other.load_state_dict(weights)
    (resumed := srnl.SRNSGLD(other.parameters(), 1.0)).load_state_dict(state)
    train(sampler, 5)
    train(resumed, 5, other)
    assert torch.equal(flat(model), flat(other))


@pytest.fixture(scope="module")
def large_target():
    """The report, and standardised draws of the stiff directions and every 500th coordinate."""
    torch.manual_seed(0)
    size, chains = 3000, 24
    scales, stiff = torch.logspace(-1, 1, size), torch.linalg.qr(torch.randn(size, 3)).Q
    x = torch.zeros(chains, size, requires_grad=True)
    sampler = srnl.SRNSGLD([x], 1e-3, chains=chains, seed=0)

    def closure():
        white = x.detach() / scales
        x.grad = (white + 399 * white @ stiff @ stiff.T) / scales

    report = srnl.tune(
        sampler,
        lambda: ((x / scales).square().sum() + 399 * (x / scales @ stiff).square().sum()) / 2,
    )
    white = draw(sampler, closure, x, 2000) / scales
    return report, 20 * white @ stiff, white[..., ::500]


@pytest.mark.slow
def test_a_large_target_gets_a_diagonal_plus_low_rank(large_target):
    report, along_stiff, coordinates = large_target
    assert "rank" in report.preconditioner[0]
    assert_within_bias(torch.cat([along_stiff, coordinates[..., :3]], -1), 0.0, 1.0)


@pytest.mark.slow
def test_the_wide_coordinates_of_a_large_target_mix(large_target):
    assert_within_bias(large_target[2][..., 3:], 0.0, 1.0)


def test_a_failure_puts_everything_back():
    x, calls = torch.ones(6, requires_grad=True), itertools.count()
    sampler = srnl.SRNSGLD([x], 1e-3)
    before = sampler.state_dict()
    with pytest.raises(ZeroDivisionError):
        srnl.tune(sampler, lambda: quadratic(x) + 0 / (50 - next(calls)))
    assert x.tolist() == [1.0] * 6
    assert sampler.state_dict() == before
    with pytest.raises(ValueError, match="closure must compute the loss"):
        srnl.tune(sampler, lambda: None)
    with pytest.raises(FloatingPointError, match="cannot start"):
        srnl.tune(sampler, lambda: quadratic(x) * math.nan)


@pytest.mark.slow
@pytest.mark.parametrize(("lr", "moved"), [(0.8, True), (0.02, False)])
def test_check_bias_finds_a_step_that_is_too_large(lr, moved):
    x = torch.randn(16, 2).requires_grad_()
    sampler, start = srnl.PSGLD([("x", x)], lr, chains=16, seed=0), x.detach().clone()
    collector = srnl.SampleCollector({"x": x}, sampler)
    with unwarned():
        table = srnl.check_bias(sampler, closure_of(sampler, lambda: x.square().sum() / 2))
    assert table.loc["sd", "moved"].tolist() == [moved, moved]
    assert not table.loc["mean", "moved"].any()
    assert table.loc[("sd", "x[0]"), "at_lr"] == pytest.approx((1 - lr / 2) ** -0.5, rel=0.15)
    assert torch.equal(x, start)
    assert (len(collector), sampler.param_groups[0]["lr"]) == (0, lr)
