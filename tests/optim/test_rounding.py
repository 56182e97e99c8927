"""Rounding leaves the law right, or gets a warning. Ordinary runs get none."""

from unittest import mock

import pytest
import torch
from scipy.stats import gamma
from torch import nn

import torch_srnl as srnl
from tests.controls import KINDS, with_controls
from tests.support import assert_within_bias, standard_errors
from torch_srnl.optim.rounding import RoundingWatch

every_sampler = pytest.mark.parametrize("kind", KINDS)
DATE = 2457000.25
"""Its neighbours in float32 are 0.25 away."""


def make(kind, params, lr, **options):
    """The default skew would be far too strong beside a small entry of D."""
    if kind is srnl.ReflectedHMC:
        options.setdefault("leapfrog_steps", 2)
    options |= {"skew": 0.0} if kind is srnl.SRNSGLD and "preconditioner" in options else {}
    return kind(params, lr, seed=0, **options)


def run(sampler, loss, steps):
    def closure():
        sampler.zero_grad()
        (losses := loss()).sum().backward()
        return losses

    for _ in range(steps):
        sampler.step(closure)


def run_normal(kind, centre, sd, dtype=torch.float32, steps=12, **options):
    """A standard normal in ``other``, and beside it one of this centre and sd in ``date``."""
    other = torch.zeros(4, 2, dtype=dtype, requires_grad=True)
    date = torch.full((4, 1), centre, dtype=dtype, requires_grad=True)
    options = {"preconditioner": torch.tensor([1, 1, sd**2]), "chains": 4} | options
    sampler = make(kind, [("other", other), ("date", date)], 0.02, **options)

    def loss():
        return torch.cat([other.double(), (date.double() - centre) / sd], 1).square().sum(1) / 2

    run(sampler, loss, steps)


@every_sampler
@pytest.mark.parametrize(
    ("centre", "sd", "dtype"),
    [(DATE, 0.05, torch.float32), (-DATE, 1.0, torch.float32), (1e17, 1.0, torch.float64)],
)
def test_a_frozen_or_coarse_parameter_is_named_once(kind, centre, sd, dtype):
    message = f"'date' needs more precision than {str(dtype).removeprefix('torch.')}"
    with pytest.warns(srnl.SamplerWarning, match=message) as caught:
        run_normal(kind, centre, sd, dtype)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("kind", "options", "steps", "centre", "dtype"),
    [
        (srnl.PSGLD, {}, 600, 100.0, torch.bfloat16),
        (srnl.ReflectedSGHMC, {}, 200, 1000.0, torch.float16),
        (srnl.ReflectedHMC, {"leapfrog_steps": 4}, 200, 100.0, torch.bfloat16),
    ],
)
def test_a_half_precision_law_of_a_few_values_is_named(kind, options, steps, centre, dtype):
    """The values are 0.5 apart."""
    x = torch.full((16, 1), centre, dtype=dtype, requires_grad=True)
    sampler = make(kind, [("x", x)], 0.005, chains=len(x), **options)
    with pytest.warns(srnl.SamplerWarning, match="'x' needs more precision.*0.5 apart"):
        run(sampler, lambda: ((x[:, 0].float() - centre) / 0.2) ** 2 / 2, steps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (srnl.PSGLD, {}),
        (srnl.ReflectedHMC, {}),
        (srnl.ReflectedSGHMC, {"momentum": 0.5}),
        (srnl.ReflectedSGHMC, {"momentum": 0.9}),
        (srnl.ReflectedSGHMC, {"momentum": 0.999}),
    ],
)
@pytest.mark.parametrize("chains", [1, 8])
def test_half_precision_that_is_only_slow_to_leave_its_start_is_not(kind, options, chains, recwarn):
    x = torch.ones(chains, 1000, dtype=torch.bfloat16, requires_grad=True)
    steps = 70 if kind is srnl.ReflectedHMC else 250
    run(make(kind, [x], 1e-9, chains=chains, **options), lambda: x.float().square().sum(-1), steps)
    assert not recwarn


@every_sampler
@pytest.mark.parametrize(
    "options",
    [
        {"constraint": srnl.Box(-1e7, 1e7)},
        {"constraint": srnl.Box([-9, 0, 0], [9, 0, 1e7])},
        {"constraint": {"date": srnl.Box(DATE - 16)}, "transform": True},
        {"preconditioner": torch.tensor([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 0.05**2]])},
        {"preconditioner": srnl.LowRankPreconditioner([1, 1, 0.05**2], [[1], [0], [0]], [2])},
        {"preconditioner": 0.05**2, "scope": "tensor"},
    ],
)
def test_it_is_found_in_any_set_variables_and_metric(kind, options):
    if options.get("transform"):
        options = options | {"preconditioner": torch.tensor([1, 1, (0.05 / 16) ** 2])}
    with pytest.warns(srnl.SamplerWarning, match="'date' needs more precision"):
        run_normal(kind, DATE, 0.05, **options)


