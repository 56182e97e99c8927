"""The bias of totals and of the user's functions: measured, removed, bounded or told."""

import math
from unittest import mock

import pytest
import torch
from scipy.stats import norm, truncnorm

from tests.controls import with_controls
from tests.support import assert_within_bias, exhaustive, standard_errors
from torch_srnl import (
    PSGLD,
    SRNSGLD,
    Box,
    EachRow,
    ReflectedHMC,
    ReflectedSGHMC,
    SamplerWarning,
    Simplex,
    check_bias,
    tune,
)
from torch_srnl.optim.budget import BudgetSpentError
from torch_srnl.optim.quantities import _thinned
from torch_srnl.tuning.sums import SumRule

PIXEL = truncnorm(1, math.inf, loc=-1)
TOTAL = {"total": lambda named: named["x"].sum(-1)}


class Pixels:
    """Independent normals about -1, cut to positive values. ``noise`` stands for minibatches'."""

    def __init__(self, size, chains=16, kind=PSGLD, lr=1e-3, noise=0.0, **options):
        self.x, self.noise = torch.ones(chains, size, requires_grad=True), noise
        options |= {"constraint": Box(0, math.inf), "chains": chains, "seed": 0}
        self.sampler = kind([("x", self.x)], lr, **options)

    def closure(self):
        self.sampler.zero_grad()
        losses = (self.x + 1).square() / 2
        if self.noise:
            losses = losses + self.noise * torch.randn_like(self.x) * self.x
        losses.sum().backward()
        return losses.sum(-1)

    def totals(self, steps):
        """Draws of the total, less its true mean and over its true sd."""
        draws, size = [], self.x.shape[1]
        for _ in range(steps):
            self.sampler.step(self.closure)
            draws.append(self.x.detach().sum(-1))
        totals = torch.stack(draws[steps // 5 :], 1)
        return (totals - size * PIXEL.mean()) / (math.sqrt(size) * PIXEL.std())


@with_controls
def test_extrapolating_removes_the_bias_of_a_total():
    assert standard_errors(Pixels(400, 32, lr=0.03, extrapolate=True).totals(600), 0.0) < 4


def test_the_euler_step_has_that_bias():
    assert Pixels(400, 32, lr=0.03).totals(600).mean() > 0.1


@pytest.mark.parametrize("transform", [False, True])
def test_the_fast_back_end_extrapolates_as_the_kernel_does(transform):
    options = {"kind": SRNSGLD, "extrapolate": True, "transform": transform, "weight_decay": 0.5}
    fast, plain = (Pixels(40, lr=0.02, backend=name, **options) for name in ("auto", "tensor"))
    torch.testing.assert_close(fast.totals(5), plain.totals(5), atol=1e-3, rtol=0)


def test_a_skewed_step_loses_its_bias_of_first_order_too():
    def widening(extrapolate):
        x = torch.randn(4000, 2, requires_grad=True)
        sampler = SRNSGLD([x], 0.05, skew=2.0, chains=4000, weight_decay=1, extrapolate=extrapolate)
        x.grad, squares = torch.zeros_like(x), []
        for _ in range(200):
            sampler.step()
            squares.append(x.detach().square().mean())
        return float(torch.stack(squares[50:]).mean()) - 1

    assert widening(False) == pytest.approx(1 / (1 - 0.05 * 5 / 2) - 1, abs=0.02)
    assert abs(widening(True)) < 0.02


@pytest.mark.slow
def test_a_total_that_is_far_off_is_reported_at_its_true_size():
    problem = Pixels(2000, chains=8)
    with pytest.warns(SamplerWarning, match="the total of parameter 'x' is off by about"):
        report = tune(problem.sampler, problem.closure, extrapolate=False)
    [(_, size, error)] = report.biases
    assert f"bias of the total of parameter 'x': {size:.2f} sd" in str(report)
    assert not report.extrapolates
    assert size == pytest.approx(
        float(problem.totals(1000).mean()), abs=4 * math.hypot(error, 0.04)
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_noise_of_minibatches_counts_in_a_total():
    problem = Pixels(100, noise=3.0)
    with pytest.warns(SamplerWarning, match="the total of parameter 'x' is off by about"):
        [(_, size, error)] = tune(problem.sampler, problem.closure).biases
    assert size == pytest.approx(float(problem.totals(3000).mean()), abs=4 * error)


@pytest.mark.slow
def test_the_noise_of_a_batch_that_all_chains_share_is_not_taken_for_a_bias():
    x = torch.zeros(16, 1, requires_grad=True)
    sampler = PSGLD([("x", x)], 1e-2, chains=16)
    with pytest.warns(SamplerWarning, match="the bias of 'total' could not be measured"):
        report = tune(
            sampler, lambda: (x - 3 * torch.randn(())).square().sum() / 2, functions=TOTAL
        )
    [lr], [(_, size, error)] = report.lr, report.biases
    widening = math.sqrt((1 + 9 * lr / 2) / (1 - lr / 2)) - 1
    assert size == pytest.approx(widening, abs=4 * error)
    assert widening > 0.05 / 2  # so the step has not been shortened for nothing


@pytest.mark.parametrize(("size", "measured"), [(10, 0), (30, 1)])
def test_a_small_problem_is_not_warned_of(size, measured):
    problem = Pixels(size)
    report = tune(problem.sampler, problem.closure)
    assert (len(report.biases), report.notes) == (measured, ())


@pytest.mark.slow
@pytest.mark.parametrize("kind", [PSGLD, exhaustive(ReflectedSGHMC)])
def test_the_target_holds_for_a_function(kind):
    problem = Pixels(400, chains=32, kind=kind)
    report = tune(problem.sampler, problem.closure, functions=TOTAL)
    assert report.biases[0][0] == "'total'"
    with_controls(lambda: assert_within_bias(problem.totals(1000), 0.0, 1.0))()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_average_of_a_correlated_normal_in_an_orthant():
    """Given their shared factor z, the coordinates are independent truncated normals."""
    size, chains, z = 300, 64, torch.linspace(-2, 9, 4001, dtype=torch.float64).numpy()
    weights = torch.tensor(norm.logpdf(z) + size * norm.logcdf(z)).softmax(0).numpy()
    means, variances = truncnorm.stats(-z, math.inf, loc=z / 2**0.5, scale=0.5**0.5)
    mean = weights @ means
    sd = math.sqrt(weights @ ((means - mean) ** 2 + variances / size))
    x = torch.ones(chains, size, requires_grad=True)
    sampler = SRNSGLD([x], 1e-3, constraint=Box(0, math.inf), chains=chains)

    def closure():
        sampler.zero_grad()
        losses = x.square().sum(1) - x.sum(1) ** 2 / (1 + size)
        losses.sum().backward()
        return losses

    assert tune(sampler, closure).extrapolates
    averages = []
    for _ in range(4000):
        sampler.step(closure)
        averages.append(x.detach().mean(1))
    assert_within_bias(torch.stack(averages, 1), mean, sd)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_rows_of_shares_are_judged_by_their_columns():
    x = torch.full((8, 40, 3), 1 / 3, requires_grad=True)
    sampler = PSGLD([("x", x)], 1e-3, constraint=EachRow(Simplex()), chains=8)
    report = tune(sampler, lambda: -(torch.tensor([1.0, 3.0, 9.0]) * x.log()).sum((1, 2)))
    assert [name for name, *_ in report.biases] == ["a column's total of parameter 'x'"]


@pytest.mark.slow
def test_the_warm_up_inside_step_extrapolates_too():
    problem = Pixels(400, lr="auto")
    while problem.sampler.warming_up:
        problem.sampler.step(problem.closure)
    assert problem.sampler.warmup_report.extrapolates
    assert problem.sampler.param_groups[0]["extrapolate"]


def test_a_limit_that_leaves_a_function_unmeasured_is_warned_of():
    first, second = Pixels(10), Pixels(10)
    limit = tune(first.sampler, first.closure).gradients + 10
    with pytest.warns(SamplerWarning, match="the bias of 'total' could not be measured"):
        tune(second.sampler, second.closure, functions=TOTAL, max_gradients=limit)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_exact_sampler_takes_functions_and_has_no_bias_to_report():
    problem = Pixels(2, kind=ReflectedHMC)
    assert tune(problem.sampler, problem.closure, functions=TOTAL).biases == ()


def test_check_bias_finds_a_total_that_has_moved_while_its_terms_hardly_have():
    problem = Pixels(10_000, chains=4, lr=0.1)
    table = check_bias(problem.sampler, problem.closure, steps=200, max_elements=3, functions=TOTAL)
    assert list(table[table["moved"]].index) == [("mean", "total")]


@pytest.mark.parametrize("call", [tune, check_bias])
@pytest.mark.parametrize(
    ("functions", "error", "message"),
    [
        (torch.sum, TypeError, "must be a dict from names to functions"),
        ({"total": 3}, TypeError, r"functions\['total'\] must be a function"),
        ({"total": lambda named: 3.0}, TypeError, "must return a real tensor, got float"),
        ({"total": lambda named: named["x"].sum()}, ValueError, "needs the chains on its first"),
        ({"total": lambda named: named["x"][:, :0]}, ValueError, "returns an empty tensor"),
    ],
)
def test_a_bad_function_is_refused_and_moves_nothing(call, functions, error, message):
    problem = Pixels(3)
    with pytest.raises(error, match=message):
        call(problem.sampler, problem.closure, functions=functions)
    assert (problem.x == 1).all()


def test_a_function_with_no_value_at_a_draw_is_named():
    problem = Pixels(3)
    with pytest.raises(ValueError, match="'root' is NaN or infinite at a draw"):
        tune(problem.sampler, problem.closure, functions={"root": lambda _: (problem.x - 1).sqrt()})
    assert (problem.x == 1).all()


@pytest.mark.parametrize("shape", [(1000, 4), (128, 128), (257, 1), (255, 8)])
def test_a_large_result_is_measured_in_every_column(shape):
    indices = torch.arange(math.prod(shape)).view(1, *shape)
    measured = _thinned(indices)[0]
    assert len(measured.unique()) == 256
    assert len((measured % shape[1]).unique()) == shape[1]
    assert (measured // shape[1]).max() > 0.9 * shape[0]


def test_check_bias_does_not_take_the_noise_of_shared_batches_for_a_shift():
    """The model is linear, so no mean has a bias, and each z is a standard normal."""
    x = torch.randn(64, 20).requires_grad_()
    sampler = PSGLD([("x", x)], 0.2, chains=64)
    table = check_bias(sampler, lambda: (x - torch.randn(20)).square().sum() / 2, steps=500)
    assert table.loc["mean", "z"].pow(2).mean() < 1 + 4 * math.sqrt(2 / 20)


@pytest.mark.slow
def test_a_known_bias_is_met_by_a_shorter_step_although_a_limit_ends_the_comparisons(monkeypatch):
    def spend(rule, setup, last):
        following = after(rule, setup, last)
        monkeypatch.setattr(problem.sampler, "zero_grad", mock.Mock(side_effect=[spent, None]))
        return following

    after, spent, problem = SumRule.after, BudgetSpentError("max_gradients=1"), Pixels(400, 32)
    with (
        mock.patch.object(SumRule, "after", spend),
        pytest.warns(SamplerWarning, match="could not be measured well enough"),
    ):
        tune(problem.sampler, problem.closure, functions=TOTAL)
    monkeypatch.undo()
    assert_within_bias(problem.totals(2000), 0.0, 1.0)