@every_sampler
@pytest.mark.parametrize(
    ("centre", "sd", "dtype", "options"),
    [
        (DATE, 0.05, torch.float64, {}),
        (DATE, 100.0, torch.float32, {}),
        (0.0, 1e-12, torch.float32, {}),
        (1.0, 1.0, torch.bfloat16, {"steps": 70}),
        (DATE, 0.05, torch.float32, {"constraint": srnl.Box([-9, -9, DATE], [9, 9, DATE])}),
    ],
)
def test_a_parameter_with_digits_enough_is_not(kind, centre, sd, dtype, options, recwarn):
    run_normal(kind, centre, sd, dtype, **options)
    assert not recwarn


def test_descent_with_no_noise_may_come_to_rest(recwarn):
    run_normal(srnl.PSGLD, DATE, 0.05, temperature=0)
    assert not recwarn


@pytest.mark.parametrize("kind", [srnl.SRNSGLD, srnl.ReflectedSGHMC])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_cold_network_on_a_schedule_that_ends_at_zero_is_quiet(kind, dtype, recwarn):
    model = nn.Sequential(nn.Embedding(9, 4), nn.LayerNorm(4), nn.Linear(4, 1)).to(dtype)
    sampler = make(kind, model.parameters(), 1e-8, num_data=50, temperature=1e-3)
    schedule = torch.optim.lr_scheduler.ExponentialLR(sampler, 0.8)
    for _ in range(70):
        run(sampler, lambda: model(torch.arange(9)).float().square().mean(), 1)
        schedule.step()
    assert not recwarn


def test_a_long_run_looks_at_its_values_once_in_hundreds_of_steps():
    x = torch.zeros(3, requires_grad=True)
    sampler, x.grad = srnl.PSGLD([x], 1e-3, seed=0), torch.zeros(3)
    with mock.patch.object(
        RoundingWatch, "look", autospec=True, side_effect=RoundingWatch.look
    ) as look:
        for _ in range(3000):
            sampler.step()
    assert 0 < look.call_count < 25


@pytest.mark.parametrize("backend", ["auto", "tensor"])
@with_controls
def test_a_drift_below_the_spacing_of_the_values_still_acts(backend):
    """The noise is four spacings, and the drift within two sds is under half of one."""
    x, sd = torch.full((2000, 1), DATE, requires_grad=True), 8.0
    sampler = srnl.PSGLD([x], 0.5, chains=len(x), seed=0, backend=backend)
    for _ in range(400):
        x.grad = (x.detach() - DATE) / sd**2
        sampler.step()
    assert standard_errors(((x.detach() - DATE) / sd) ** 2, 1.0) < 4


def gamma_gaps(kind, start, chains, steps):
    """Ordered values whose last two gaps are Gamma(3) with a mean of 0.1."""
    x = torch.tensor(start).repeat(chains, 1).requires_grad_()
    start, scales = x.detach().clone(), torch.ones(len(start))
    scales[1:-2] = x.detach()[0].diff()[:-2] ** -2
    options = {"constraint": srnl.Ordered(), "transform": True, "preconditioner": scales}
    sampler = make(kind, [x], 0.03, chains=chains, **options)

    def loss():
        gaps = x.diff()[:, -2:].double()
        return (x - start)[:, :-2].square().sum(1) / 2 + (30 * gaps - 2 * gaps.log()).sum(1)

    collector = srnl.SampleCollector({"x": x}, sampler, burn_in=steps // 2)
    run(sampler, loss, steps)
    return collector.samples["x"].diff()[..., -2:]


@pytest.mark.parametrize(
    ("kind", "level", "steps"),
    [(srnl.ReflectedSGHMC, 2000.0, 120), (srnl.ReflectedHMC, -3000.0, 50)],
)
@with_controls
def test_ordered_values_far_from_zero_keep_their_small_gaps(kind, level, steps):
    gaps = gamma_gaps(kind, [level, level + 0.1, level + 0.2], 400, steps)
    assert_within_bias(gaps, 0.1, 3**0.5 / 30)
    assert standard_errors(gaps < 0.03, gamma.cdf(0.03, 3, scale=1 / 30), scale=0.2).max() < 4


@every_sampler
@pytest.mark.parametrize("start", [[3e5, 3e5 + 0.125, 3e5 + 0.25], [0.0, 2000.0, 2000.1, 2000.2]])
def test_gaps_that_the_dtype_cannot_hold_get_a_warning(kind, start):
    with pytest.warns(srnl.SamplerWarning, match="needs more precision than float32"):
        gamma_gaps(kind, start, 16, 12)
